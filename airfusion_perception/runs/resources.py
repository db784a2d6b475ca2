"""From settings to the things that they name: the data set, the model, the voxeliser."""

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from airfusion_perception.common.devices import choose_device, uses_bf16
from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.files import shipped
from airfusion_perception.data.arrays import ArrayDataset
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Voxeliser, voxelise
from airfusion_perception.model.checkpoint import load_checkpoint
from airfusion_perception.model.detector import Detector
from airfusion_perception.runs.schema import DatasetSource, Inference, Pipeline
from airfusion_perception.simulation.writer import cached_split

NETWORK_SETTINGS = (
    "device",
    "precision",
    "fuse_at",
    "grid",
    "score_threshold",
    "mark_helpers",
    "second_stage",
)
_OF_READING = {"max_agents", *HelperErrors.model_fields}  # the list of frames stays as it is


def dataset_root(source: DatasetSource) -> Path:
    return (
        cached_split(source.simulation)
        if source.simulation
        else Path(source.root or "").expanduser()
    )


def open_dataset(source: DatasetSource) -> Dataset:
    return Dataset(dataset_root(source), source)


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in shipped("checkpoints").glob("*.safetensors")}


def open_checkpoint(name: str | None) -> Detector:
    """A shipped name, a file of ours, or the folder of an OpenCOOD checkpoint."""
    included = shipped_models()
    path = included.get(name or "", Path(name or "").expanduser())
    if not name or not path.exists():
        raise InputError(
            f"checkpoint={name} is no path or shipped model. {nearest(name or '', included)}"
        )
    if (path / "best.safetensors").is_file():
        path = path / "best.safetensors"
    if path.is_dir():
        from airfusion_perception.interop.opencood import load_opencood

        return load_opencood(path)
    return load_checkpoint(path)[0]


def set_up(model: Detector, settings: Pipeline, device: torch.device) -> Detector:
    """Apply the settings that stand in for the checkpoint's own, and move it to the device."""
    if settings.fuse_at and settings.fuse_at != model.config.fuse_at:
        from airfusion_perception.interop.opencood import move_fusion

        move_fusion(model, settings.fuse_at)
    grid = settings.grid.applied_to(model.config.grid)
    threshold = settings.score_threshold or model.config.score_threshold
    model.config = model.config.replace(grid=grid, score_threshold=threshold)
    if settings.mark_helpers is not None:
        model.config = model.config.replace(mark_helpers=settings.mark_helpers)
    if settings.second_stage and not model.second_stage:
        raise InputError("second_stage=true needs a checkpoint that has one, such as wary.")
    if settings.second_stage is False:
        model.config, model.second_stage = model.config.replace(second_stage=False), None
    return model.place(device, uses_bf16(settings.precision, device))


def choose_voxeliser(settings: Inference) -> Voxeliser:
    if settings.voxeliser == "builtin":
        return voxelise
    from airfusion_perception.interop.spconv import SpconvVoxeliser

    return SpconvVoxeliser()


@dataclass(frozen=True)
class Placed:
    """A network on its device, and the checksum by which a resumed run knows its weights."""

    model: Detector
    sha256: str

    @classmethod
    def of(cls, model: Detector, settings: Pipeline) -> "Placed":
        model, digest = set_up(model, settings, choose_device(settings.device)), hashlib.sha256()
        for parameter in model.parameters():
            digest.update(parameter.detach().float().cpu().numpy().tobytes())
        return cls(model, digest.hexdigest())


class Checkpoint:
    """Weights that are loaded once. Every run works on a copy that is set up for it."""

    def __init__(self, name: str | None) -> None:
        self.name, self._network = name or "", open_checkpoint(name)
        self.weights = sum(parameter.numel() for parameter in self._network.parameters())
        self._last: tuple[object, Placed] | None = None

    def for_training(self, settings: Pipeline) -> Placed:
        return Placed.of(copy.deepcopy(self._network), settings)

    def for_inference(self, settings: Pipeline) -> Placed:
        """The copy is kept for the next call with the same device, grid and so on."""
        asked = [getattr(settings, name) for name in NETWORK_SETTINGS]
        if self._last is None or self._last[0] != asked:
            placed = self.for_training(settings)
            placed.model.for_inference()
            self._last = asked, placed
        return self._last[1]


@dataclass(frozen=True)
class Selection:
    """A data set that is open under the settings `source`, or the `chosen` frames of it."""

    dataset: Dataset
    source: DatasetSource
    chosen: Sequence[FrameKey] | None = None

    @property
    def keys(self) -> Sequence[FrameKey]:
        return self.dataset.keys if self.chosen is None else self.chosen

    def read_with(self, source: DatasetSource) -> tuple[Dataset, Sequence[FrameKey]]:
        """These frames under a call's own `dataset.` settings."""
        changes = {name: value for name, value in source if value != getattr(self.source, name)}
        if not changes:
            return self.dataset, self.keys
        choosing = changes.keys() & {"root", "ego", "format", "simulation"}
        if changes.keys() <= _OF_READING or (self._arrays() and not choosing):
            return self.dataset.changed(**changes), self.keys
        if not self._arrays():
            dataset = open_dataset(source)
            if self.chosen is None or (dataset.keys == self.dataset.keys and not choosing):
                return dataset, self.chosen or dataset.keys
        name = min(choosing or changes.keys() - _OF_READING)
        raise InputError(
            f"dataset.{name} would choose other frames than those that are given. "
            "Give it to open_dataset."
        )

    def sha256(self) -> str | None:
        """A checksum of what the settings do not tell: a choice of frames, or their arrays."""
        if self.chosen is None:
            return None
        digest = hashlib.sha256(ascii(list(self.chosen)).encode())
        for frame in self.dataset.frames if isinstance(self.dataset, ArrayDataset) else ():
            for array in (*frame.clouds, *frame.poses, frame.boxes):
                digest.update(b"" if array is None else array.tobytes())
        return digest.hexdigest()

    def _arrays(self) -> bool:
        return isinstance(self.dataset, ArrayDataset)


@dataclass(frozen=True)
class Opened:
    """What a Python caller has opened already. The rest is opened as the settings say."""

    loaded: Checkpoint | None = None
    selection: Selection | None = None

    def checkpoint(self, settings: Pipeline) -> Checkpoint:
        return self.loaded or Checkpoint(settings.checkpoint)

    def frames(self, source: DatasetSource) -> tuple[Dataset, Sequence[FrameKey]]:
        if self.selection:
            return self.selection.read_with(source)
        dataset = open_dataset(source)
        return dataset, dataset.keys


NOTHING_OPENED = Opened()
