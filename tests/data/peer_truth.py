"""Prints the true boxes of each frame of a split, from the OpenCOOD fork that is on the path."""

import contextlib
import json
import sys
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import torch

# Cameras, viewers, voxels and training targets play no part in the ground truth.
_UNUSED = ("cv2", "open3d", "cumm", "spconv", "spconv.utils", "sklearn")
for unused in (*_UNUSED, "opencood.utils.box_overlaps", "opencood.visualization"):
    sys.modules[unused] = MagicMock()


def main(split, mode):
    import opencood
    from opencood.data_utils import datasets
    from opencood.hypes_yaml.yaml_utils import load_yaml
    from opencood.utils import box_utils, pcd_utils

    params = load_yaml(str(Path(opencood.__file__).parent / "hypes_yaml/point_pillar_fcooper.yaml"))
    params |= {"validate_dir": split, "dataset_mode": mode}
    params["preprocess"]["core_method"] = "BasePreprocessor"
    params["postprocess"]["max_num"] = 1000
    params["train_params"]["max_cav"] = 5
    params.pop("wild_setting", None)
    pcd_utils.pcd_to_np = lambda _: np.random.default_rng(0).normal(0, [30, 30, 1, 0], (999, 4))
    data = datasets.IntermediateFusionDataset(params, visualize=False, train=False)
    data.pre_processor, data.post_processor.generate_label = MagicMock(), MagicMock()
    for index in range(len(data)):
        ego = data[index]["ego"]
        ego |= {name: torch.tensor(ego[name]) for name in ("object_bbx_center", "object_bbx_mask")}
        corners = data.post_processor.generate_gt_bbx(
            {"ego": ego | {"transformation_matrix": torch.eye(4)}}
        )
        if isinstance(corners, tuple):  # with classes, of which "vehicle" is the first
            corners = corners[0][corners[1] == 1]
        yield box_utils.corner_to_center(corners.numpy(), "lwh").tolist()


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        boxes = list(main(*sys.argv[1:]))
    print(json.dumps(boxes))
