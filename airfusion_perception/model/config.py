"""What a checkpoint stores beside its weights."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.fusion.link import PoolingName
from airfusion_perception.geometry.grid import Grid

Width = Annotated[int, Field(ge=1, le=1024)]
Positive = Annotated[float, Field(gt=0, le=100)]


class Stage(Settings):
    """A strided layer, `layers` further ones, and an upsampling to the heads' stride."""

    width: Width
    layers: int = Field(ge=0, le=32)
    stride: int = Field(default=2, ge=1, le=4)
    up_width: Width


class Anchors(Settings):
    size_m: tuple[Positive, Positive, Positive] = (3.9, 1.6, 1.56)
    z_m: float = -1.0
    yaws_deg: tuple[float, ...] = Field(default=(0.0, 90.0), min_length=1, max_length=16)


class ModelConfig(Settings):
    """`encoder`: `code` is the narrow code with voxel scores, `wide` the paper's non-negative
    features, and `opencood` PointPillars with absolute coordinates.

    `receiver`: `aware` weighs what arrives by its SNR and keeps the ego's features apart,
    `pooled` narrows the pooled features, and `none` scatters them as they are.
    """

    grid: Grid = Grid()
    max_points: int = Field(ge=1, le=256)
    encoder: Literal["code", "wide", "opencood"]
    features: Width
    pooling: PoolingName
    receiver: Literal["aware", "pooled", "none"]
    map_width: Width
    stages: tuple[Stage, ...] = Field(min_length=1, max_length=5)
    anchors: Anchors | None = None  # None for the anchor-free head
    score_threshold: float = Field(default=0.2, gt=0, lt=1)
    nms_iou: float = Field(default=0.15, ge=0, le=1)

    @model_validator(mode="after")
    def _check_widths(self) -> Self:
        if self.receiver == "none" and self.map_width != self.features:
            raise ValueError(
                "With model.receiver=none, model.map_width has to equal model.features."
            )
        return self
