"""The settings of each command. Hydra composes them from conf/, and these classes check them."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.common.devices import Precision
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.dataset import DatasetSettings
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.evaluation.evaluator import OperatingPoint, ScoreAt
from airfusion_perception.fusion.link import LinkSettings, Radio, SchemeName
from airfusion_perception.fusion.schemes import find_scheme
from airfusion_perception.geometry.grid import Range
from airfusion_perception.model.config import FuseAt, ModelConfig
from airfusion_perception.radio.channel import Channel, Decibels
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.training.settings import TrainSettings


class DatasetSource(DatasetSettings):
    """A folder on disk, or scenes to simulate."""

    simulation: SimulationSettings | None = None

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
    """In place of the checkpoint's own grid."""

    range_m: Range | None = None
    voxel_m: float | None = None


class Output(Settings):
    output_dir: str | None = Field(default=None, min_length=1)
    overwrite: bool = False


class Pipeline(Output):
    """What every command that runs the model has."""

    dataset: DatasetSource
    checkpoint: str | None = "compact"
    grid: GridChange = GridChange()
    fuse_at: FuseAt | None = None  # in place of the checkpoint's own
    score_threshold: float | None = Field(
        default=None, gt=0, lt=1
    )  # in place of the checkpoint's own
    scheme: SchemeName = "refined"
    link: LinkSettings
    channel: Channel
    power_dbm: Decibels = 20.0
    seed: int = 0
    frames: int | None = Field(default=None, ge=1)
    device: str = "auto"
    precision: Precision = "auto"

    @model_validator(mode="before")
    @classmethod
    def _import_schemes(cls, values: Any) -> Any:
        """A user's own scheme brings `link.` settings, so it is imported before they are read."""
        if isinstance(values, dict):
            axes = values.get("sweep")
            swept = axes.get("scheme", []) if isinstance(axes, dict) else []
            for name in [values.get("scheme"), *(swept if isinstance(swept, list) else [swept])]:
                if isinstance(name, str):
                    find_scheme(name)
        return values

    @field_validator("channel", mode="before")
    @classmethod
    def _build_channel(cls, value: Any) -> Any:
        return Channel.build(value, "channel")

    @field_validator("frames", mode="before")
    @classmethod
    def _all_frames(cls, value: Any) -> Any:
        return None if value == "all" else value

    def point(self) -> OperatingPoint:
        radio = Radio.parse({name: getattr(self, name) for name in Radio.model_fields})
        return OperatingPoint(
            radio, self.seed, self.dataset.max_agents, self.dataset.helper_errors()
        )


class Inference(Pipeline):
    voxeliser: Literal["builtin", "spconv"] = "builtin"
    correct: Corrections = Corrections()
    score_at: ScoreAt = "capture"

    def point(self) -> OperatingPoint:
        return replace(super().point(), correct=self.correct, score_at=self.score_at)


class Eval(Inference):
    workers: int = Field(default=1, ge=0, le=64)
    pictures: int = Field(default=3, ge=0, le=1000)


class Axes(Settings):
    """The lists of a sweep. An empty one stands for the run's single value."""

    power_dbm: tuple[Decibels, ...] = ()
    scheme: tuple[SchemeName, ...] = ()
    max_agents: tuple[Annotated[int, Field(ge=1, le=MAX_AGENTS)], ...] = ()
    deadline_ms: tuple[Annotated[float, Field(ge=0, le=1e9)], ...] = ()
    seed: tuple[int, ...] = ()
    variants: tuple[str, ...] = ()  # each a few overrides, such as "link.iq=false scheme=greedy"
    one_truth: bool = True  # false gives each of `max_agents` the labels of its own agents alone

    @field_validator(
        "power_dbm", "scheme", "max_agents", "deadline_ms", "seed", "variants", mode="before"
    )
    @classmethod
    def _one_value_is_a_list(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]


class Sweep(Eval):
    sweep: Axes


class Validation(Settings):
    root: str | None = None
    frames: int = Field(default=40, ge=1)


class Train(Pipeline):
    checkpoint: str | None = None
    model: ModelConfig | None = None
    train: TrainSettings = TrainSettings()
    validation: Validation = Validation()


class Figures(Settings):
    only: Literal["all", "synthetic", "perception"] = "all"
    agents: tuple[Annotated[int, Field(ge=1, le=MAX_AGENTS)], ...] = Field(
        default=(3, 4), min_length=1
    )
    draws: int = Field(default=1000, ge=10, le=10**6)
    power_dbm: tuple[Decibels, ...] = Field(
        default=(-30, -20, -15, -10, -5, 0, 10, 20), min_length=1
    )


class Reproduce(Eval):
    reproduce: Figures = Figures()


class View(Inference):
    index: int = Field(default=0, ge=0)
    export: bool = False


class Simulate(Output):
    simulation: SimulationSettings


class Check(Settings):
    """The data set, and as much of a run's settings as its warnings depend on."""

    dataset: DatasetSource
    checkpoint: str | None = Pipeline.model_fields["checkpoint"].default
    grid: GridChange = GridChange()
    channel: Annotated[Channel, BeforeValidator(lambda value: Channel.build(value, "channel"))]


class Score(Output):
    dataset: DatasetSource
    detections: str = Field(min_length=1)
    frames: Annotated[
        Annotated[int, Field(ge=1)] | None, BeforeValidator(lambda n: None if n == "all" else n)
    ] = None


class Report(Settings):
    run: str


BY_COMMAND = {
    schema.__name__.lower(): schema
    for schema in (Eval, Sweep, Train, Reproduce, Simulate, Check, Score, View, Report)
}
