"""`train`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from airfusion_perception.api.arguments import make_call
from airfusion_perception.api.frames import Frame, Frames
from airfusion_perception.api.model import Model, load_model
from airfusion_perception.model.config import PluginConfig
from airfusion_perception.model.network import Network
from airfusion_perception.runs.schema import Train
from airfusion_perception.runs.training import run_training
from airfusion_perception.training.loop import BEST
from airfusion_perception.training.settings import TrainSettings


def train(
    model: Model | Network | None = None,
    frames: Frames | Iterable[Frame] | None = None,
    /,
    **settings: Any,
) -> Model:
    """Train a detector through the channel, as `airfusion train` does.

    The weights, the training state and the logs go to `output_dir`, by default a new folder under
    `outputs/`. The same call with that folder resumes an interrupted run.

    Args:
        model: A model from `load_model`, or a `Network` of your own. A copy of it is trained.
            Without it, the setting `checkpoint` applies, or else `model=` names a network to train
            from random weights.
        frames: Labelled frames from `open_dataset` or `make_frame`. Without them the setting
            `dataset` applies, whose default is 1,600 simulated streets (4 GB).
        **settings: Those of `airfusion train`. A `train.` setting needs no prefix, as in
            `steps=500`. `power_dbm=(-25, 0)` is the range that each sample's power is drawn from.

    Returns:
        The model with the best validation AP.

    Raises:
        ValueError: If a setting is wrong, a frame has no labels, or the loss is not finite.

    Examples:
        >>> import airfusion_perception as af
        >>> frames = af.open_dataset("simulated", simulation={"scenes": 1})
        >>> robust = af.train(
        ...     af.load_model("paper"), frames, freeze_encoder=True, power_dbm=(-27, -7),
        ...     steps=2, batch_size=2, validation={"frames": 1}, output_dir="outputs/robust",
        ... )
        >>> robust.checkpoint
        '.../outputs/robust/best.safetensors'
    """
    named = {_full_name(name, value): value for name, value in settings.items()}
    call, opened = make_call("train", model, frames, named)
    result = run_training(call, opened)
    where = {name: value for name, value in call.given or () if name in ("device", "precision")}
    config = result.model.config
    if isinstance(config, PluginConfig):
        where["model"] = opened.loaded.model.module if opened.loaded else config.network
    elif config.classes():
        where["model"] = config.classes()
    return load_model(result.folder / BEST, **where)


def _full_name(name: str, value: Any) -> str:
    is_range = name == "power_dbm" and np.ndim(value) > 0
    bare = name in TrainSettings.model_fields and name not in Train.model_fields
    return f"train.{name}" if is_range or bare else name
