"""The settings of `train` and `check`."""

from typing import Annotated, Any

from pydantic import Field, model_validator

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
    model: Annotated[ModelConfig | dict[str, Any] | None, Help()] = Field(  # type: ignore[assignment]
        default=None,
        description="The network to train from random weights, or module.Class for your own. "
        "model.<name> changes one of its settings.",
    )
    train: Annotated[
        TrainSettings,
        Help("steps", "batch_size", "power_dbm", "crop_m", "freeze_encoder", itself=False),
    ] = Field(default=TrainSettings(), description="The schedule, the samples and the losses.")
    validation: Validation = Field(default=Validation(), description="The validation frames.")

    @model_validator(mode="before")
    @classmethod
    def _parse_model(cls, values: Any) -> Any:
        """The settings of a user's network stay a mapping, as do the names for a checkpoint."""
        model = values.get("model") if isinstance(values, dict) else None
        if isinstance(model, dict) and "_target_" not in model and not values.get("checkpoint"):
            return values | {"model": ModelConfig.parse(model, "model.")}
        return values


class Check(Settings):
    """The settings of `airfusion check`: the data set, and what its warnings depend on."""

    dataset: DatasetField
    checkpoint: Annotated[str | None, Help()] = Field(
        default=DEFAULT_CHECKPOINT,
        description="The model whose grid has to cover the scored range.",
    )
    grid: GridChange = Field(default=GridChange(), description="Changes to the model's grid.")
    channel: ChannelField
    device: Annotated[str | None, Help()] = Field(
        default=None,
        description="A device such as cuda, to check in place of the data set. A few frames and "
        "training steps then run on it and on the CPU, and their results and times are compared.",
    )
    model: dict[str, Any] | None = Pipeline.model_fields["model"]  # type: ignore[assignment]
