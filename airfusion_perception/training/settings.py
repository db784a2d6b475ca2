"""The settings under `train`."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.radio.channels.base import Decibels

# In place of the defaults, for a trained model of OpenCOOD's kind. At the usual rate it forgets
# what it knew, and the statistics of a few crops are far from those of its whole frames.
FINE_TUNING = {"learning_rate": 3e-4, "freeze_norms": True}


class TrainSettings(Settings):
    warm_start: str | None = None  # a checkpoint whose weights a new `model` takes over
    steps: int = Field(default=10_000, ge=1)
    batch_size: int = Field(default=8, ge=1, le=4096)  # on each rank
    crop_m: float | None = Field(default=32.0, ge=6, le=1000)  # None for whole frames
    crops_per_frame: int = Field(default=2, ge=1)
    background_share: float = Field(default=0.1, ge=0, le=1)  # crops that are not put on a vehicle
    far_crop_share: float = Field(default=0.0, ge=0, le=1)  # of the others, put on a far vehicle
    targets: Literal["sensed", "delivered"] = "sensed"
    augment: bool = True
    distorted_share: float = Field(default=0.0, ge=0, le=1)  # samples with bent and thinned clouds
    masked_share: float = Field(default=0.0, ge=0, le=1)  # of those, with parts of vehicles missing
    pasted_share: float = Field(default=0.0, ge=0, le=1)  # samples with copied vehicles and clutter
    overgrown_share: float = Field(default=0.0, ge=0, le=1)  # samples with crowns and undergrowth
    multipath_share: float = Field(default=0.0, ge=0, le=1)  # samples whose vehicles have strays
    hidden_helper_share: float = Field(default=0.0, ge=0, le=1)  # crops on a helper, hardly seen
    lift_m: float = Field(default=0.2, ge=0, le=10)  # the standard deviation of a sample's height
    score_weight: PositiveFloat = 1.0  # of the scores' losses, against those of the boxes
    iou_exponent: float = Field(default=1.0, ge=0, le=4)  # a vehicle's score is its IoU to this
    balanced_scores: bool = True  # a vehicle with few votes weighs more in the scores' loss too
    learning_rate: float = Field(default=4e-3, gt=0)
    weight_decay: float = Field(default=0.05, ge=0, le=1)
    freeze_encoder: bool = False  # all that runs before the link
    only_second_stage: bool = False  # trains a model's second stage, which otherwise stays as it is
    freeze_norms: bool = False  # the batch norms keep the statistics that they have
    merge_clouds: bool = False  # early fusion: one cloud and no link
    plan_ahead: bool = True  # the link is planned without the features, where it can be

    power_dbm: tuple[Decibels, Decibels] = (-28.0, 20.0)
    deadline_ms: tuple[PositiveFloat, PositiveFloat] | None = None  # of a sample, uniform in log
    digital_share: float = Field(default=0.0, ge=0, le=1)
    perfect_share: float = Field(default=0.15, ge=0, le=1)
    ego_only_share: float = Field(default=0.05, ge=0, le=1)
    impaired_share: float = Field(default=1.0, ge=0, le=1)  # of the samples that get the errors set

    validate_every: int = Field(default=1000, ge=1)
    save_every: int = Field(default=200, ge=1)
    workers: int = Field(default=0, ge=0, le=256)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for name, ends in (("power_dbm", self.power_dbm), ("deadline_ms", self.deadline_ms)):
            if ends and ends[0] > ends[1]:
                raise ValueError(f"train.{name}={list(ends)} has to be [lowest, highest].")
        if self.perfect_share + self.ego_only_share + self.digital_share > 1:
            raise ValueError(
                "train.perfect_share, train.ego_only_share and train.digital_share add up to "
                "more than 1."
            )
        if self.only_second_stage and self.crop_m:
            raise ValueError("train.only_second_stage follows rays, and needs train.crop_m=null.")
        return self

    @property
    def trains_encoder(self) -> bool:
        return not (self.freeze_encoder or self.only_second_stage)
