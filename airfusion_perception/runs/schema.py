"""The settings of each command. Hydra composes them from conf/, and these classes check them."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.common.devices import Precision
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.dataset import DatasetSettings
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.evaluation.evaluator import OperatingPoint, ScoreAt
from airfusion_perception.geometry.grid import Grid, Range
from airfusion_perception.link.settings import (
    LinkSettings,
    Radio,
    SchemeName,
    build_channel,
    own_defaults,
)
from airfusion_perception.model.config import FuseAt, ModelConfig
from airfusion_perception.radio.channels.base import Channel, Decibels
from airfusion_perception.schemes import find_scheme
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.training.settings import TrainSettings

DEFAULT_CHECKPOINT = "hardy"


class Help:
    """Marks a setting for `--help`, which adds its default and its choices.

    `parts` are the main settings within a group. After a change, run `make help-texts`.
    """

    def __init__(self, meaning: str = "", **parts: str) -> None:
        self.meaning, self.parts = meaning, parts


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

    def applied_to(self, grid: Grid) -> Grid:
        return Grid.parse(dict(grid) | self.model_dump(exclude_none=True), "grid.")


_DATASET = Help(
    "simulated scenes, or a real set",
    root="a real set's split or scenario, or the folder above the splits",
    ego="first, each, roadside, or an agent's id",
    max_agents="the ego and its helpers",
)
_CHECKPOINT = "a file, a run's folder, an OpenCOOD folder, or a shipped model"
_Channel = Annotated[
    Channel,
    BeforeValidator(build_channel),
    Help("the fading", antennas="how many the ego has"),
]
_Frames = Annotated[
    Annotated[int, Field(ge=1)] | None,
    BeforeValidator(lambda count: None if count == "all" else count),
    Help("how many frames to take; null for all"),
]


class Output(Settings):
    output_dir: Annotated[
        str | None,
        Field(min_length=1),
        Help("null for a new folder under outputs/; an unfinished run there resumes"),
    ] = None
    overwrite: Annotated[bool, Help("whether to replace a finished run")] = False


class Pipeline(Output):
    """What every command that runs the model has."""

    dataset: Annotated[DatasetSource, _DATASET]
    checkpoint: Annotated[str | None, Help(_CHECKPOINT)] = DEFAULT_CHECKPOINT
    # These four stand in for the checkpoint's own.
    grid: GridChange = GridChange()
    fuse_at: Annotated[FuseAt | None, Help("where an OpenCOOD model fuses")] = None
    score_threshold: float | None = Field(default=None, gt=0, lt=1)
    mark_helpers: Annotated[bool | None, Help("whether helpers report their own place")] = None
    second_stage: Annotated[bool | None, Help("whether boxes are checked against the rays")] = None
    scheme: Annotated[SchemeName, Help("how the helpers' data reaches the ego")] = "refined"
    link: Annotated[
        LinkSettings,
        Help(
            "ours, or the paper's",
            deadline_ms="the limit on all phases, in ms; null for none",
            power_rule="how senders set their power over the air, or module.Class",
        ),
    ]
    channel: _Channel
    power_dbm: Annotated[Decibels, Help("each agent's transmit power, in dBm")] = 20.0
    seed: Annotated[int, Help("of the channels and the noise")] = 0
    frames: _Frames = None
    device: Annotated[str, Help("cpu, cuda or cuda:<index>; auto takes a GPU that works")] = "auto"
    precision: Precision = "auto"

    @model_validator(mode="before")
    @classmethod
    def _import_schemes(cls, values: Any) -> Any:
        """A user's scheme brings `link.` settings and defaults, so it is imported before them."""
        if not isinstance(values, dict):
            return values
        axes = values.get("sweep")
        swept = axes.get("scheme", []) if isinstance(axes, dict) else []
        for name in swept if isinstance(swept, list) else [swept]:
            if isinstance(name, str):
                find_scheme(name)
        if isinstance(name := values.get("scheme"), str):
            defaults, link = own_defaults(find_scheme(name)), values.get("link")
            return values | {"link": defaults | link} if isinstance(link, dict) else values
        return values

    def point(self) -> OperatingPoint:
        radio = Radio.parse({name: getattr(self, name) for name in Radio.model_fields})
        return OperatingPoint(
            radio, self.seed, self.dataset.max_agents, self.dataset.helper_errors()
        )


class Inference(Pipeline):
    voxeliser: Literal["builtin", "spconv"] = "builtin"
    correct: Annotated[
        Corrections,
        Help(
            pose="helpers align their pose to the cars that the ego lists",
            delay="helpers move their cars to the ego's present",
        ),
    ] = Corrections()
    score_at: Annotated[ScoreAt, Help("the moment of the true boxes")] = "capture"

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
    sweep: Annotated[
        Axes,
        Help(
            power_dbm="powers in dBm",
            scheme="schemes",
            max_agents="agent counts",
            deadline_ms="deadlines in ms",
            seed="seeds, for the mean and spread",
            variants="further sets of link, channel, error and correct settings",
        ),
    ]


class Validation(Settings):
    root: str | None = None
    frames: int = Field(default=40, ge=1)


class Train(Pipeline):
    checkpoint: Annotated[str | None, Help(f"the weights to start from, as {_CHECKPOINT}")] = None
    model: Annotated[ModelConfig | None, Help("the network, without a checkpoint")] = None
    train: Annotated[
        TrainSettings,
        Help(
            steps="how many batches",
            batch_size="samples in a batch, on each rank",
            power_dbm="each sample's power is drawn from this range, in dBm",
            crop_m="the side of a crop in metres; null for whole frames",
            freeze_encoder="train only what comes after the link",
        ),
    ] = TrainSettings()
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
    # The paper's experiments set these themselves.
    fixed: ClassVar = ("scheme", "power_dbm", "dataset.max_agents", "link.bits")

    reproduce: Annotated[
        Figures,
        Help(
            only="which figures",
            draws="blocks of the synthetic set",
            power_dbm="the powers of the perception figures, in dBm",
        ),
    ] = Figures()


class View(Inference):
    index: Annotated[int, Field(ge=0), Help("which frame")] = 0
    export: Annotated[bool, Help("write frame.ply and open no window")] = False


class Simulate(Output):
    simulation: Annotated[
        SimulationSettings,
        Help(
            scenes="how many streets",
            frames_per_scene="100 ms apart",
            series="another name gives other scenes",
            min_agents="the fewest in a scene",
            max_agents="the most in a scene",
            rings="the LiDARs to choose from",
            manoeuvre_share="drivers who brake, change lanes or turn",
            physical_share="scenes with physical LiDARs and real cars' sizes",
            far_share="scenes with traffic beyond 100 m",
            untidy_share="physical scenes with cars off the road, scrub and railings",
            encoding="of the clouds",
        ),
    ]


class Check(Settings):
    """The data set, and as much of a run's settings as its warnings depend on."""

    dataset: Annotated[DatasetSource, _DATASET]
    checkpoint: Annotated[
        str | None, Help("the model whose grid has to cover the scored range")
    ] = DEFAULT_CHECKPOINT
    grid: GridChange = GridChange()
    channel: _Channel


class Score(Output):
    detections: Annotated[
        str,
        Field(min_length=1),
        Help(
            "a JSON object a line, with scenario, timestamp, ego, scores, and boxes as "
            "[x, y, z, length, width, height, yaw]"
        ),
    ]
    dataset: Annotated[DatasetSource, _DATASET]
    frames: _Frames = None


class Report(Settings):
    run: Annotated[str, Help("the output folder of eval, sweep or reproduce")]


BY_COMMAND = {
    schema.__name__.lower(): schema
    for schema in (Eval, Sweep, Train, Reproduce, Simulate, Check, Score, View, Report)
}
