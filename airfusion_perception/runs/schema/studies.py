"""The settings of the commands that evaluate, compare and draw."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.link.settings import (
    SchemeName,
)
from airfusion_perception.radio.channels.base import Decibels
from airfusion_perception.runs.schema.base import DatasetField, FramesField, Help, Output
from airfusion_perception.runs.schema.pipeline import Inference
from airfusion_perception.simulation.scene import SimulationSettings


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
    sweep: Annotated[
        Axes,
        Help("power_dbm", "scheme", "max_agents", "deadline_ms", "seed", "variants", itself=False),
    ]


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
    # The paper's experiments set these themselves.
    fixed: ClassVar = ("scheme", "power_dbm", "dataset.max_agents", "link.bits")

    reproduce: Annotated[
        Figures,
        Help("only", "draws", "power_dbm", itself=False),
    ] = Figures()


class View(Inference):
    index: Annotated[int, Field(ge=0), Field(description="which frame"), Help()] = 0
    export: Annotated[bool, Field(description="write frame.ply and open no window"), Help()] = False


class Simulate(Output):
    simulation: Annotated[
        SimulationSettings,
        Help(
            "scenes",
            "frames_per_scene",
            "series",
            "min_agents",
            "max_agents",
            "rings",
            "manoeuvre_share",
            "physical_share",
            "far_share",
            "untidy_share",
            "encoding",
            itself=False,
        ),
    ]


class Score(Output):
    detections: Annotated[
        str,
        Field(min_length=1),
        Field(
            description="a JSON object a line, with scenario, timestamp, ego, scores, and boxes as "
            "[x, y, z, length, width, height, yaw]"
        ),
        Help(),
    ]
    dataset: DatasetField
    frames: FramesField = None


class Report(Settings):
    run: Annotated[str, Field(description="the output folder of eval, sweep or reproduce"), Help()]
