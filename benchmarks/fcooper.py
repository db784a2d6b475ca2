"""A trained F-Cooper in OpenCOOD's own code, beside the same weights here.

Run: python -m benchmarks.fcooper speed CHECKPOINT_FOLDER SCENARIO_FOLDER
     python -m benchmarks.fcooper accuracy CHECKPOINT_FOLDER SPLIT_FOLDER
"""

import copy
import gc
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from airfusion_perception.evaluation.metrics.ap import average_precision, match
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.overlap import iou_matrix
from benchmarks import opencood_peer as peer
from benchmarks.frames import pipeline, repeat_scene, seconds_a_frame


def their_model(folder: Path, split: Path) -> tuple[Any, Any]:
    """OpenCOOD's F-Cooper with the folder's weights, and its data set."""
    config = peer.peer_config("fcooper", split)
    model = peer.peer_model(config)
    model.load_state_dict(torch.load(folder / "latest.pth", "cpu", weights_only=True))
    return model, peer.peer_dataset(config)


def speed(folder: Path, scene: Path) -> None:
    """From file to boxes, with no cache. Ours includes the whole link at 20 dBm."""
    with tempfile.TemporaryDirectory() as scratch:
        few, many = (repeat_scene(scene, n, Path(scratch, str(n))) for n in (1, 8))
        model, dataset = their_model(folder, few)

        def theirs() -> Iterator[object]:
            for batch in peer.peer_batches(dataset):
                yield dataset.post_process(batch, {"ego": model(batch["ego"])})

        runs: dict[str, Any] = {"OpenCOOD": theirs}
        for words in ("fuse_at=pillars", "fuse_at=pillars precision=fp32", "fuse_at=features"):
            runs[words] = pipeline(many, f"checkpoint={folder}", *words.split())
        gc.freeze()  # as the commands do
        seconds = seconds_a_frame(list(runs.values()))
    for name, time in zip(runs, seconds, strict=True):
        print(f"{name:<32}{1e3 * time:8.1f} ms {seconds[0] / time:5.1f} x OpenCOOD")


def accuracy(folder: Path, split: Path) -> None:
    """AP@0.7 of OpenCOOD and of the example, and how far our boxes are from OpenCOOD's."""
    from examples.fcooper_over_the_air import fuse_over_the_air

    model, dataset = their_model(folder, split)
    example = copy.deepcopy(model)
    fuse_over_the_air(example)
    maps: list[Any] = []  # both share one pass through the backbone
    model.fusion_net.register_forward_pre_hook(lambda _, inputs: maps.append(inputs))
    words = f"checkpoint={folder}", "fuse_at=features", "scheme=perfect", "precision=fp32"
    found: dict[str, list[Any]] = {"OpenCOOD": [], "the example at 20 dBm": [], "ours": []}
    apart_m, truths = [], 0
    for batch, result in zip(peer.peer_batches(dataset), pipeline(split, *words)(), strict=True):
        exact = model(batch["ego"])
        fused = example.fusion_net(*maps.pop())
        outputs = exact, {"psm": model.cls_head(fused), "rm": model.reg_head(fused)}
        frame = [_detections(*dataset.post_process(batch, {"ego": o})[:2]) for o in outputs]
        frame.append(result.perception.detections)
        for rows, detections in zip(found.values(), frame, strict=True):
            rows.append(
                (detections.scores, match(iou_matrix(detections.boxes, result.truth), 0.7) >= 0)
            )
        apart_m += cdist(frame[0].boxes[:, :3], frame[2].boxes[:, :3]).min(axis=1).tolist()
        truths += len(result.truth)
    for name, rows in found.items():
        scores, hits = map(np.concatenate, zip(*rows, strict=True))
        ap = average_precision(hits[np.argsort(-scores, kind="stable")], truths)
        print(f"{name:<24}AP@0.7 {ap:.3f}, {len(scores)} boxes")
    print(
        f"Of OpenCOOD's boxes, {np.mean(np.less(apart_m, 0.05)):.1%} have one of ours within 5 cm"
    )


def _detections(corners: torch.Tensor, scores: torch.Tensor) -> Detections:
    boxes = peer.opencood("utils.box_utils").corner_to_center(corners.numpy(), order="lwh")
    return Detections(boxes.astype(float), scores.numpy().astype(float))


if __name__ == "__main__":
    with torch.no_grad():
        {"speed": speed, "accuracy": accuracy}[sys.argv[1]](*map(Path, sys.argv[2:]))
