"""Checkpoints: one safetensors file with the weights, a format number and the model's config."""

import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import check_format, write_bytes
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.detector import Detector

FORMAT = 1
_KEY = "airfusion"
_TRAINING = "training."  # the prefix of the tensors that only a resumed run needs


def save_checkpoint(
    path: Path,
    model: Detector,
    notes: dict[str, Any],
    training: dict[str, torch.Tensor] | None = None,
) -> None:
    tensors = model.state_dict() | {_TRAINING + name: t for name, t in (training or {}).items()}
    header = {"format": FORMAT, "model": model.config.plain(), "notes": notes}
    packed = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    write_bytes(path, safetensors.torch.save(packed, {_KEY: json.dumps(header, allow_nan=False)}))


def load_checkpoint(path: Path) -> tuple[Detector, dict[str, Any], dict[str, torch.Tensor]]:
    """The model, and the notes and training tensors that were saved with it."""
    try:
        with safetensors.safe_open(path, "pt") as stored:
            text = (stored.metadata() or {}).get(_KEY)
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        header = json.loads(text) if text else None
    except (safetensors.SafetensorError, OSError, ValueError) as error:
        raise InputError(
            f"The checkpoint {path} is cut short or is no safetensors file ({error}). Copy it "
            "again. For an OpenCOOD model, give the folder that holds its config.yaml."
        ) from None
    if not isinstance(header, dict):
        raise InputError(
            f"The checkpoint {path} was not written by AirFusion. Use one from `airfusion train`."
        )
    check_format(path, header.get("format"), FORMAT)
    try:
        config = ModelConfig.parse(header.get("model"), "model.")
    except InputError as error:
        raise InputError(f"The checkpoint {path} has a broken config. {error}") from None
    training = {
        n.removeprefix(_TRAINING): tensors.pop(n) for n in list(tensors) if n.startswith(_TRAINING)
    }
    return build_model(config, tensors, path), header.get("notes", {}), training


def build_model(config: ModelConfig, weights: dict[str, torch.Tensor], source: Path) -> Detector:
    """A model in which every weight has found its place."""
    with torch.device("meta"):  # a file's config takes no memory before its weights back it up
        places = {name: tensor.shape for name, tensor in Detector(config).state_dict().items()}
    problems = [f"'{name}' is missing" for name in places if name not in weights]
    for name, tensor in weights.items():
        if name not in places:
            problems.append(f"'{name}' has no place")
        elif tensor.shape != places[name]:
            problems.append(f"'{name}' is {list(tensor.shape)} and not {list(places[name])}")
        elif not tensor.isfinite().all():
            problems.append(f"'{name}' is not finite")
    if problems:
        more = f", and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise InputError(
            f"The weights in {source} do not fit its config: {', '.join(problems[:3])}{more}."
        )
    model = Detector(config)
    model.load_state_dict(weights)
    return model


def take_over(model: Detector, trained: Detector, name: str) -> None:
    """Give `model` all the weights of `trained`. Layers that only `model` has stay as they are."""
    weights = model.state_dict() | trained.state_dict()
    model.load_state_dict(build_model(model.config, weights, Path(name)).state_dict())
