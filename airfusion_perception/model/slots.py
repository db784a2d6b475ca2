"""The table of the detector's parts, and how a user's class takes the place of one."""

from typing import Any

import torch
from torch import nn

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.settings import import_subclass
from airfusion_perception.model.backbones.base import Backbone
from airfusion_perception.model.backbones.dense import DenseBackbone
from airfusion_perception.model.backbones.sparse import SparseBackbone
from airfusion_perception.model.checks import check_tensor, method_name, require_finite
from airfusion_perception.model.config import ModelConfig, is_class_name
from airfusion_perception.model.encoders.base import Encoded, Encoder
from airfusion_perception.model.encoders.code import CodeEncoder
from airfusion_perception.model.encoders.pointwise import VoxelNetEncoder, WideEncoder
from airfusion_perception.model.encoders.sparse_code import SparseCodeEncoder
from airfusion_perception.model.heads.anchor_free import AnchorFreeHead, VotingHead
from airfusion_perception.model.heads.anchors import AnchorHead
from airfusion_perception.model.heads.base import Head
from airfusion_perception.model.receivers import AwareReceiver, LearnedReceiver, PooledReceiver

Parts = dict[str, dict[str, type[nn.Module]]]
PARTS: Parts = {
    "encoder": {
        "code": CodeEncoder,
        "sparse code": SparseCodeEncoder,
        "wide": WideEncoder,
        "voxelnet": VoxelNetEncoder,
    },
    "receiver": {
        "learned": LearnedReceiver,
        "aware": AwareReceiver,
        "pooled": PooledReceiver,
        "none": PooledReceiver,
    },
    "backbone": {"dense": DenseBackbone, "sparse": SparseBackbone},
    "head": {"anchor-free": AnchorFreeHead, "voting": VotingHead, "anchors": AnchorHead},
}
_BASES: dict[str, Any] = {"encoder": Encoder, "backbone": Backbone, "head": Head}


def part_names(config: ModelConfig) -> dict[str, str]:
    """For each slot, the key of its part in `PARTS`, or a user's module.Class."""
    backbone = config.backbone or ("sparse" if config.sparse else "dense")
    head = "anchors" if config.anchors else "voting" if backbone == "sparse" else "anchor-free"
    return {
        "encoder": "sparse code" if config.sparse and config.encoder == "code" else config.encoder,
        "receiver": config.receiver,
        "backbone": backbone,
        "head": config.head or head,
    }


def fill_slot(parts: Parts, slot: str, config: ModelConfig, *sizes: int) -> Any:
    """Build a slot's part as `Class(*sizes, config)`. The output of a user's class gets checked."""
    name = part_names(config)[slot]
    if not is_class_name(name):
        return parts[slot][name](*sizes, config)
    part = import_subclass(_BASES[slot], name, f"model.{slot}")(*sizes, config)
    if slot == "encoder":
        part.register_forward_hook(_CheckEncoder(config.features))
    elif slot == "backbone":
        if not isinstance(getattr(part, "width", None), int):
            raise InputError(f"{name} has to set `width`, the number of channels of its output.")
        part.register_forward_hook(_check_backbone)
    return part


class _CheckEncoder:
    def __init__(self, features: int) -> None:
        self.features = features

    def __call__(self, encoder: Encoder, inputs: Any, output: Any) -> Encoded:
        method, pillars, logits = method_name(encoder, "forward"), len(inputs[0].cell), None
        if encoder.gives_scores:
            if not (isinstance(output, tuple) and len(output) == 2):
                raise InputError(f"With gives_scores, {method} has to return (features, logits).")
            logits = check_tensor(output[1], (pillars,), method, "the logits").float()[:, None]
            output = output[0]
        values = check_tensor(output, (pillars, self.features), method, "the pillars' features")
        require_finite(values.isfinite().all(), method, "features")
        return Encoded(values.float(), logits)


def _check_backbone(backbone: Backbone, inputs: Any, output: torch.Tensor) -> None:
    frames, _, height, width = inputs[0].shape
    shape = frames, backbone.width, height // backbone.stride, width // backbone.stride
    method = method_name(backbone, "forward")
    check_tensor(output, shape, method, "maps of its `width` and `stride`")
    require_finite(output.isfinite().all(), method, "maps")
