"""The main process's time outside the network, in a training step of whole frames.

A GPU waits for that time. It is all time of the main process, less the network's forward and
backward passes, the losses and the optimiser. It is given as CPU time, and on the clock, which
also counts the wait for the workers.

Run: python -m benchmarks.training_step OTHER_CHECKOUT
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

STEPS, WARM_UP, FRAMES_A_STEP = 20, 3, 2
# The narrow backbone saves time on a CPU, and leaves the link and the targets as they are.
_NARROW = "model=opencood model.stages=[{width:16,layers:0,up_width:16}]"
MODELS = {  # the settings here, and in the other checkout
    "PointPillars, as for a GPU": (_NARROW, _NARROW),
    "compact, which selects voxels": ("checkpoint=compact", "checkpoint=compact"),
    "steady, and compact there": ("checkpoint=steady", "checkpoint=compact"),
}


def measure(words: list[str]) -> NDArray:
    """A frame's mean ms of CPU and on the clock, with the package that is on the path."""
    import torch

    from airfusion_perception.cli.main import main
    from airfusion_perception.model.detector import Detector
    from airfusion_perception.training import loop
    from airfusion_perception.training.optimiser import Optimiser

    in_network, marks = np.zeros(2), []

    def now() -> NDArray:
        return np.array([time.process_time(), time.perf_counter()])

    def timed(function: Callable[..., Any], ends_step: bool) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            started = now()
            result = function(*arguments, **keywords)
            in_network[:] += now() - started
            if ends_step:
                marks.append(now() - in_network)
            return result

        return call

    objective = sys.modules[loop.Objective.__module__]
    network = {
        Detector: ("encode", "receive", "propose"),
        objective: {"detection_losses", "selection_loss", "guess_loss"} & set(dir(objective)),
        torch.Tensor: ("backward",),
        Optimiser: ("clip", "step"),
    }
    for owner, names in network.items():
        for name in names:
            setattr(owner, name, timed(getattr(owner, name), name == "step"))
    with tempfile.TemporaryDirectory() as folder:
        settings = (
            f"dataset.simulation.scenes=20 train.steps={WARM_UP + STEPS} train.crop_m=null "
            f"train.batch_size={FRAMES_A_STEP} train.crops_per_frame=1 "
            f"train.workers={FRAMES_A_STEP} validation.frames=1 output_dir={folder}"
        )
        assert main(["train", *settings.split(), *words]) == 0
    return 1e3 * np.diff(marks[WARM_UP - 1 :], axis=0).mean(axis=0) / FRAMES_A_STEP


@cache
def in_checkout(checkout: Path, words: str) -> NDArray:
    command = [sys.executable, __file__, "--measure", *words.split()]
    environment = os.environ | {"PYTHONPATH": str(checkout.absolute()), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return np.array(done.stdout.splitlines()[-1].split(), float)


if __name__ == "__main__":
    if sys.argv[1] == "--measure":
        print(*measure(sys.argv[2:]))
    else:
        for name, words in MODELS.items():
            ours, other = map(in_checkout, (Path(__file__).parents[1], Path(sys.argv[1])), words)
            for kind, here, there in zip(("CPU", "clock"), ours, other, strict=True):
                times = f"{here:6.1f} ms a frame, and {there:6.1f} there"
                print(f"{name:<32}{kind:<6}{times}: {here / there:.2f}")
