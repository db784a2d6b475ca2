"""The time of `backend=opencood scheme=perfect`, as a ratio to OpenCOOD's own inference.

Run: python -m benchmarks.opencood_backend CHECKPOINT_FOLDER SPLIT_FOLDER [FRAMES] [ROUNDS]

Both use the same network, in turns. Times are CPU times. Reading the files is timed separately,
since this project's faster reader would hide what the adapter adds.
"""

import copy
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from airfusion_perception.evaluation.inference.evaluator import Evaluator, LoadedFrame
from airfusion_perception.interop.opencood.backend.package import complete_config, running_opencood
from airfusion_perception.interop.opencood.folder import reading_config
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Checkpoint
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Eval
from benchmarks import opencood_peer as peer
from benchmarks.frames import given_folder


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.process_time()
    return call(*arguments), time.process_time() - started


def main(folder: Path, split: str, frames: str = "4", rounds: str = "3") -> None:
    words = f"checkpoint={folder}", "backend=opencood", "scheme=perfect", "dataset=opv2v"
    settings = Invocation("eval", (*words, f"dataset.root={split}")).settings(Eval)
    model, points = Checkpoint.open(settings).for_inference(settings).model, [settings.point()]
    evaluator = Evaluator(model, open_dataset(settings.dataset))
    with reading_config(folder / "config.yaml") as content:
        dataset = peer.peer_dataset(complete_config(content) | {"validate_dir": split})
    read_files = dataset.retrieve_base_data

    def theirs(files: Any) -> None:
        dataset.retrieve_base_data = lambda *_, **__: files
        with running_opencood("serve as the reference", on_cpu=True):
            batch = dataset.collate_batch_test([dataset[0]])
            dataset.post_process(batch, {name: model.module(one) for name, one in batch.items()})

    def ours(loaded: LoadedFrame) -> None:
        for frame, _ in loaded.views.values():  # the pillars are made in loading, but belong here
            model.config.pillars(frame.agents)
        list(evaluator.run(loaded, points))

    ratios, reading = [], []
    for number, key in enumerate(evaluator.dataset.keys[: int(frames)]):
        files, their_reading = timed(read_files, number)
        loaded, our_reading = timed(evaluator.load, key, points)
        reading.append((their_reading, our_reading))
        if not number:
            ours(loaded)  # to warm up
        for _ in range(int(rounds)):
            ratios.append((timed(theirs, copy.deepcopy(files))[1], timed(ours, loaded)[1]))
    for name, pairs in (("Reading the files", reading), ("From clouds to boxes", ratios)):
        their_s, our_s = map(statistics.median, zip(*pairs, strict=True))
        each = [our / their for their, our in pairs]
        print(
            f"{name:<22}OpenCOOD {1e3 * their_s:.0f} ms, backend {1e3 * our_s:.0f} ms, median "
            f"ratio {statistics.median(each):.3f} ({min(each):.3f} to {max(each):.3f})"
        )


if __name__ == "__main__":
    with torch.inference_mode():
        main(given_folder(__doc__), *sys.argv[2:])
