"""What a checkpoint stores beside its weights."""

import math
import operator
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.geometry.grid import Grid

Width = Annotated[int, Field(ge=1, le=1024)]
Positive = Annotated[float, Field(gt=0, le=100)]
FuseAt = Literal["pillars", "features"]
_CROWDING = 0.8


class Stage(Settings):
    """A strided layer, `layers` further ones, and an upsampling to the first stage's stride.

    In a `residual` stage each of these layers is a ResNet block of two convolutions.
    """

    width: Width
    layers: int = Field(ge=0, le=32)
    stride: int = Field(default=2, ge=1, le=4)
    up_width: Width
    residual: bool = Field(default=False, exclude_if=operator.not_)  # as stored runs list it


class NeckLayer(Settings):
    """A convolution between the backbone and the head, with a batch norm if `norm`, and a ReLU."""

    width: Width
    kernel: Literal[1, 3, 5, 7] = 3
    stride: int = Field(default=1, ge=1, le=4)
    norm: bool = False


class Directions(Settings):
    """A classifier that tells a box's front from its back: `bins` sectors from `offset_rad` on."""

    bins: int = Field(default=2, ge=1, le=16)
    offset_rad: float = 0.7853


class Anchors(Settings):
    """The anchor head. It drops boxes over `longest_m` along x or y, or outside `z_range_m`."""

    size_m: tuple[Positive, Positive, Positive] = (3.9, 1.6, 1.56)
    z_m: float = -1.0
    yaws_deg: tuple[float, ...] = Field(default=(0.0, 90.0), min_length=1, max_length=16)
    directions: Directions | None = None
    longest_m: Positive = 6.0
    z_range_m: tuple[float, float] | None = None  # None for the grid's


class ModelConfig(Settings):
    """The network's shape.

    `encoder`: `code` is the narrow code with voxel scores, `wide` the paper's non-negative
    features, `voxelnet` VoxelNet's stacked point networks, and `opencood` PointPillars with
    absolute coordinates.

    `receiver`: `learned` and `aware` keep the ego's features apart from what arrives, which the
    first weighs as it has learned to and the second by a fixed gate on the SNR.
    `pooled` narrows the pooled features, and `none` scatters them as they are. It gives
    `map_width` channels for each of the grid's height slices.

    `fuse_at`: the link carries the encoder's output (`pillars`), or each agent runs the backbone
    and the neck first (`features`). The latter is ruled out for a model that `fuses_inside` them.

    `sparse`: the encoder and the backbone work only on voxels that may be part of a vehicle, and
    each of those votes for a box. `crowding`: each better voxel within the same 4 x 4 cells lowers
    a voxel's priority by this factor. With `selects_by_priority`, `link.threshold` applies to that
    priority and not to the score, so a helper sends only a few voxels of each vehicle.

    `mark_helpers`: each helper adds a few points to its cloud where it stands itself.

    `headroom_m`: a sparse encoder also describes each pillar up to this height over the road.

    `second_stage`: an agent checks each box of a sparse RPN against its own rays.
    """

    grid: Grid = Grid()
    max_points: int = Field(ge=1, le=256)
    encoder: Literal["code", "wide", "voxelnet", "opencood"]
    features: Width
    pooling: PoolingName
    receiver: Literal["learned", "aware", "pooled", "none"]
    map_width: Width
    stages: tuple[Stage, ...] = Field(min_length=1, max_length=5)
    neck: tuple[NeckLayer, ...] = Field(default=(), max_length=16)
    anchors: Anchors | None = None  # None for the anchor-free head
    score_threshold: float = Field(default=0.2, gt=0, lt=1)
    nms_iou: float = Field(default=0.15, ge=0, le=1)
    norm_momentum: float = Field(default=0.1, gt=0, le=1)
    fuse_at: FuseAt = "pillars"
    fuses_inside: bool = False
    sparse: bool = Field(default=False, exclude_if=operator.not_)
    crowding: float = Field(default=_CROWDING, gt=0, le=1, exclude_if=_CROWDING.__eq__)
    headroom_m: Positive | None = Field(default=None, exclude_if=operator.not_)
    mark_helpers: bool = Field(default=False, exclude_if=operator.not_)
    selects_by_priority: bool = Field(default=False, exclude_if=operator.not_)
    second_stage: bool = Field(default=False, exclude_if=operator.not_)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.receiver == "none" and self.map_width != self.features:
            raise ValueError(
                "With model.receiver=none, model.map_width has to equal model.features."
            )
        if self.grid.slices > 1 and self.encoder == "code":
            raise ValueError("model.encoder=code needs pillars. For slices, use model=voxelnet.")
        if self.sparse and (self.encoder != "code" or self.anchors or self.neck):
            raise ValueError("model.sparse needs model.encoder=code, and no anchors or neck.")
        for name in ("headroom_m", "second_stage"):
            if getattr(self, name) and not self.sparse:
                raise ValueError(f"model.{name} needs model.sparse=true.")
        if self.fuse_at == "features" and (self.encoder, self.receiver) != ("opencood", "none"):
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

    @property
    def scores_voxels(self) -> bool:
        """Whether voxels come with scores, by which a helper can select."""
        return self.encoder == "code" or self.fuse_at == "features"

    @property
    def head_stride(self) -> int:
        """Pillars to the side of a cell of the head's map."""
        if self.sparse:
            return 1
        return self.stages[0].stride * math.prod(layer.stride for layer in self.neck)

    @property
    def coarsest_stride(self) -> int:
        """Moving the input by a multiple of this many pillars only moves the output."""
        return math.lcm(self.head_stride, math.prod(stage.stride for stage in self.stages))
