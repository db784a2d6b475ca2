"""OpenCOOD's preprocessing and box decoding, applied to this project's agents."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.frames import FRAME_PERIOD_MS, Agent
from airfusion_perception.geometry.boxes import upright_boxes
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.interop.opencood.backend.package import (
    import_opencood,
    replaced,
    running_opencood,
)

Batch = dict[str, Any]  # a model's input or output
NO_BOXES = Detections(np.empty((0, 7)), np.empty(0))
_UNLIMITED_M = [-1e6] * 3 + [1e6] * 3
_FLAT_BOX_Z_M = (-1.78, -0.22)  # PIXOR predicts no heights, so its boxes get those of the anchors
_CLASS_LOGITS = ("psm", "cls", "cls_preds")


class Processing:
    """All that surrounds the network in OpenCOOD's inference.

    Attributes:
        rows_along_x: Whether the rows of the maps run along x, as PIXOR's do, and not along y.
    """

    def __init__(
        self, config: dict[str, Any], score_threshold: float, device: torch.device
    ) -> None:
        config, self._device = copy.deepcopy(config), device
        config["postprocess"]["target_args"]["score_threshold"] = score_threshold
        self._datasets = import_opencood("data_utils.datasets")
        pre, post = (import_opencood(f"data_utils.{part}_processor") for part in ("pre", "post"))
        with running_opencood("set up the preprocessing and the box decoding"):
            self._pre = pre.build_preprocessor(config["preprocess"], False)
            self._post = post.build_postprocessor(config["postprocess"], False)
            anchors = self._post.generate_anchor_box()
        self._anchors = None if anchors is None else torch.as_tensor(anchors, device=device)
        self._slots = int(config["model"]["args"].get("max_cav", 1))
        self.rows_along_x = config["preprocess"]["core_method"] == "BevPreprocessor"

    def preprocess(self, cloud: NDArray) -> Batch:
        """One agent's points [P, 4], which lie within the model's range, as voxels or an image."""
        with running_opencood("preprocess a cloud"):
            return dict(self._pre.preprocess(np.ascontiguousarray(cloud)))

    def batch(self, inputs: Sequence[Batch], agents: Sequence[Agent], poses: NDArray) -> Batch:
        """The network's input for one frame.

        Args:
            inputs: Each agent's preprocessed cloud.
            agents: Those agents. The first is the one that detects.
            poses: [K, 4, 4], from the coordinates of each of these clouds to the ego's.
        """
        count, slots = len(inputs), max(len(inputs), self._slots)
        pairwise = np.tile(np.eye(4), (slots, slots, 1, 1))
        pairwise[:count, :count] = np.linalg.inv(poses)[None] @ poses[:, None]
        # V2X-ViT's prior: the speed, which it does not read, the delay in frames, and the type
        prior = np.zeros((slots, 3), np.float32)
        prior[1:count, 1] = [max(round(a.age_ms / FRAME_PERIOD_MS), 0) for a in agents[1:]]
        prior[:count, 2] = [agent.roadside for agent in agents]
        arrays = {
            "record_len": np.array([count]),
            "pairwise_t_matrix": pairwise[None],
            "prior_encoding": prior[None],
            "spatial_correction_matrix": np.tile(np.eye(4), (1, slots, 1, 1)),
        }
        with running_opencood("collate the clouds"):
            lidar = self._pre.collate_batch(list(inputs))
        return {name: torch.as_tensor(a, device=self._device) for name, a in arrays.items()} | {
            "processed_lidar": {name: tensor.to(self._device) for name, tensor in lidar.items()}
        }

    def decode(self, outputs: Sequence[Batch], poses: Sequence[NDArray]) -> Detections:
        """The boxes of one or more outputs after a joint NMS. `poses` move them to the ego."""
        names = ["ego", *map(str, range(1, len(outputs)))]
        frames = [
            {
                "anchor_box": self._anchors,
                "transformation_matrix": torch.tensor(pose, device=self._device).float(),
            }
            for pose in poses
        ]
        # The package would drop boxes outside OPV2V's range. The data set's range applies later.
        with running_opencood("decode boxes"), replaced(self._datasets, "GT_RANGE", _UNLIMITED_M):
            corners, scores = self._post.post_process(
                dict(zip(names, frames, strict=False)), dict(zip(names, outputs, strict=False))
            )
        if corners is None or not len(corners):
            return NO_BOXES
        return Detections(_boxes(corners.double().cpu().numpy()), scores.double().cpu().numpy())


def class_scores(output: Batch) -> torch.Tensor:
    """The highest class score in each cell of a network's output, [H, W]."""
    for name in _CLASS_LOGITS:
        if name in output:
            return torch.as_tensor(output[name][0]).amax(dim=0).float().sigmoid()
    raise InputError(f"The model's output has no class scores under any of {_CLASS_LOGITS}.")


def _boxes(corners: NDArray) -> NDArray:
    """Boxes [N, 7] from OpenCOOD's corners, [N, 8, 3] or [N, 4, 2].

    Corner 0 is at the front. The edges from it to 3, 1 and 4 are the length, width and height.
    """
    if corners.shape[1] == 4:
        heights = np.broadcast_to(np.repeat(_FLAT_BOX_Z_M, 4), (len(corners), 8))
        corners = np.dstack([np.tile(corners[..., :2], (1, 2, 1)), heights])
    edges = (corners[:, [3, 1, 4]] - corners[:, :1]) * [[-1], [1], [1]]
    poses = np.concatenate([edges, corners.mean(axis=1, keepdims=True)], axis=1).swapaxes(1, 2)
    return upright_boxes(poses, np.ones(3))
