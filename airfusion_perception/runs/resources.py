"""Opens the data set and the voxeliser that the settings name."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.arrays import ArrayDataset
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.pillars import Voxeliser, voxelise
from airfusion_perception.runs.models import Checkpoint, Placed
from airfusion_perception.runs.schema import DatasetSource, Inference, Pipeline
from airfusion_perception.simulation.writer import cached_split

_READING_SETTINGS = {
    "max_agents",
    *HelperErrors.model_fields,
}  # these do not change which frames exist


def dataset_root(source: DatasetSource) -> Path:
    return (
        cached_split(source.simulation)
        if source.simulation
        else Path(source.root or "").expanduser()
    )


def open_dataset(source: DatasetSource) -> Dataset:
    return Dataset(dataset_root(source), source)


def choose_voxeliser(settings: Inference) -> Voxeliser:
    if settings.voxeliser == "builtin":
        return voxelise
    from airfusion_perception.interop.spconv import SpconvVoxeliser

    return SpconvVoxeliser()


@dataclass(frozen=True)
class Selection:
    """A data set that was opened with the settings `source`, or the `chosen` frames of it."""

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
        if changes.keys() <= _READING_SETTINGS or (self._arrays() and not choosing):
            return self.dataset.changed(**changes), self.keys
        if not self._arrays():
            dataset = open_dataset(source)
            if self.chosen is None or (dataset.keys == self.dataset.keys and not choosing):
                return dataset, self.chosen or dataset.keys
        name = min(choosing or changes.keys() - _READING_SETTINGS)
        raise InputError(
            f"dataset.{name} would choose other frames than those that are given. "
            "Give it to open_dataset."
        )

    def sha256(self) -> str | None:
        """A checksum of what the settings do not record: the chosen frames, or their arrays."""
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
        return self.loaded or Checkpoint.open(settings)

    def for_inference(self, settings: Pipeline) -> Placed:
        """The model, calibrated and on its device."""
        return self.checkpoint(settings).for_inference(
            settings, partial(self.frames, settings.dataset)
        )

    def frames(self, source: DatasetSource) -> tuple[Dataset, Sequence[FrameKey]]:
        if self.selection:
            return self.selection.read_with(source)
        dataset = open_dataset(source)
        return dataset, dataset.keys


NOTHING_OPENED = Opened()
