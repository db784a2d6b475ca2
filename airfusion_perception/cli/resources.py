"""From settings to the things that they name: the data set, the model, the voxeliser."""

from pathlib import Path

import torch

from airfusion_perception.cli.schema import DatasetSource, Inference, Pipeline
from airfusion_perception.common.devices import uses_bf16
from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.common.files import shipped
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.pillars import Voxeliser, voxelise
from airfusion_perception.model.checkpoint import load_checkpoint
from airfusion_perception.model.detector import Detector
from airfusion_perception.simulation.writer import cached_split


def dataset_root(source: DatasetSource) -> Path:
    return (
        cached_split(source.simulation)
        if source.simulation
        else Path(source.root or "").expanduser()
    )


def open_dataset(source: DatasetSource, remembered_labels: int = 256) -> Dataset:
    return Dataset(dataset_root(source), source, remembered_labels)


def open_checkpoint(name: str | None) -> Detector:
    """A shipped name, a file of ours, or the folder of an OpenCOOD checkpoint."""
    included = {path.stem: path for path in shipped("checkpoints").glob("*.safetensors")}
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
    grid = model.config.grid.parse(
        dict(model.config.grid) | settings.grid.model_dump(exclude_none=True), "grid."
    )
    threshold = settings.score_threshold or model.config.score_threshold
    model.config = model.config.replace(grid=grid, score_threshold=threshold)
    return model.place(device, uses_bf16(settings.precision, device))


def choose_voxeliser(settings: Inference) -> Voxeliser:
    if settings.voxeliser == "builtin":
        return voxelise
    from airfusion_perception.interop.spconv import SpconvVoxeliser

    return SpconvVoxeliser()
