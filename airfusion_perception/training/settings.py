"""The settings under `train`, and the phases that they give a run."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from airfusion_perception.common.launchers import usable_cores
from airfusion_perception.common.settings import Settings
from airfusion_perception.model.labels import LossOptions
from airfusion_perception.radio.channels.base import Decibels

# The defaults for a trained model of OpenCOOD's kind. At the usual learning rate it forgets what it
# knew, and the batch statistics of a few crops are far from those of its whole frames.
FINE_TUNING = {"learning_rate": 3e-4, "freeze_norms": True}
_MAX_AUTO_WORKERS = 8
_FRAME_DEADLINE = 2  # a frame's deadline over a crop's. A crop has under half of the voxels


def _share(default: float, description: str) -> Any:
    return Field(default=default, ge=0, le=1, description=description)


class TrainSettings(Settings):
    """The schedule, the samples, the link conditions and the losses of a training run."""

    steps: int = Field(default=10_000, ge=1, description="The number of batches in the whole run.")
    batch_size: int = Field(
        default=8, ge=1, le=4096, description="The number of samples in a batch, on each rank."
    )
    learning_rate: float = Field(
        default=4e-3,
        gt=0,
        description="The peak learning rate of both optimisers: Muon for the hidden weight "
        "matrices, and AdamW for the rest. It rises over 2 % of the steps, and then falls to 0.",
    )
    weight_decay: float = Field(default=0.05, ge=0, le=1, description="Muon's weight decay.")
    warm_start: str | None = Field(
        default=None,
        description="A checkpoint whose weights a new model takes over. Further layers, and parts "
        "that you replace with your own, start from random weights. All others have to fit.",
    )
    freeze_encoder: bool = Field(
        default=False, description="Whether to train only the layers after the link."
    )
    freeze_norms: bool = Field(
        default=False, description="Whether the batch norms keep the statistics that they have."
    )
    second_stage_share: float = _share(
        0.0,
        "The share of the steps, at the end of the run, that trains the second stage on whole "
        "frames. The rest of the model then stays fixed.",
    )
    only_second_stage: bool = Field(
        default=False,
        description="Whether all steps train the second stage. It needs train.crop_m=null.",
    )
    choose_threshold: bool = Field(
        default=False,
        description="Whether each validation chooses the model's score threshold. It takes the one "
        "with the best mean of the globally sorted and the frame-by-frame AP@0.7.",
    )

    crop_m: float | None = Field(
        default=32.0,
        ge=6,
        le=1000,
        description="The side of a sample's square crop in metres; null trains on whole frames.",
    )
    crops_per_frame: int = Field(
        default=2, ge=1, description="How many samples are taken from each frame that is read."
    )
    whole_recordings: bool = Field(
        default=False,
        description="Whether recorded data sets are trained on as whole frames, and only simulated "
        "scenes as crops. A batch then has batch_size / crops_per_frame frames, and deadlines are "
        "twice as long.",
    )
    background_share: float = _share(0.1, "The share of crops that are placed at random.")
    augment: bool = Field(
        default=True, description="Whether samples are turned, mirrored, tilted, scaled and lifted."
    )
    lift_m: float = Field(
        default=0.2, ge=0, le=10, description="The deviation of the random lift, in metres."
    )
    far_crop_share: float = _share(
        0.0,
        "Of the crops on a vehicle, the share that are put on one of the eight vehicles farthest "
        "from any sensor.",
    )
    hidden_helper_share: float = _share(
        0.0,
        "The share of samples in which each agent keeps only one to three points of each helper's "
        "car, and the crop is put on such a car. It teaches a model to read the helpers' marks.",
    )
    distorted_share: float = _share(
        0.0, "The share of samples whose clouds are bent, thinned, holed or given stray points."
    )
    masked_share: float = _share(
        0.0, "Of the distorted samples, the share in which most vehicles also lose whole parts."
    )
    pasted_share: float = _share(
        0.0,
        "The share of samples in which most vehicles are copied to a place up to 22 m away, and "
        "clumps of scattered points are added.",
    )
    overgrown_share: float = _share(
        0.0, "The share of samples that get tree crowns, bushes and undergrowth."
    )
    multipath_share: float = _share(
        0.0,
        "The share of samples in which vehicles have stray returns, a reflection under the road, "
        "or a top that returns nothing.",
    )
    merge_clouds: bool = Field(
        default=False, description="Whether to train for early fusion: one cloud, and no link."
    )

    targets: Literal["sensed", "delivered"] = Field(
        default="sensed",
        description="Which vehicles the head has to find. delivered leaves out those of which no "
        "voxel reached the ego, as a sparse model always does.",
    )
    score_weight: PositiveFloat = Field(
        default=1.0, description="The weight of the score losses, relative to the box losses."
    )
    iou_exponent: float = Field(
        default=1.0,
        ge=0,
        le=4,
        description="An anchor-free head learns its box's IoU to this power as its score.",
    )
    balanced_scores: bool = Field(
        default=True,
        description="Whether a vehicle with few voxels weighs more in the score loss, as it does "
        "in the box loss.",
    )

    power_dbm: tuple[Decibels, Decibels] = Field(
        default=(-28.0, 20.0),
        description="The range in dBm from which each sample's power is drawn uniformly.",
    )
    deadline_ms: tuple[PositiveFloat, PositiveFloat] | None = Field(
        default=None,
        description="The range in ms from which each sample's deadline is drawn, uniformly in the "
        "logarithm. null uses link.deadline_ms.",
    )
    digital_share: float = _share(0.0, "The share of samples that use scheme=digital_sparse.")
    perfect_share: float = _share(0.15, "The share of samples that use scheme=perfect.")
    ego_only_share: float = _share(0.05, "The share of samples that use scheme=ego_only.")
    impaired_share: float = _share(
        1.0, "The share of samples that get the channel impairments and helper errors that are set."
    )
    plan_ahead: bool = Field(
        default=True,
        description="Whether the link's protocol is planned without the features where that is "
        "possible, so that other processes can do it. false runs the same protocol as eval.",
    )

    validate_every: int = Field(default=1000, ge=1, description="The steps between validations.")
    save_every: int = Field(
        default=200, ge=1, description="The steps between saves of the state for resuming."
    )
    workers: Literal["auto"] | int = Field(
        default=0,
        description="The number of data loader processes. Equally many plan the link for a model "
        "that selects voxels. auto uses none for simulated scenes on a CPU, and otherwise the "
        "spare cores, up to 8.",
    )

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
            raise ValueError(
                "train.only_second_stage needs whole LiDAR rays, so set train.crop_m=null."
            )
        if self.workers != "auto" and not 0 <= self.workers <= 256:
            raise ValueError(f"train.workers={self.workers} has to be auto, or from 0 to 256.")
        return self

    @property
    def trains_encoder(self) -> bool:
        return not (self.freeze_encoder or self.only_second_stage)

    @property
    def loss_options(self) -> LossOptions:
        delivered_only = self.targets == "delivered"
        return LossOptions(
            self.score_weight, self.iou_exponent, self.balanced_scores, delivered_only
        )

    def for_run(self, simulated: bool, on_gpu: bool) -> Self:
        """These settings, with the automatic ones resolved for this data set and machine."""
        settings = self.on_whole_frames() if self.whole_recordings and not simulated else self
        if self.workers != "auto":
            return settings
        spare = min(usable_cores() - 1, _MAX_AUTO_WORKERS)
        return settings.replace(workers=0 if simulated and not on_gpu else spare)

    def on_whole_frames(self) -> Self:
        """These settings without crops, reading as many frames for a batch as before."""
        if self.crop_m is None:
            return self
        return self.replace(
            crop_m=None,
            crops_per_frame=1,
            batch_size=max(self.batch_size // self.crops_per_frame, 1),
            deadline_ms=self.deadline_ms and [_FRAME_DEADLINE * ms for ms in self.deadline_ms],
        )

    def phases(self) -> list["Phase"]:
        """The first stage's steps, and then the second stage's, if the run has both."""
        later = round(self.second_stage_share * self.steps)
        if self.second_stage_share:  # its hidden layers get their first gradient in the second step
            later = max(later, min(2, self.steps - 1))
        split = self.steps - later
        second = self.on_whole_frames().replace(only_second_stage=True)
        both = Phase(range(split), self), Phase(range(split, self.steps), second)
        return [phase for phase in both if phase.steps]


@dataclass(frozen=True)
class Phase:
    """A run of steps with its own optimiser and learning-rate schedule."""

    steps: range
    settings: TrainSettings
