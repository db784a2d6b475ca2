"""The settings of `train` and `check`."""

from typing import Annotated

from pydantic import Field

from airfusion_perception.common.settings import Settings
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.runs.schema.base import (
    DEFAULT_CHECKPOINT,
    ChannelField,
    DatasetField,
    GridChange,
    Help,
)
from airfusion_perception.runs.schema.pipeline import Pipeline
from airfusion_perception.training.settings import TrainSettings


class Validation(Settings):
    """The frames on which a training run measures its AP."""

    root: str | None = Field(
        default=None,
        description="The folder of the validation frames. null uses the validate split beside the "
        "training split, or other simulated scenes. If there is neither, the run warns and uses "
        "training frames.",
    )
    frames: int = Field(default=40, ge=1, description="How many frames each validation uses.")


class Train(Pipeline):
    """The settings of `airfusion train`."""

    checkpoint: Annotated[str | None, Help()] = Field(
        default=None,
        description="The model to train further: a file, a training run's folder, an OpenCOOD "
        "folder, or the name of a shipped model.",
    )
    model: Annotated[ModelConfig | None, Help()] = Field(
        default=None, description="The network to train from random weights."
    )
    train: Annotated[
        TrainSettings,
        Help("steps", "batch_size", "power_dbm", "crop_m", "freeze_encoder", itself=False),
    ] = Field(default=TrainSettings(), description="The schedule, the samples and the losses.")
    validation: Validation = Field(default=Validation(), description="The validation frames.")


class Check(Settings):
    """The settings of `airfusion check`: the data set, and what its warnings depend on."""

    dataset: DatasetField
    checkpoint: Annotated[str | None, Help()] = Field(
        default=DEFAULT_CHECKPOINT,
        description="The model whose grid has to cover the scored range.",
    )
    grid: GridChange = Field(default=GridChange(), description="Changes to the model's grid.")
    channel: ChannelField
