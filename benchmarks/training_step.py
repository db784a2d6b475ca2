"""The main process's time outside the network, in a training step of whole frames.

A GPU would sit idle for that time. It is all time of the main process, less the network's forward
and backward passes, the losses and the optimiser. It is given as CPU time and on the clock, which
also counts the wait for the workers, each with its share of the whole step on this machine.

Run: python -m benchmarks.training_step
"""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.cli.main import main
from airfusion_perception.model.detector import Detector
from airfusion_perception.training.optimiser import Optimiser

STEPS, WARM_UP, FRAMES_A_STEP = 20, 3, 2
MODELS = {
    "hardy": "checkpoint=hardy",
    "compact": "checkpoint=compact",
    # The narrow backbone saves time on a CPU, and leaves the link and the targets as they are.
    "opencood": "model=opencood model.stages=[{width:16,layers:0,up_width:16}]",
}
NETWORK = {
    Detector: ("encode_frames", "losses"),
    torch.Tensor: ("backward",),
    Optimiser: ("clip", "step"),
}


def now() -> NDArray:
    return np.array([time.process_time(), time.perf_counter()])


def measure(words: list[str]) -> NDArray:
    """A frame's mean ms outside the network and in all, each as CPU time and on the clock."""
    in_network, marks = np.zeros(2), []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            started = now()
            result = function(*arguments, **keywords)
            in_network[:] += now() - started
            if function.__name__ == "step":
                marks.append([now() - in_network, now()])
            return result

        return call

    with ExitStack() as stack:
        for owner, names in NETWORK.items():
            for name in names:
                stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        settings = (
            f"dataset.simulation.scenes=20 train.steps={WARM_UP + STEPS} train.crop_m=null "
            f"train.batch_size={FRAMES_A_STEP} train.crops_per_frame=1 "
            f"train.workers={FRAMES_A_STEP} validation.frames=1 output_dir={folder}"
        )
        assert main(["train", *settings.split(), *words]) == 0
    return 1e3 * np.diff(marks[WARM_UP - 1 :], axis=0).mean(axis=0) / FRAMES_A_STEP


if __name__ == "__main__":
    for name, (outside, whole) in {n: measure(w.split()) for n, w in MODELS.items()}.items():
        for kind, part, total in zip(("CPU", "clock"), outside, whole, strict=True):
            print(f"{name:<10}{kind:<6}{part:6.1f} ms a frame, {part / total:.2f} of the step")
