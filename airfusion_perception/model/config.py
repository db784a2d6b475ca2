"""The settings of a network, which a checkpoint stores beside its weights."""

import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, JsonValue, ValidationInfo, field_validator, model_validator

from airfusion_perception.common.errors import nearest
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import Pillars, Voxeliser, make_pillars, voxelise
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.geometry.grid import Grid

Width = Annotated[int, Field(ge=1, le=1024)]
Positive = Annotated[float, Field(gt=0, le=100)]
FuseAt = Literal["pillars", "features"]
# The slots of the built-in detector, and the names that each takes besides module.Class
SLOTS = {"encoder": ("code", "wide", "voxelnet", "opencood"), "backbone": (), "head": ()}
_CROWDING = 0.8


def is_class_name(name: object) -> bool:
    """Whether a setting's value has the form module.Class."""
    return isinstance(name, str) and bool(re.fullmatch(r"[\w<>-]+(\.[\w<>]+)+", name))


def _optional(default: Any, description: str) -> Any:
    """A field that is left out of stored configs while it is false or None."""
    return Field(default=default, exclude_if=operator.not_, description=description)


class Stage(Settings):
    """One stage of a backbone: a strided layer, further layers, and an upsampling."""

    width: Width = Field(description="The number of channels.")
    layers: int = Field(ge=0, le=32, description="The number of layers after the strided one.")
    stride: int = Field(default=2, ge=1, le=4, description="The stride of the first layer.")
    up_width: Width = Field(description="The channels that the stage adds to the output.")
    residual: bool = _optional(False, "Whether each layer is a ResNet block of two convolutions.")


class NeckLayer(Settings):
    """A convolution with a ReLU after the stages of a dense backbone."""

    width: Width = Field(description="The number of channels.")
    kernel: Literal[1, 3, 5, 7] = Field(default=3, description="The kernel size.")
    stride: int = Field(default=1, ge=1, le=4, description="The stride.")
    norm: bool = Field(default=False, description="Whether a batch norm precedes the ReLU.")


class Directions(Settings):
    """A classifier that tells a box's front from its back."""

    bins: int = Field(default=2, ge=1, le=16, description="The number of heading sectors.")
    offset_rad: float = Field(default=0.7853, description="The first sector's start in radians.")


class Anchors(Settings):
    """The settings of the anchor head."""

    size_m: tuple[Positive, Positive, Positive] = Field(
        default=(3.9, 1.6, 1.56), description="An anchor's length, width and height in metres."
    )
    z_m: float = Field(default=-1.0, description="The height of an anchor's centre in metres.")
    yaws_deg: tuple[float, ...] = Field(
        default=(0.0, 90.0), min_length=1, max_length=16, description="The anchors' headings."
    )
    directions: Directions | None = Field(default=None, description="A direction classifier.")
    longest_m: Positive = Field(
        default=6.0, description="Boxes that extend further along x or y are dropped."
    )
    z_range_m: tuple[float, float] | None = Field(
        default=None, description="Boxes outside these heights are dropped. null uses the grid's."
    )


class BaseConfig(Settings):
    """The settings that every model has: its input, its fusion function and its output."""

    grid: Grid = Field(default=Grid(), description="The voxel grid.")
    max_points: int = Field(ge=1, description="The maximum number of points per voxel.")
    pooling: PoolingName = Field(description="The fusion function, unless link.pooling is set.")
    score_threshold: float = Field(
        default=0.2, ge=0, lt=1, description="The lowest score of a reported box."
    )
    nms_iou: float = Field(
        default=0.15, ge=0, le=1, description="The IoU threshold of non-maximum suppression."
    )
    mark_helpers: bool = _optional(
        False, "Whether each helper adds a few points to its cloud at its own position."
    )

    def pillars(
        self,
        agents: Sequence[Agent],
        grid: Grid | None = None,
        voxeliser: Voxeliser = voxelise,
        merged: bool = False,
    ) -> Pillars:
        """The model's input: the agents' points, sorted into its own grid or into `grid`."""
        return make_pillars(
            agents, grid or self.grid, self.max_points, voxeliser, merged, self.mark_helpers
        )

    def classes(self) -> dict[str, str]:
        """The users' classes that the model is built from, by the fields that name them."""
        return {}


class PluginConfig(BaseConfig):
    """The settings of a user's `Network`. Its clouds keep all their points."""

    max_points: int = 2**30
    pooling: PoolingName = "count_mean"
    score_threshold: float = Field(default=0.0, ge=0, lt=1)
    network: str  # module.Class
    arguments: dict[str, JsonValue] = Field(default_factory=dict)  # of its constructor
    unstored_arguments: tuple[str, ...] = ()  # those that JSON cannot hold, such as modules

    def classes(self) -> dict[str, str]:
        return {"network": self.network}


class ModelConfig(BaseConfig):
    """The settings of the built-in detector."""

    OPENCOOD: ClassVar = "opencood"

    max_points: int = Field(ge=1, le=256, description="The maximum number of points per voxel.")
    encoder: str = Field(
        description="The encoder, or module.Class for your own. `code` gives a few features and a "
        "score per voxel. `wide` gives the paper's non-negative features, `voxelnet` those of "
        "VoxelNet, and `opencood` those of PointPillars with absolute coordinates."
    )
    features: Width = Field(description="The number of features of a voxel, the paper's L.")
    receiver: Literal["learned", "aware", "pooled", "none"] = Field(
        description="How the ego builds its feature map. `learned` and `aware` add the received "
        "features to its own, with a learned weight or a fixed gate on the SNR. `pooled` passes "
        "the pooled features through a small network, and `none` uses them as they are."
    )
    map_width: Width = Field(description="The channels of the ego's map, per height slice.")
    backbone: str | None = _optional(None, "Your own backbone, as module.Class.")
    stages: tuple[Stage, ...] = Field(
        min_length=1, max_length=5, description="The stages of the built-in backbone."
    )
    neck: tuple[NeckLayer, ...] = Field(
        default=(), max_length=16, description="Convolutions after a dense backbone's stages."
    )
    head: str | None = _optional(None, "Your own head, as module.Class.")
    anchors: Anchors | None = Field(
        default=None, description="The anchor head's settings. null uses the anchor-free head."
    )
    norm_momentum: float = Field(
        default=0.1, gt=0, le=1, description="The momentum of the batch norms."
    )
    fuse_at: FuseAt = Field(
        default="pillars", description="Where an OpenCOOD model fuses: see the setting fuse_at."
    )
    fuses_inside: bool = Field(
        default=False,
        description="Whether an OpenCOOD model was trained to fuse inside its backbone, which "
        "rules out fuse_at=features.",
    )
    sparse: bool = _optional(
        False,
        "Whether the encoder and the backbone work only on the voxels that may be part of a "
        "vehicle. Each of those voxels then votes for a box.",
    )
    crowding: float = Field(
        default=_CROWDING,
        gt=0,
        le=1,
        exclude_if=_CROWDING.__eq__,
        description="Each better voxel within the same 4 x 4 cells multiplies a voxel's priority "
        "by this factor, so that a helper sends some voxels of every vehicle first.",
    )
    headroom_m: Positive | None = _optional(
        None,
        "A sparse encoder also describes each pillar up to this height above the road, so that it "
        "can see cars under trees.",
    )
    selects_by_priority: bool = _optional(
        False,
        "Whether link.threshold applies to a voxel's priority instead of its score. A helper then "
        "sends only a few voxels of each vehicle.",
    )
    second_stage: bool = _optional(
        False, "Whether an agent refines each proposed box with its own LiDAR points."
    )
    dair_intensity: bool = _optional(
        False,
        "Whether the model expects intensities as CoAlign and HEAL read DAIR-V2X: the stored value "
        "divided by 256, which leaves almost nothing of a roadside LiDAR's.",
    )

    def pillars(
        self,
        agents: Sequence[Agent],
        grid: Grid | None = None,
        voxeliser: Voxeliser = voxelise,
        merged: bool = False,
    ) -> Pillars:
        agents = list(map(with_dair_intensity, agents)) if self.dair_intensity else agents
        return super().pillars(agents, grid, voxeliser, merged)

    @field_validator(*SLOTS)
    @classmethod
    def _check_slot(cls, name: str | None, info: ValidationInfo) -> str | None:
        choices = SLOTS[str(info.field_name)]
        if name is None or name in choices or is_class_name(name):
            return name
        hint = f"{nearest(name, choices)} " if choices else ""
        raise ValueError(
            f"model.{info.field_name}={name} is not a choice. {hint}"
            "Name a class of your own as module.Class."
        )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.receiver == "none" and self.map_width != self.features:
            raise ValueError(
                "With model.receiver=none, model.map_width has to equal model.features."
            )
        if self.grid.slices > 1 and (self.encoder == "code" or self.sparse):
            raise ValueError("model.encoder=code needs pillars. For slices, use model=voxelnet.")
        sparse_encoder = self.encoder == "code" or is_class_name(self.encoder)
        if self.sparse and (not sparse_encoder or self.anchors or self.neck):
            raise ValueError("model.sparse needs model.encoder=code, and no anchors or neck.")
        for name in ("headroom_m", "second_stage"):
            if getattr(self, name) and not self.sparse:
                raise ValueError(f"model.{name} needs model.sparse=true.")
        from_opencood = self.encoder == self.OPENCOOD and not self.classes()
        if self.fuse_at == "features" and not (from_opencood and self.receiver == "none"):
            raise ValueError(
                "fuse_at=features is for OpenCOOD's checkpoints. This model was trained to "
                "fuse its pillars, so leave fuse_at out."
            )
        if self.fuse_at == "features" and self.fuses_inside:
            raise ValueError(
                "This model was trained to fuse inside its backbone, so it has no single map "
                "for fuse_at=features to send. Use fuse_at=pillars."
            )
        return self

    def classes(self) -> dict[str, str]:
        return {slot: name for slot in SLOTS if is_class_name(name := getattr(self, slot))}


def with_dair_intensity(agent: Agent) -> Agent:
    """DAIR-V2X stores a vehicle's intensity as a byte, and a roadside unit's from 0 to 1."""
    stored_scale = agent.intensity_scale if agent.roadside else 255
    return replace(agent, cloud=agent.cloud * np.array([1, 1, 1, stored_scale / 256], np.float32))
