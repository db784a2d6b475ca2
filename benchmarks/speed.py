"""From file to boxes beside OpenCOOD, with no cache, and what the other channels add.

Run: python -m benchmarks.speed SCENARIO_FOLDER
"""

import gc
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from benchmarks import opencood_peer as peer
from benchmarks.frames import given_folder, pipeline, repeat_scene, seconds_a_frame


def their_pipeline(name: str, split: Path, folder: Path) -> Callable[[], Iterator[object]]:
    """It has random weights, with scores shifted so that its NMS has a trained model's work."""
    config = peer.peer_config(name, split)
    model, dataset = peer.peer_model(config), peer.peer_dataset(config)
    peer.keep_best_anchors(model, next(peer.peer_batches(dataset)), 200)
    peer.save_folder(config, model, folder)
    return lambda: (
        dataset.post_process(b, {"ego": model(b["ego"])}) for b in peer.peer_batches(dataset)
    )


def main(scene: Path, scratch: Path) -> None:
    few, many = repeat_scene(scene, 2, scratch / "few"), repeat_scene(scene, 30, scratch / "many")
    weights = f"checkpoint={scratch / 'early'}"
    runs = {
        "OpenCOOD F-Cooper": their_pipeline("fcooper", few, scratch / "fcooper"),
        "OpenCOOD early fusion": their_pipeline("early_fusion", few, scratch / "early"),
        "default": pipeline(many),
        "default, fp32": pipeline(many, "precision=fp32"),
        "compact": pipeline(many, "checkpoint=compact"),
        "their network": pipeline(many, weights),
        "their network, fp32": pipeline(few, weights, "precision=fp32"),
    }
    gc.freeze()  # as the commands do
    seconds = seconds_a_frame(list(runs.values()))
    for name, time in zip(runs, seconds, strict=True):
        ratios = f"{seconds[0] / time:5.1f} x F-Cooper {seconds[1] / time:5.1f} x early fusion"
        print(f"{name:<22}{1e3 * time:7.1f} ms {ratios}")

    impaired = "channel=tdl channel.csi_error_db=-20 channel.phase_error_deg=5 channel.speed_kmh=30"
    channels = ("channel=rician", "channel=v2v", "channel=tdl", impaired)
    seconds = seconds_a_frame([pipeline(many, *channel.split()) for channel in channels], rounds=6)
    for channel, time in zip(channels, seconds, strict=True):
        print(f"{time / seconds[0]:.3f} x the time of rician: {channel}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        main(given_folder(__doc__), Path(folder))
