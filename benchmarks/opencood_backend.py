"""The time of `backend=opencood scheme=perfect`, as a ratio to OpenCOOD's own inference.

Run: python -m benchmarks.opencood_backend CHECKPOINT_FOLDER SPLIT_FOLDER [FRAMES] [ROUNDS]

Both use the same network, in turns. Times are CPU times. Reading the files is not timed, so that
the two readers' speeds do not hide what the adapter adds.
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


def timed(call: Callable[..., Any], *arguments: Any) -> float:
    started = time.process_time()
    call(*arguments)
    return time.process_time() - started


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

    pairs = []
    for number, key in enumerate(evaluator.dataset.keys[: int(frames)]):
        files, loaded = read_files(number), evaluator.load(key, points)
        if not number:
            ours(loaded)  # to warm up
        for _ in range(int(rounds)):
            pairs.append((timed(theirs, copy.deepcopy(files)), timed(ours, loaded)))
    their_s, our_s = map(statistics.median, zip(*pairs, strict=True))
    ratios = [our / their for their, our in pairs]
    print(
        f"From clouds to boxes: OpenCOOD {1e3 * their_s:.0f} ms, backend {1e3 * our_s:.0f} ms, "
        f"median ratio {statistics.median(ratios):.3f} ({min(ratios):.3f} to {max(ratios):.3f})"
    )


if __name__ == "__main__":
    with torch.inference_mode():
        main(given_folder(__doc__), *sys.argv[2:])
