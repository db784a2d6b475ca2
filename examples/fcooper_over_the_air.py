"""OpenCOOD's F-Cooper with its fusion done over the air. It needs the `opencood` extra."""

from pathlib import Path
from typing import Any

from opencood.hypes_yaml import yaml_utils
from opencood.models.point_pillar_fcooper import PointPillarFCooper

from airfusion_perception import AirFusion


def fcooper_over_the_air(arguments: dict[str, Any], power_dbm: float = 20.0) -> PointPillarFCooper:
    model = PointPillarFCooper(arguments)
    # Load trained weights before this line: the layer adds its own buffers to the state dict.
    model.fusion_net = AirFusion(power_dbm=power_dbm, scheme="greedy", pooling="max")
    return model


if __name__ == "__main__":
    path = Path(yaml_utils.__file__).with_name("point_pillar_fcooper.yaml")
    print(fcooper_over_the_air(yaml_utils.load_yaml(str(path))["model"]["args"]).fusion_net)
