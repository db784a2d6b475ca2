"""OpenCOOD's F-Cooper with its fusion done over the air. It needs the `opencood` extra."""

from typing import Any

import torch
from opencood.models.point_pillar_fcooper import PointPillarFCooper

from airfusion_perception import AirFusion


def fuse_over_the_air(
    model: PointPillarFCooper, typical_batch: dict[str, Any] | None = None, power_dbm: float = 20.0
) -> None:
    """Replace the model's fusion module. Load its weights first: the layer adds buffers.

    With a `typical_batch` the layer measures the features' mean, which then need not be sent.
    """
    layer = AirFusion(power_dbm=power_dbm, scheme="greedy", pooling="max", threshold=0.1)
    if typical_batch is not None:
        model.fusion_net.register_forward_pre_hook(lambda _, inputs: layer.calibrate(inputs[0]))
        with torch.no_grad():
            model(typical_batch)

    def add_scores(_: object, inputs: Any, named: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Each helper sends the cells in which the model's own class head sees a vehicle."""
        return inputs, named | {"scores": model.cls_head(inputs[0]).sigmoid().amax(dim=1)}

    layer.register_forward_pre_hook(add_scores, with_kwargs=True)
    model.fusion_net = layer.to(model.cls_head.weight.device)
