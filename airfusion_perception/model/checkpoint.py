"""Checkpoints: one safetensors file with the weights, the model's settings and a checksum.

A checkpoint is data. It names the classes of a user's network, and reading it imports none.
"""

import hashlib
import json
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import check_format, shipped, write_bytes
from airfusion_perception.compat.checkpoint import current_weight_name
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.config import ModelConfig, PluginConfig

FORMAT = 2
Weights = dict[str, torch.Tensor]
M = TypeVar("M", bound=CooperativeModel)
_KEY = "airfusion"
_TRAINING = "training."  # the prefix of the tensors that only a resumed run needs
_SUSPECT_ZEROS = bytes(4096)  # a block of a file system
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stored:
    """The content of a checkpoint."""

    config: ModelConfig | PluginConfig
    weights: Weights
    notes: dict[str, Any]
    training: Weights  # the optimiser's state


def save_checkpoint(
    path: Path, model: CooperativeModel, notes: dict[str, Any], training: Weights | None = None
) -> None:
    tensors = model.state_dict() | {_TRAINING + name: t for name, t in (training or {}).items()}
    # Copies, since safetensors refuses tensors that share memory, as tied weights do
    packed = {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}
    header = {"format": FORMAT, "model": model.config.plain(), "notes": notes}
    header["sha256"] = _checksum(json.loads(json.dumps(header)), packed)
    write_bytes(path, safetensors.torch.save(packed, {_KEY: json.dumps(header, allow_nan=False)}))


def read_checkpoint(path: Path) -> Stored:
    """Read and verify a checkpoint of any release."""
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
    _verify(path, header, tensors)
    values = header.get("model")
    kind = PluginConfig if isinstance(values, dict) and "network" in values else ModelConfig
    try:
        config = kind.parse(values, "model.")
    except InputError as error:
        raise InputError(f"The checkpoint {path} has a broken config. {error}") from None
    training = {
        n.removeprefix(_TRAINING): tensors.pop(n) for n in list(tensors) if n.startswith(_TRAINING)
    }
    if header["format"] == 1:
        tensors = {current_weight_name(name): tensor for name, tensor in tensors.items()}
    return Stored(config, tensors, header.get("notes", {}), training)


def build_with_weights(build: Callable[[], M], weights: Weights, source: Path) -> M:
    """A built-in model with these weights, in eval mode. It takes no memory unless they fit."""
    with torch.device("meta"):
        _check_fit(build(), weights, source)
    model = build()
    model.load_state_dict(weights)
    return model.eval()


def load_weights(model: M, weights: Weights, source: Path) -> M:
    """Load `weights` and switch to eval mode, or name the weights that do not fit."""
    _check_fit(model, weights, source)
    model.load_state_dict(weights)
    return model.eval()


def _check_fit(model: CooperativeModel, weights: Weights, source: Path) -> None:
    shapes = {name: tensor.shape for name, tensor in model.state_dict().items()}
    parameters = dict(model.named_parameters())
    problems = [f"'{name}' is missing" for name in shapes if name not in weights]
    for name, tensor in weights.items():
        if name not in shapes:
            problems.append(f"'{name}' has no place")
        elif tensor.shape != shapes[name]:
            problems.append(f"'{name}' is {list(tensor.shape)} and not {list(shapes[name])}")
        elif (~tensor.isfinite() if name in parameters else tensor.isnan()).any():
            problems.append(f"'{name}' is not finite")
    if problems:
        more = f", and {len(problems) - 3} more" if len(problems) > 3 else ""
        raise InputError(
            f"The weights in {source} do not fit the model: {', '.join(problems[:3])}{more}."
        )


def _bytes(tensor: torch.Tensor) -> bytes:
    return tensor.flatten().view(torch.uint8).numpy().tobytes()


def _checksum(header: dict[str, Any], tensors: Weights) -> str:
    content = {name: value for name, value in header.items() if name != "sha256"}
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(name.encode() + _bytes(tensors[name]))
    return digest.hexdigest()


def _verify(path: Path, header: dict[str, Any], tensors: Weights) -> None:
    """Format 1 has no checksum, but a copy of a shipped file is recognised by its header."""
    if header["format"] > 1:
        intact = header.get("sha256") == _checksum(header, tensors)
    elif expected := _shipped_checksums().get(_raw_header(path)):
        intact = hashlib.sha256(path.read_bytes()).hexdigest() == expected
    else:
        return _warn_of_zeroed_bytes(path, tensors)
    if not intact:
        raise InputError(
            f"The checkpoint {path} is damaged: its content does not match its checksum. "
            "Copy or download it again."
        )
    return None


def _warn_of_zeroed_bytes(path: Path, tensors: Weights) -> None:
    """For files without a checksum. An interrupted copy can leave whole blocks of zeros."""
    for name, tensor in tensors.items():
        if not name.startswith(_TRAINING) and tensor.any() and _SUSPECT_ZEROS in _bytes(tensor):
            log.warning(
                "The checkpoint %s may be damaged: '%s' holds a long run of zero bytes, and the "
                "file has no checksum. Compare it with the original.",
                path,
                name,
            )
            return


def _raw_header(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(min(int.from_bytes(stream.read(8), "little"), 2**24))


@cache
def _shipped_checksums() -> dict[bytes, str]:
    folder = shipped("checkpoints")
    listed = (line.split() for line in (folder / "SHA256SUMS").read_text().splitlines())
    return {_raw_header(folder / name): sha for sha, name in listed if (folder / name).is_file()}
