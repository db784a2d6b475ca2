"""Builds a model with the installed `opencood` package, from a config that is only data.

OpenCOOD's own loader evaluates text from the config. Here the config can only choose among the
functions and models that the package already has.
"""

import importlib
import importlib.util
import io
import pkgutil
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn

from airfusion_perception.common.errors import InputError, import_extra, nearest

_NEWER_SOURCE = (
    "Clone OpenCOOD (github.com/DerrickXuNu/OpenCOOD), or the fork that trained this model, and "
    "put its folder on PYTHONPATH."
)
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_USED_SECTIONS = ("model", "preprocess", "postprocess")
_MISSING = object()


def import_opencood(module: str) -> Any:
    """Import `opencood.<module>`, after adapting what the package expects of older libraries."""
    import_extra("opencood", "opencood")
    import matplotlib.cm

    vars(matplotlib.cm).setdefault("get_cmap", matplotlib.colormaps.get_cmap)
    # This Cython module only makes training targets, so it does not have to be compiled.
    overlaps = "opencood.utils.box_overlaps"
    if overlaps not in sys.modules and not importlib.util.find_spec(overlaps):
        sys.modules[overlaps] = ModuleType(overlaps)
        vars(sys.modules[overlaps])["bbox_overlaps"] = None
    try:
        imported = importlib.import_module(f"opencood.{module}")
    except (ImportError, OSError) as error:
        raise InputError(
            f"opencood.{module} cannot be imported ({error}). Install what it needs. OpenCOOD's "
            "own CUDA extensions are built as its installation guide describes."
        ) from error
    sparse = vars(sys.modules.get("opencood.models.sub_modules.sparse_backbone_3d", sys))
    if "spconv" in sparse and not hasattr(sparse["spconv"], "SubMConv3d"):  # written for spconv 1
        sparse["spconv"] = import_extra("spconv.pytorch", "opencood")
    return imported


@contextmanager
def running_opencood(task: str, on_cpu: bool = False) -> Iterator[None]:
    """Run the package's code for `task`, and report its failure as an `InputError`.

    Meanwhile `np.int` exists again, as PIXOR needs. With `on_cpu`, `Tensor.cuda()` does nothing,
    since VoxelNet and V2VAM call it on any device.
    """
    stay = (lambda tensor, *_, **__: tensor) if on_cpu else torch.Tensor.cuda
    try:
        with replaced(np, "int", int), replaced(torch.Tensor, "cuda", stay):
            yield
    except (InputError, MemoryError, torch.OutOfMemoryError):
        raise
    except (Exception, SystemExit) as error:  # the package also calls sys.exit on bad settings
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"OpenCOOD's code in {package_folder()} failed to {task} ({type(error).__name__}: "
            f"{cause}). Check that it is the version or fork that trained this model."
        ) from error


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of a module or class, and restore it afterwards."""
    before = vars(owner).get(name, _MISSING)
    setattr(owner, name, value)
    try:
        yield
    finally:
        delattr(owner, name) if before is _MISSING else setattr(owner, name, before)


def package_folder() -> Path:
    """Where the `opencood` package is. Finding it runs none of its code."""
    spec = importlib.util.find_spec("opencood") if sys.modules.get("opencood", 1) else None
    folders = spec.submodule_search_locations if spec else None
    return Path(next(iter(folders or import_extra("opencood", "opencood").__path__))).resolve()


def complete_config(content: dict[str, Any]) -> dict[str, Any]:
    """A config from the safe YAML reader, with types and with the values that OpenCOOD derives."""
    config = {name: _typed(value, name in _USED_SECTIONS) for name, value in content.items()}
    if (parser := config.get("yaml_parser")) is not None:
        functions = vars(import_opencood("hypes_yaml.yaml_utils"))
        parsers = [name for name in functions if re.fullmatch(r"load_\w*params\w*", name)]
        if parser not in parsers:
            raise InputError(
                f"the installed OpenCOOD has no yaml_parser {str(parser)[:80]!r}. "
                f"{nearest(str(parser), parsers)} {_NEWER_SOURCE}"
            )
        with running_opencood("read the config"):
            config = functions[parser](config)
    _round_anchor_counts(config["postprocess"].get("anchor_args", {}))
    # SECOND and VoxelNet take the batch size of their training from the config.
    arguments = config["model"]["args"]
    arguments |= {name: 1 for name in ("batch_size", "N") if name in arguments}
    return config


def _round_anchor_counts(anchors: dict[str, Any]) -> None:
    """Older parsers truncate 76.8 / 0.4 to 191, and their anchors then do not fit the map."""
    for axis, (count, size) in enumerate((("W", "vw"), ("H", "vh"))):
        if {count, size, "cav_lidar_range"} <= anchors.keys():
            low, high = anchors["cav_lidar_range"][axis::3]
            if np.isclose(voxels := (high - low) / anchors[size], round(voxels)):
                anchors[count] = round(voxels)


def _typed(value: Any, words_only: bool) -> Any:
    """Text as the number or boolean that it spells.

    Some forks pass settings to `eval` or open them as files, so other text has to be a plain word.
    """
    if isinstance(value, dict):
        return {name: _typed(item, words_only) for name, item in value.items()}
    if isinstance(value, list):
        return [_typed(item, words_only) for item in value]
    if not isinstance(value, str):
        return value
    if _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    if words_only and not re.fullmatch(r"[\w+-]*", value, re.ASCII):
        raise InputError(
            f"the value {value[:80]!r} is neither a number nor a plain word, so it is not passed "
            "to OpenCOOD's code. Remove it."
        )
    return _BOOLEANS.get(value.lower(), value)


def build_network(config: dict[str, Any]) -> nn.Module:
    """The package's model that the config names, with fresh weights."""
    name = str(config["model"]["core_method"])
    modules = pkgutil.iter_modules(import_opencood("models").__path__)
    if name not in (module.name for module in modules if not module.ispkg):
        raise InputError(
            f"the OpenCOOD in {package_folder()} has no model '{name}'. {_NEWER_SOURCE}"
        )
    for class_name, kind in vars(import_opencood(f"models.{name}")).items():
        named = class_name.lower() == name.replace("_", "").lower()
        if named and isinstance(kind, type) and issubclass(kind, nn.Module):
            with (
                running_opencood(f"build '{name}'"),
                redirect_stdout(io.StringIO()),
                torch.random.fork_rng(devices=[]),
            ):
                return kind(config["model"]["args"])
    raise InputError(f"opencood.models.{name} has no nn.Module that is named like the file.")


def load_state(network: nn.Module, weights: dict[str, torch.Tensor], path: Path) -> list[str]:
    """Give `network` all its weights from the file `path`. Returns the names that it does not use.

    OpenCOOD itself leaves a missing weight at its random value. Here that is an error.
    """
    wanted, given = network.state_dict(), {n.removeprefix("module."): t for n, t in weights.items()}
    for name, own in wanted.items():
        tensor = given.get(name, own if name.endswith("num_batches_tracked") else None)
        if tensor is None:
            raise InputError(f"{path} lacks the weight '{name}' of the model in its config.yaml.")
        if tensor.ndim == 5 and tensor.shape != own.shape:
            tensor = tensor.movedim(-1, 0)  # spconv 1 has the output channels last, spconv 2 first
        if tensor.shape != own.shape:
            raise InputError(
                f"{path}: the weight '{name}' has the shape {list(given[name].shape)}, but the "
                f"model in its config.yaml needs {list(own.shape)}."
            )
        if not tensor.isfinite().all():
            raise InputError(f"{path}: the weight '{name}' holds NaN or infinity.")
        given[name] = tensor
    network.load_state_dict({name: given[name] for name in wanted})
    return [name for name in given if name not in wanted]
