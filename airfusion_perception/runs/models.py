"""From a checkpoint's name, a config or a user's `Network` to a model that is ready to run."""

import copy
import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch

from airfusion_perception.common.devices import choose_device, uses_bf16
from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.files import shipped
from airfusion_perception.common.settings import register_class
from airfusion_perception.interop.opencood.backend.model import CANNOT_TRAIN, BackendModel
from airfusion_perception.interop.opencood.checkpoint import load_opencood
from airfusion_perception.interop.opencood.folder import Published, is_opencood_folder
from airfusion_perception.interop.opencood.network import OpencoodDetector
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.checkpoint import build_with_weights, load_weights, read_checkpoint
from airfusion_perception.model.config import BaseConfig, ModelConfig, PluginConfig
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.network import Network, init_arguments
from airfusion_perception.model.plugin import PluginModel, construct_network
from airfusion_perception.model.precision import default_precision
from airfusion_perception.runs.calibration import UserFrames, calibrate
from airfusion_perception.runs.schema import Pipeline

NETWORK_SETTINGS = (
    "device",
    "precision",
    "fuse_at",
    "grid",
    "score_threshold",
    "mark_helpers",
    "second_stage",
    "backend",
    "link_at",
)
C = TypeVar("C", bound=BaseConfig)
P = TypeVar("P", bound=Pipeline)


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in shipped("checkpoints").glob("*.safetensors")}


@default_precision()
def build_model(config: ModelConfig | PluginConfig) -> CooperativeModel:
    """A model with fresh weights. This imports the users' classes that `config` names."""
    if isinstance(config, PluginConfig):
        return PluginModel(config, construct_network(config))
    return (OpencoodDetector if config.encoder == config.OPENCOOD else Detector)(config)


def wrap_network(network: Network) -> CooperativeModel:
    """The model for a copy of a user's network, whose statistics are still to be measured."""
    network = copy.deepcopy(network)
    if isinstance(network, CooperativeModel):
        return network
    arguments = init_arguments(network)
    plain = {name: json.loads(text) for name in arguments if (text := _as_json(arguments[name]))}
    config = PluginConfig(
        network=register_class(type(network)),
        arguments=plain,
        unstored_arguments=tuple(name for name in arguments if name not in plain),
    )
    model = PluginModel(config, network.float())
    model.calibrated = False
    return model


def _as_json(value: Any) -> str | None:
    try:
        return json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return None


def find_checkpoint(name: str | None) -> Path:
    """The file of a shipped model, of a training run or of a path, or an OpenCOOD folder."""
    included = shipped_models()
    path = included.get(name or "", Path(name or "").expanduser())
    if not name or not path.exists():
        raise InputError(
            f"checkpoint={name} is no path or shipped model. {nearest(name or '', included)}"
        )
    return path / "best.safetensors" if (path / "best.safetensors").is_file() else path


def settings_for(settings: P, checkpoint: str) -> P:
    """The settings for one of several checkpoints. Those for OpenCOOD apply only to its folders."""
    if not is_opencood_folder(find_checkpoint(checkpoint)):
        return settings.replace(checkpoint=checkpoint, backend="builtin", link_at=(), fuse_at=None)
    return settings.replace(checkpoint=checkpoint)


@default_precision()
def open_checkpoint(
    name: str | None,
    named: Mapping[str, Any] | None = None,
    network: Network | None = None,
    backend: str = "builtin",
) -> CooperativeModel:
    """Load a model.

    Args:
        name: What `checkpoint=` takes.
        named: The user's `model` settings. They have to name each of the user's own classes that
            the checkpoint was trained with, since a file must not decide what is imported.
        network: An instance to load the weights into a copy of, in place of a named class.
        backend: Whose code runs an OpenCOOD folder.
    """
    path, named = find_checkpoint(name), dict(named or {})
    if path.is_dir():
        model = BackendModel(path) if backend == "opencood" else load_opencood(path)
        _with_named_classes(model.config, named, path)
        return model
    if backend == "opencood":
        raise InputError(
            f"backend=opencood needs an OpenCOOD folder, with a config.yaml and a .pth file. "
            f"checkpoint={name} is a model of this project, so leave backend out."
        )
    stored = read_checkpoint(path)
    config = _with_named_classes(stored.config, named, path)
    if not config.classes():
        return build_with_weights(partial(build_model, config), stored.weights, path)
    if not isinstance(config, PluginConfig):
        return load_weights(build_model(config), stored.weights, path)
    if network is None and config.unstored_arguments:
        raise InputError(
            f"The checkpoint {path} could not store the argument "
            f"'{config.unstored_arguments[0]}' of {config.network}, which is no plain data. Build "
            "the network yourself, and pass it: af.load_model(path, model=network)."
        )
    own = construct_network(config) if network is None else copy.deepcopy(network).float()
    return load_weights(PluginModel(config, own), stored.weights, path)


def _with_named_classes(config: C, named: dict[str, Any], path: Path) -> C:
    """`config` with the classes that the user names now, which may have moved since training."""
    classes, given = config.classes(), dict(named)
    for field, recorded in classes.items():
        key, setting = ("_target_", "model") if field == "network" else (field, f"model.{field}")
        if key not in given:
            keyword = "model=Class" if field == "network" else f"model={{'{field}': Class}}"
            raise InputError(
                f"The checkpoint {path} was trained with your own class {recorded!r}. Loading a "
                f"checkpoint never imports code, so name the class again: {setting}={recorded}, "
                f"with --config-dir for its folder. In Python, use load_model(path, {keyword})."
            )
        classes[field] = str(given.pop(key))
    fixed = config.arguments if isinstance(config, PluginConfig) else {}
    for name, value in given.items():
        if name not in fixed or fixed[name] != value:
            setting = "model" if name == "_target_" else f"model.{name}"
            raise InputError(
                f"{setting}={value} differs from the checkpoint {path}. A checkpoint brings its "
                "own model config, so leave this setting out, or set checkpoint= to your own run."
            )
    return config.replace(**classes)


@dataclass(frozen=True)
class Placed:
    """A model on its device, and the checksum by which a resumed run recognises its weights."""

    model: CooperativeModel
    sha256: str | None
    warnings: tuple[str, ...] = ()  # how the run departs from the checkpoint's own evaluation

    @classmethod
    @default_precision()
    def of(cls, model: CooperativeModel, settings: Pipeline, frames: UserFrames | None) -> "Placed":
        """Apply the settings that override the model's own, and move it to the device.

        With `frames`, statistics that are still missing are measured.
        """
        device = choose_device(settings.device)
        if isinstance(model, BackendModel):
            _set_up_backend(model, settings)
        elif settings.fuse_at and isinstance(model, OpencoodDetector):
            model.fuse_at(settings.fuse_at)
        elif settings.fuse_at == "features":
            raise InputError(
                "fuse_at=features is for OpenCOOD's checkpoints. This model was trained to fuse "
                "elsewhere, so leave fuse_at out."
            )
        if frames and not model.calibrated:
            calibrate(model.place(device, bf16=False), frames)
        _override(model, settings)
        # Other people's code may not be written for mixed precision, so that has to be asked for.
        precision = settings.precision
        foreign = model.config.classes() or isinstance(model, BackendModel)
        precision = "fp32" if precision == "auto" and foreign else precision
        digest = hashlib.sha256()
        for parameter in model.parameters():
            digest.update(parameter.detach().float().cpu().numpy().tobytes())
        return cls(model.place(device, uses_bf16(precision, device)), digest.hexdigest())


def _set_up_backend(model: BackendModel, settings: Pipeline) -> None:
    if settings.fuse_at:
        raise InputError(
            "With backend=opencood a model fuses where it was trained to, so leave fuse_at out."
        )
    grid = settings.grid.applied_to(model.config.grid, settings.dataset)
    if grid.voxel_m != model.config.grid.voxel_m:
        raise InputError(
            "With backend=opencood a model keeps the voxels of its config. Leave grid.voxel_m out."
        )
    if grid != model.config.grid:
        model.change_range(grid.range_m)
    model.link_at(settings.link_at)


def _override(model: CooperativeModel, settings: Pipeline) -> None:
    config = model.config
    changes: dict[str, Any] = {
        "grid": settings.grid.applied_to(config.grid, settings.dataset),
        "score_threshold": settings.score_threshold or config.score_threshold,
    }
    if settings.mark_helpers is not None:
        changes["mark_helpers"] = settings.mark_helpers
    if settings.second_stage and not model.second_stage:
        raise InputError("second_stage=true needs a checkpoint that has one, such as hardy.")
    if settings.second_stage is False and model.second_stage:
        changes["second_stage"], model.second_stage = False, None
    model.config = config.replace(**changes)


class Checkpoint:
    """A model that is loaded once. Every run works on a copy that is set up for it."""

    def __init__(self, name: str | None, model: CooperativeModel, in_memory: bool = False) -> None:
        self.name, self.model, self.in_memory = name or "", model, in_memory
        self._last: tuple[object, Placed] | None = None
        self._published: Published | None = None
        if isinstance(model, OpencoodDetector | BackendModel) and not in_memory:
            with suppress(InputError):  # it is no folder, or does not say how it was evaluated
                self._published = Published.read(find_checkpoint(name))

    @classmethod
    def of_network(cls, network: Network) -> "Checkpoint":
        return cls(f"<{type(network).__name__}>", wrap_network(network), in_memory=True)

    @classmethod
    def open(cls, settings: Pipeline, network: Network | None = None) -> "Checkpoint":
        name = settings.checkpoint
        return cls(name, open_checkpoint(name, settings.named(), network, settings.backend))

    def drop_copy(self) -> None:
        """Make the next call start from the model again."""
        self._last = None

    def for_training(self, settings: Pipeline, frames: UserFrames | None = None) -> Placed:
        if settings.backend == "opencood" or isinstance(self.model, BackendModel):
            raise InputError(CANNOT_TRAIN)
        return self._placed_copy(settings, frames)

    def for_inference(self, settings: Pipeline, frames: UserFrames | None = None) -> Placed:
        """The copy is kept for the next call, until the settings or the weights change."""
        if isinstance(self.model, BackendModel) != (settings.backend == "opencood"):
            raise InputError(
                f"This model was not loaded with backend={settings.backend}. Give that setting to "
                "load_model, with an OpenCOOD folder."
            )
        asked: list[object] = [getattr(settings, name) for name in NETWORK_SETTINGS]
        asked += [settings.grid.applied_to(self.model.config.grid, settings.dataset)]
        asked += [settings.named(), _version(self.model)]
        if self._last is None or self._last[0] != asked or not self._last[1].model.calibrated:
            placed = self._placed_copy(settings, frames)
            with default_precision():
                placed.model.for_inference()
            self._last = asked, placed
        return replace(self._last[1], warnings=tuple(self._warnings(settings)))

    def _placed_copy(self, settings: Pipeline, frames: UserFrames | None) -> Placed:
        _with_named_classes(self.model.config, settings.named(), Path(self.name))
        return Placed.of(copy.deepcopy(self.model), settings, frames)

    def _warnings(self, settings: Pipeline) -> list[str]:
        model, published = self.model, self._published
        own_code = isinstance(model, BackendModel)
        found = published.warnings(self.name, settings.dataset, own_code) if published else []
        if isinstance(model, BackendModel) and (unused := model.unused_weights):
            found.append(
                f"{self.name} has {len(unused)} weight(s) that the model in its config.yaml does "
                f"not use, such as '{unused[0]}'."
            )
        return found


def _version(model: torch.nn.Module) -> int:
    """A number that grows when a parameter is changed in place."""
    return sum(0 if p.is_inference() else p._version for p in model.parameters())
