"""OpenCOOD's F-Cooper with its fusion done over the air. It needs the `opencood` extra."""

from typing import Any

import torch
from opencood.models.point_pillar_fcooper import PointPillarFCooper

from airfusion_perception import AirFusion


def fuse_over_the_air(
    model: PointPillarFCooper, typical_batch: dict[str, Any], power_dbm: float = 20.0
) -> None:
    """Replace the model's fusion module. Load its weights first: the layer adds buffers."""
    layer = AirFusion(power_dbm=power_dbm, scheme="greedy", pooling="max")
    # One batch through the old module shows the layer how large the features are.
    model.fusion_net.register_forward_pre_hook(lambda _, inputs: layer.calibrate(inputs[0]))
    with torch.no_grad():
        model(typical_batch)
    model.fusion_net = layer.to(model.cls_head.weight.device)
