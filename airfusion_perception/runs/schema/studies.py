"""The settings of the commands that evaluate, compare and draw."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, field_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.link.settings import SchemeName
from airfusion_perception.radio.channels.base import Decibels
from airfusion_perception.runs.schema.base import DatasetField, FramesField, Help, Output
from airfusion_perception.runs.schema.pipeline import Inference
from airfusion_perception.simulation.scene import SimulationSettings


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _with_dotted_keys(labels: Any) -> Any:
    """`labels.my_scheme.Mine=Ours` arrives as nested groups, but its key is `my_scheme.Mine`."""
    if not isinstance(labels, dict):
        return labels
    flat: dict[str, Any] = {}
    for key, value in labels.items():
        inner = _with_dotted_keys(value) if isinstance(value, dict) else None
        flat |= {f"{key}.{name}": text for name, text in inner.items()} if inner else {key: value}
    return flat


_OneOrMore = BeforeValidator(_as_list)
_AgentCounts = Annotated[tuple[Annotated[int, Field(ge=1, le=MAX_AGENTS)], ...], _OneOrMore]
_Labels = Annotated[
    dict[str, str],
    BeforeValidator(_with_dotted_keys),
    Field(
        description="Other names for the figures and tables, as labels.<name>=<text>. The name is "
        "that of a scheme, a checkpoint, a variant or a run's folder."
    ),
    Help(),
]


class Eval(Inference):
    workers: Annotated[Annotated[int, Field(ge=0, le=1024)] | Literal["auto"], Help()] = Field(
        default="auto",
        description="How many processes evaluate the frames; auto uses all cores if the run is "
        "long enough. 0 also turns off the thread that reads ahead. On a GPU there is one process, "
        "and this counts its reading threads.",
    )
    pictures: int = Field(
        default=3,
        ge=0,
        le=1000,
        description="How many frames are drawn from above. With 0, eval draws no figure at all.",
    )


class Axes(Settings):
    """The lists of a sweep. An empty one stands for the run's single value."""

    checkpoint: Annotated[tuple[Annotated[str, Field(min_length=1)], ...], _OneOrMore] = Field(
        default=(), description="The models, which all meet the same frames and channels."
    )
    power_dbm: Annotated[tuple[Decibels, ...], _OneOrMore] = Field(
        default=(), description="The transmit powers, in dBm."
    )
    scheme: Annotated[tuple[SchemeName, ...], _OneOrMore] = Field(
        default=(), description="The schemes."
    )
    max_agents: _AgentCounts = Field(
        default=(), description="The limits on the number of agents, including the ego."
    )
    deadline_ms: Annotated[tuple[Annotated[float, Field(ge=0, le=1e9)], ...], _OneOrMore] = Field(
        default=(), description="The deadlines, in ms."
    )
    seed: Annotated[tuple[int, ...], _OneOrMore] = Field(
        default=(),
        description="The seeds of the channels and the noise. results.csv has the mean and the "
        "standard deviation over them, and seeds.csv has a row for each.",
    )
    variants: Annotated[tuple[str, ...], _OneOrMore] = Field(
        default=(),
        description="Sets of overrides, each of which repeats the grid. One such as "
        "'link.iq=false channel=tdl' can change the scheme, the power, the link, the channel, the "
        "helpers' errors and their corrections.",
    )
    one_truth: bool = Field(
        default=True,
        description="Whether all limits in max_agents share the ground truth of the largest. "
        "With false, each has the labels of its own agents alone.",
    )


class Sweep(Eval):
    sweep: Annotated[
        Axes,
        Field(description="The lists of values whose combinations are evaluated."),
        Help(
            "power_dbm",
            "scheme",
            "max_agents",
            "deadline_ms",
            "seed",
            "checkpoint",
            "variants",
            itself=False,
        ),
    ]


class Figures(Settings):
    """The scope of the paper's experiments."""

    only: Literal["all", "synthetic", "perception"] = Field(
        default="all", description="Which of the paper's experiments to run."
    )
    agents: _AgentCounts = Field(
        default=(3, 4),
        min_length=1,
        description="The numbers of agents K in the perception figures, including the ego.",
    )
    draws: int = Field(
        default=1000, ge=10, le=10**6, description="The blocks of the synthetic set, for each seed."
    )
    power_dbm: Annotated[tuple[Decibels, ...], _OneOrMore] = Field(
        default=(-30, -20, -15, -10, -5, 0, 10, 20),
        min_length=1,
        description="The transmit powers of the perception figures, in dBm.",
    )
    seed: Annotated[tuple[int, ...], _OneOrMore] = Field(
        default=(),
        description="Several seeds, for the mean and the standard deviation. "
        "Without any, the setting seed holds.",
    )


class Reproduce(Eval):
    # The paper's experiments set these themselves.
    fixed: ClassVar = ("scheme", "power_dbm", "dataset.max_agents", "link.bits")

    reproduce: Annotated[
        Figures,
        Field(description="The scope of the paper's experiments."),
        Help("only", "draws", "power_dbm", "seed", itself=False),
    ] = Figures()


class Compare(Output):
    runs: Annotated[
        tuple[str, ...],
        _OneOrMore,
        Field(description="The output folders of two or more runs of eval or score, as [A,B]."),
        Help(),
    ] = Field(default=(), validate_default=True)
    labels: _Labels = Field(default={})

    @field_validator("runs")
    @classmethod
    def _check_runs(cls, runs: tuple[str, ...]) -> tuple[str, ...]:
        if len(runs) < 2 or len(set(runs)) < len(runs):
            raise ValueError("runs needs two or more different folders, as 'runs=[A,B]'.")
        return runs


class View(Inference):
    index: Annotated[int, Field(ge=0, description="The number of the frame, from 0."), Help()] = 0
    export: Annotated[
        bool, Field(description="Whether to write frame.ply without opening a window."), Help()
    ] = False


class Simulate(Output):
    simulation: Annotated[
        SimulationSettings,
        Field(description="The scenes to write."),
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
            description="A file with one JSON object per line, with scenario, timestamp, ego, "
            "scores, and boxes as [x, y, z, length, width, height, yaw]."
        ),
        Help(),
    ]
    dataset: DatasetField
    frames: FramesField = None


class Report(Settings):
    run: Annotated[
        str, Field(description="The output folder of eval, sweep, reproduce or compare."), Help()
    ]
    labels: _Labels = Field(default={})
