"""OpenCOOD's F-Cooper with its fusion done over the air. It needs the `opencood` extra."""

from typing import Any

import torch
from opencood.models.point_pillar_fcooper import PointPillarFCooper

from airfusion_perception import AirFusion

THRESHOLD = 0.1  # a helper sends the cells in which the model's own class score reaches this


def fuse_over_the_air(
    model: PointPillarFCooper, typical_batch: dict[str, Any] | None = None, power_dbm: float = 20.0
) -> None:
    """Replace the model's fusion module. Load its weights first: the layer adds buffers.

    With a `typical_batch` the layer measures the features' mean, which then need not be sent.
    """
    layer = AirFusion(power_dbm=power_dbm, scheme="greedy", pooling="max", threshold=THRESHOLD)

    def scores(maps: torch.Tensor) -> torch.Tensor:
        return model.cls_head(maps).sigmoid().amax(dim=1, keepdim=True)

    if typical_batch is not None:
        model.fusion_net.register_forward_pre_hook(
            lambda _, inputs: layer.calibrate(inputs[0] * (scores(inputs[0]) >= THRESHOLD))
        )
        with torch.no_grad():
            model(typical_batch)
    layer.register_forward_pre_hook(
        lambda _, inputs, named: (inputs, named | {"scores": scores(inputs[0])}), with_kwargs=True
    )
    model.fusion_net = layer.to(model.cls_head.weight.device)
