"""`load_model`."""

import os
from typing import Any

from airfusion_perception.common.devices import describe
from airfusion_perception.common.errors import InputError
from airfusion_perception.model.network import Network
from airfusion_perception.runs.keywords import dotted, python_call
from airfusion_perception.runs.models import NETWORK_SETTINGS, Checkpoint
from airfusion_perception.runs.schema import Eval


class Model:
    """A trained detector, from `load_model` or `train`. No call changes it.

    Examples:
        >>> import airfusion_perception as af
        >>> af.load_model("paper").checkpoint
        'paper'
    """

    def __init__(self, checkpoint: Checkpoint, settings: dict[str, Any], summary: str) -> None:
        self._checkpoint, self._settings, self._summary = checkpoint, settings, summary

    @property
    def checkpoint(self) -> str:
        """The name or path that loads it again, here or as `checkpoint=` of a command."""
        return self._checkpoint.name

    @property
    def network(self) -> Network:
        """The `torch.nn.Module` with the weights. Calls with this model work on copies of it."""
        self._checkpoint.drop_copy()  # the caller may be about to change the module
        return self._checkpoint.model.module

    def __repr__(self) -> str:
        return f"<Model {self.checkpoint}. {self._summary}>"


def load_model(
    checkpoint: str | os.PathLike[str] | Network | None = None, **settings: Any
) -> Model:
    """Load a detector's weights. No code from the file is run.

    Args:
        checkpoint: A shipped model's name, a `.safetensors` file, a training run's folder, or
            the folder of an OpenCOOD checkpoint. None loads the default model. A `Network` is
            copied with the weights that it has.
        **settings: `device`, `precision`, `fuse_at`, `grid`, `score_threshold`, `mark_helpers`,
            `second_stage` and `link_at` hold for each call with this model that does not give
            others. `backend="opencood"` runs an OpenCOOD folder in the installed package's code.
            A checkpoint of your own network needs `model=`, with its class or an instance. One
            with a part of your own needs that class, as in `model={"encoder": MyEncoder}`.

    Raises:
        ValueError: If the checkpoint cannot be read, or a setting is wrong.

    Examples:
        >>> import airfusion_perception as af
        >>> af.load_model("compact", device="cpu", score_threshold=0.5)
        <Model compact. ... weights. Device: cpu, ...>
    """
    instance = settings["model"] if isinstance(settings.get("model"), Network) else None
    loaded = Checkpoint.of_network(checkpoint) if isinstance(checkpoint, Network) else None
    if instance is not None:
        settings["model"] = type(instance)
    if loaded:
        classes = loaded.model.config.classes()
        names = {"model": classes.get("network") or classes} if classes else {}
        checkpoint, settings = loaded.name, names | settings
    given = dotted(settings | ({} if checkpoint is None else {"checkpoint": checkpoint}))
    checked = python_call("eval", given).settings(Eval)
    for name in given:
        if name.partition(".")[0] not in ("checkpoint", "model", *NETWORK_SETTINGS):
            raise InputError(
                f"{name} is not a setting of the model. Give it to perceive, evaluate or train. "
                f"load_model takes: model, {', '.join(NETWORK_SETTINGS)}."
            )
    loaded = loaded or Checkpoint.open(checked, instance)
    ready = loaded.for_inference(checked).model
    weights = sum(parameter.numel() for parameter in loaded.model.parameters())
    summary = f"{weights:,} weights. {describe(ready.device, ready.bf16)}"
    return Model(loaded, given | {"checkpoint": loaded.name}, summary)
