"""The settings of the commands that run a model."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.common.devices import Precision
from airfusion_perception.evaluation.inference.evaluator import OperatingPoint, ScoreAt
from airfusion_perception.interop.opencood.folder import is_true, published_settings
from airfusion_perception.link.settings import (
    LinkSettings,
    Radio,
    SchemeName,
    own_defaults,
)
from airfusion_perception.model.config import FuseAt
from airfusion_perception.radio.channels.base import Decibels
from airfusion_perception.runs.schema.base import (
    DEFAULT_CHECKPOINT,
    ChannelField,
    DatasetField,
    FramesField,
    GridChange,
    Help,
    Output,
)
from airfusion_perception.schemes import find_scheme


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value or ()


class Pipeline(Output):
    """The settings of every command that runs a model."""

    dataset: DatasetField
    checkpoint: Annotated[str | None, Help()] = Field(
        default=DEFAULT_CHECKPOINT,
        description="The weights: a file, a training run's folder, an OpenCOOD folder, or the name "
        "of a shipped model.",
    )
    model: dict[str, Any] | None = Field(
        default=None,
        description="For a checkpoint of your own network, its class as module.Class. For one with "
        "a part of your own, give model.encoder, model.backbone or model.head instead.",
    )
    grid: GridChange = Field(default=GridChange(), description="Changes to the model's grid.")
    fuse_at: Annotated[FuseAt | None, Help()] = Field(
        default=None,
        description="Where an OpenCOOD model fuses. pillars sends the encoder's output, and "
        "features the map after the backbone. null keeps the checkpoint's own choice.",
    )
    backend: Annotated[Literal["builtin", "opencood"], Help()] = Field(
        default="builtin",
        description="Whose code runs an OpenCOOD folder. builtin loads PointPillars with early, "
        "late or max fusion, and can fuse over the air. opencood imports the installed package and "
        "runs any of its models, over a digital link.",
    )
    link_at: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = Field(
        default=(),
        description="With backend=opencood, the modules at which the maps leave a helper. A "
        "module's name means its output, and name:input its first argument. OpenCOOD's own models "
        "do not need this setting.",
    )
    score_threshold: float | None = Field(
        default=None,
        gt=0,
        lt=1,
        description="The lowest score of a reported box. null keeps the checkpoint's own.",
    )
    mark_helpers: Annotated[bool | None, Help()] = Field(
        default=None,
        description="Whether each helper adds a few points to its cloud at its own position. "
        "null keeps the checkpoint's own choice.",
    )
    second_stage: Annotated[bool | None, Help()] = Field(
        default=None,
        description="Whether a second stage refines the boxes. null keeps the model's choice.",
    )
    scheme: Annotated[SchemeName, Help()] = Field(
        default="refined",
        description="How the helpers' data reaches the ego. module.Class names your own scheme.",
    )
    link: Annotated[LinkSettings, Help("deadline_ms", "power_rule")] = Field(
        description="The link layer. With fast, control messages and pilots cross the channel "
        "under a deadline. paper is the paper's ideal link."
    )
    channel: ChannelField
    power_dbm: Annotated[Decibels, Help()] = Field(
        default=20.0, description="Each agent's transmit power in dBm, over all subcarriers."
    )
    seed: Annotated[int, Help()] = Field(
        default=0, description="The seed of the channels, the noise and all other random draws."
    )
    frames: FramesField = None
    device: Annotated[str, Help()] = Field(
        default="auto", description="cpu, cuda or cuda:<index>; auto uses a GPU if one works."
    )
    precision: Precision = Field(
        default="auto",
        description="The network's floating-point precision. auto uses bf16 for the built-in "
        "networks where the hardware supports it, and otherwise fp32.",
    )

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

    @model_validator(mode="after")
    def _check_link_at(self) -> Self:
        if self.link_at and self.backend != "opencood":
            raise ValueError("link_at names modules of OpenCOOD's code. Add backend=opencood.")
        return self

    def named(self) -> dict[str, Any]:
        """The `model` settings with which to open `checkpoint`."""
        return self.model if isinstance(self.model, dict) else {}

    @field_validator("model", mode="before")
    @classmethod
    def _require_a_class(cls, value: Any) -> Any:
        if isinstance(value, str):
            raise ValueError(
                f"model={value} is not a class of the form module.Class. To choose trained "
                f"weights, use checkpoint={value}."
            )
        return value

    def point(self) -> OperatingPoint:
        radio = Radio.parse({name: getattr(self, name) for name in Radio.model_fields})
        return OperatingPoint(
            radio, self.seed, self.dataset.max_agents, self.dataset.helper_errors()
        )


class Inference(Pipeline):
    """The settings of the commands that detect with a trained model."""

    voxeliser: Literal["builtin", "spconv"] = Field(
        default="builtin",
        description="The code that sorts points into voxels. Both give the same voxels.",
    )
    correct: Annotated[Corrections, Help("pose", "delay", itself=False)] = Field(
        default=Corrections(), description="How helpers correct their pose errors and delays."
    )
    score_at: Annotated[ScoreAt, Help()] = Field(
        default="capture",
        description="The moment at which the ground truth is taken. capture is the ego's scan, and "
        "delivery the end of the transmission.",
    )
    as_published: bool = Field(
        default=False,
        description="Whether to evaluate an OpenCOOD folder under the conditions in its config. "
        "Its gt_range, comm_range, max_cav and wild_setting then become the defaults of the "
        "matching dataset settings.",
    )

    @model_validator(mode="before")
    @classmethod
    def _adopt_published(cls, values: Any) -> Any:
        if not (isinstance(values, dict) and is_true(values.get("as_published"))):
            return values
        if not isinstance(dataset := values.get("dataset"), dict):
            return values  # these settings are a copy of ones that have adopted them
        axes = values.get("sweep")
        swept = axes.get("checkpoint") if isinstance(axes, dict) else None
        names = _as_list(swept) or [values.get("checkpoint") or DEFAULT_CHECKPOINT]
        return values | {"dataset": published_settings(list(map(str, names))) | dataset}

    def point(self) -> OperatingPoint:
        return replace(super().point(), correct=self.correct, score_at=self.score_at)
