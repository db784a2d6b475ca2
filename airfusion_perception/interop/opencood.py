"""The checkpoint folders of OpenCOOD and its kin, loaded without any of their code."""

import hashlib
import pickle
import re
from pathlib import Path

import safetensors.torch
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import cache_home, write_bytes
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.interop.opencood_config import translate
from airfusion_perception.model.checkpoint import build_model
from airfusion_perception.model.config import FuseAt, ModelConfig
from airfusion_perception.model.detector import Detector
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.simulation.writer import cached_split

_CALIBRATION = SimulationSettings(series="calibration", scenes=4)
_CALIBRATION_CELLS = 100  # of each frame's best cells: about as many as its helpers send
# In the order in which the trainers themselves look for them
_WEIGHT_FILES = (r"net_epoch_bestval_at(\d+)\.pth", r"latest()\.pth", r"net_epoch(\d+)\.pth")


def load_opencood(folder: Path, fuse_at: FuseAt = "pillars") -> Detector:
    """A PointPillars that was trained for early, late or max fusion."""
    translation, path = translate(folder / "config.yaml"), _weights_file(folder)
    weights = {
        f"statistics.{name}": value for name, value in FeatureStatistics().state_dict().items()
    }
    for name, tensor in _read_weights(path).items():
        if ours := translation.rename(name):
            weights[ours] = tensor
    return move_fusion(build_model(translation.config, weights, path), fuse_at)


def read_config(path: Path) -> ModelConfig:
    return translate(path).config


def _weights_file(folder: Path) -> Path:
    for pattern in _WEIGHT_FILES:
        epochs = {
            int(found[1] or 0): path
            for path in folder.iterdir()
            if (found := re.fullmatch(pattern, path.name))
        }
        if epochs:
            return epochs[max(epochs)]
    raise InputError(
        f"{folder} has no weights: no net_epoch_bestval_at<N>.pth, latest.pth or net_epoch<N>.pth."
    )


def _read_weights(path: Path) -> dict[str, torch.Tensor]:
    try:
        weights = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(
            f"{path} holds more than tensors, and loading it could run code. "
            "Save the state dict alone."
        ) from None
    except Exception as error:  # a torn file fails anywhere in torch's reader, with any type
        raise InputError(
            f"{path} is cut short or is no PyTorch file ({type(error).__name__}). Copy it again."
        ) from None
    if not (
        isinstance(weights, dict)
        and all(isinstance(n, str) and torch.is_tensor(t) for n, t in weights.items())
    ):
        raise InputError(f"{path} is not a state dict. Save model.state_dict() alone.")
    return weights


@torch.no_grad()
def move_fusion(model: Detector, fuse_at: FuseAt) -> Detector:
    """Put the link at `fuse_at`, with mu and sigma of the features there.

    They are measured on simulated frames of their own, and kept in the cache for these weights.
    """
    config = model.config = model.eval().config.replace(fuse_at=fuse_at)
    weights = {name: t.contiguous() for name, t in model.before_link().state_dict().items()}
    identity = safetensors.torch.save(weights) + config.model_dump_json().encode()
    path = cache_home() / "statistics" / f"{hashlib.sha256(identity).hexdigest()[:32]}.safetensors"
    try:
        model.statistics.load_state_dict(safetensors.torch.load_file(path))
    except (OSError, RuntimeError, safetensors.SafetensorError):
        model.statistics.calibrate(_typical_features(model))
        write_bytes(path, safetensors.torch.save(model.statistics.state_dict()))
    return model


def _typical_features(model: Detector) -> torch.Tensor:
    config, dataset = model.config, Dataset(cached_split(_CALIBRATION), DatasetSettings())
    rows = []
    for frame in filter(None, (dataset.read(key, Seed()).frame for key in dataset.keys)):
        agents = frame.agents[:1] if model.scores_voxels else frame.agents  # a backbone is slow
        voxels = model.voxels(make_pillars(agents, config.grid, config.max_points))
        best = slice(None) if voxels.score is None else voxels.score.argsort()[-_CALIBRATION_CELLS:]
        rows.append(voxels.values[best])
    return torch.cat(rows)
