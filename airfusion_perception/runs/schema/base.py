"""Settings that several commands share."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.dataset import DatasetSettings
from airfusion_perception.geometry.grid import Grid, Range
from airfusion_perception.link.settings import (
    build_channel,
)
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.simulation.scene import SimulationSettings

DEFAULT_CHECKPOINT = "hardy"


class Help:
    """Marks a setting as one that `--help` lists, with the first sentence of its description.

    Args:
        *parts: For a group, the settings within it that are listed too.
        itself: Whether the marked setting gets a row of its own.

    After a change, run `make help-texts`.
    """

    def __init__(self, *parts: str, itself: bool = True) -> None:
        self.parts, self.itself = parts, itself


class DatasetSource(DatasetSettings):
    """A folder on disk, or scenes to simulate."""

    simulation: SimulationSettings | None = Field(
        default=None, description="The scenes to simulate, in place of a folder on disk."
    )

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.simulation and self.root is not None:
            raise ValueError(
                "dataset.root is set, but this data set is simulated. Add dataset=opv2v."
            )
        if not self.simulation and not self.root:
            raise ValueError("This data set needs its folder: dataset.root=<path to a split>.")
        if any(
            low >= high
            for low, high in zip(self.truth_range_m[:3], self.truth_range_m[3:], strict=True)
        ):
            raise ValueError(
                "dataset.truth_range_m has to be [x_min, y_min, z_min, x_max, y_max, z_max]."
            )
        return self


class GridChange(Settings):
    """Changes to the grid that a model was trained with."""

    range_m: Range | Literal["auto"] | None = Field(
        default=None,
        description="The region that the model sees, as [x_min, y_min, z_min, x_max, y_max, z_max] "
        "in metres in the ego's frame. null keeps the model's own, and auto takes x and y from the "
        "range that the data set scores.",
    )
    voxel_m: float | None = Field(
        default=None, description="The side of a voxel in metres. null keeps the model's own."
    )

    def applied_to(self, grid: Grid, dataset: DatasetSettings) -> Grid:
        values = dict(grid) | self.model_dump(exclude_none=True)
        if self.range_m == "auto":
            values["range_m"] = _covering(dataset.truth_range_m, grid, values["voxel_m"])
        return Grid.parse(values, "grid.")


def _covering(scored: Range, grid: Grid, voxel_m: float) -> Range:
    """The range `scored`, widened evenly to a multiple of four voxels, with `grid`'s heights."""
    ends, patch_m = [], 4 * max(voxel_m, 1e-3)
    for low, high in (scored[0::3], scored[1::3]):
        margin_m = (math.ceil(round((high - low) / patch_m, 6)) * patch_m - (high - low)) / 2
        ends.append((round(low - margin_m, 6), round(high + margin_m, 6)))
    (x_min, x_max), (y_min, y_max) = ends
    return x_min, y_min, grid.range_m[2], x_max, y_max, grid.range_m[5]


DatasetField = Annotated[
    DatasetSource,
    Field(description="The data set: simulated scenes, or recordings on disk."),
    Help("root", "ego", "max_agents"),
]
ChannelField = Annotated[
    Channel,
    BeforeValidator(build_channel),
    Field(description="The channel model."),
    Help("antennas"),
]
FramesField = Annotated[
    Annotated[int, Field(ge=1)] | None,
    BeforeValidator(lambda count: None if count == "all" else count),
    Field(description="How many frames to use, from the first on; null or all uses every frame."),
    Help(),
]


class Output(Settings):
    """Where a command writes its files."""

    output_dir: Annotated[str | None, Help()] = Field(
        default=None,
        min_length=1,
        description="The folder for the results; null makes a new one under outputs/. If the "
        "folder holds an unfinished run of the same command, that run resumes.",
    )
    overwrite: Annotated[bool, Help()] = Field(
        default=False, description="Whether to replace a finished run in output_dir."
    )
