"""OpenCOOD's checkpoint folders, loaded as they are. It needs no OpenCOOD code."""

import hashlib
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import cache_home, write_bytes
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.pillars import join_pillars, make_pillars
from airfusion_perception.data.safe_yaml import read_yaml
from airfusion_perception.fusion.statistics import FeatureStatistics
from airfusion_perception.model.checkpoint import build_model
from airfusion_perception.model.config import ModelConfig
from airfusion_perception.model.detector import Detector
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.simulation.writer import cached_split

POOLING = "count_mean"  # docs/opencood.md has the measurement behind this choice
_CALIBRATION = SimulationSettings(series="calibration", scenes=4)
_PLUG_IN = (
    "To use its fusion over the air, put the AirFusion layer into that model: see docs/opencood.md."
)
_RENAMED: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"^module\.": "",
    r"^pillar_vfe\.pfn_layers\.0\.": "encoder.",
    # Each of their stages starts with a padding layer, which ours has no need of.
    r"^backbone\.blocks\.(\d+)\.(\d+)": lambda found: (
        f"backbone.stages.{found[1]}.{int(found[2]) - 1}"
    ),
    r"^backbone\.deblocks\.": "backbone.ups.",
    r"^cls_head\.": "head.scores.",
    r"^reg_head\.": "head.boxes.",
}


def load_opencood(folder: Path) -> Detector:
    """Single-backbone PointPillars, as trained for early or late fusion."""
    config = read_config(folder / "config.yaml")
    path = _weights_file(folder)
    weights = {
        f"statistics.{name}": value for name, value in FeatureStatistics().state_dict().items()
    }
    for name, tensor in _read_weights(path).items():
        for pattern, replacement in _RENAMED.items():
            name = re.sub(pattern, replacement, name)
        weights[name] = tensor
    model = build_model(config, weights, path).eval()
    _calibrate_once(model)
    return model


def read_config(path: Path) -> ModelConfig:
    if not path.exists():
        raise InputError(
            f"{path.parent} has no config.yaml, so it is no OpenCOOD checkpoint folder."
        )
    content, _ = read_yaml(path)
    try:
        architecture = content["model"]["core_method"]
        if architecture != "point_pillar":
            raise InputError(
                f"it describes the architecture '{architecture}'. Only 'point_pillar' (early and "
                f"late fusion) loads as it is. {_PLUG_IN}"
            )
        return _translate(content["model"]["args"], content["preprocess"], content["postprocess"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is no complete OpenCOOD config: {error!r}.") from None


def _translate(
    model: dict[str, Any], preprocess: dict[str, Any], postprocess: dict[str, Any]
) -> ModelConfig:
    encoder, backbone, anchors = (
        model["pillar_vfe"],
        model["base_bev_backbone"],
        postprocess["anchor_args"],
    )
    limits, size = (
        np.array(preprocess["cav_lidar_range"], float),
        np.array(preprocess["args"]["voxel_size"], float),
    )
    strides = np.array(backbone["layer_strides"], int)
    switches = [encoder[name].lower() for name in ("use_norm", "use_absolute_xyz", "with_distance")]
    usual = {
        "pillar_vfe": switches == ["true", "true", "false"] and len(encoder["num_filters"]) == 1,
        "voxel_size": size[0] == size[1] and np.isclose(size[2], limits[5] - limits[2]),
        "upsample_strides": np.array_equal(
            np.array(backbone["upsample_strides"], float), strides.cumprod() / strides[0]
        ),
        "feature_stride": int(anchors.get("feature_stride", 2)) == strides[0],
        "order": postprocess["order"] == "hwl",
    }
    for name, supported in usual.items():
        if not supported:
            raise InputError(
                f"its '{name}' differs from that of OpenCOOD's usual PointPillars. {_PLUG_IN}"
            )
    stages = zip(
        backbone["num_filters"],
        backbone["layer_nums"],
        strides.tolist(),
        backbone["num_upsample_filter"],
        strict=True,
    )
    return ModelConfig.parse(
        {
            "grid": {"range_m": limits.tolist(), "voxel_m": float(size[0])},
            "max_points": preprocess["args"]["max_points_per_voxel"],
            "encoder": "opencood",
            "features": encoder["num_filters"][0],
            "pooling": POOLING,
            "receiver": "none",
            "map_width": encoder["num_filters"][0],
            "stages": [
                dict(zip(("width", "layers", "stride", "up_width"), stage, strict=True))
                for stage in stages
            ],
            "anchors": {"size_m": [anchors[side] for side in "lwh"], "yaws_deg": anchors["r"]},
            "score_threshold": postprocess["target_args"]["score_threshold"],
            "nms_iou": postprocess["nms_thresh"],
        }
    )


def _weights_file(folder: Path) -> Path:
    if (folder / "latest.pth").exists():
        return folder / "latest.pth"
    epochs = {
        int(found[1]): path
        for path in folder.iterdir()
        if (found := re.fullmatch(r"net_epoch(\d+)\.pth", path.name))
    }
    if not epochs:
        raise InputError(f"{folder} has neither latest.pth nor a net_epoch<N>.pth.")
    return epochs[max(epochs)]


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
def _calibrate_once(model: Detector) -> None:
    """mu and sigma from simulated frames of their own, kept in the cache for this encoder."""
    config = model.config
    identity = (
        safetensors.torch.save(model.encoder.state_dict()) + config.model_dump_json().encode()
    )
    path = cache_home() / "statistics" / f"{hashlib.sha256(identity).hexdigest()[:32]}.safetensors"
    try:
        model.statistics.load_state_dict(safetensors.torch.load_file(path))
    except (OSError, RuntimeError, safetensors.SafetensorError):
        dataset = Dataset(cached_split(_CALIBRATION), DatasetSettings())
        frames = filter(None, (dataset.read(key, Seed()).frame for key in dataset.keys))
        pillars = join_pillars(
            [make_pillars(f.agents, config.grid, config.max_points) for f in frames]
        )
        model.statistics.calibrate(model.encode(pillars)[0])
        write_bytes(path, safetensors.torch.save(model.statistics.state_dict()))
