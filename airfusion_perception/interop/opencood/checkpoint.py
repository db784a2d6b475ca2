"""The checkpoint folders of OpenCOOD and related projects, loaded without any of their code."""

import pickle
import re
import zipfile
from pathlib import Path

import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.interop.opencood.config import translate
from airfusion_perception.interop.opencood.network import OpencoodDetector
from airfusion_perception.model.checkpoint import build_with_weights
from airfusion_perception.model.config import ModelConfig

# In the order in which the trainers themselves look for them
_WEIGHT_FILES = (r"net_epoch_bestval_at(\d+)\.pth", r"latest()\.pth", r"net_epoch(\d+)\.pth")


def load_opencood(folder: Path) -> OpencoodDetector:
    """A PointPillars that was trained for early, late or max fusion. It is not calibrated yet."""
    translation, path = translate(folder / "config.yaml"), weights_file(folder)
    weights = {
        f"statistics.{name}": value for name, value in FeatureStatistics().state_dict().items()
    }
    for name, tensor in read_weights(path).items():
        if ours := translation.rename(name):
            weights[ours] = tensor
    model = build_with_weights(lambda: OpencoodDetector(translation.config), weights, path)
    model.calibrated = False
    return model


def read_config(path: Path) -> ModelConfig:
    return translate(path).config


def weights_file(folder: Path) -> Path:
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


def read_weights(path: Path) -> dict[str, torch.Tensor]:
    """The state dict in a .pth file. Loading it runs no code."""
    try:
        _verify_archive(path)
        weights = torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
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


def _verify_archive(path: Path) -> None:
    """A .pth file is a zip archive with a CRC for each tensor, which torch does not check."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            has_checksums = any(member.CRC for member in archive.infolist())
            if has_checksums and archive.testzip():
                raise InputError(
                    f"{path} is damaged: its content does not match its checksum. Copy it again."
                )
