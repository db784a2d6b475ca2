"""The CPU time of a frame and of a training step, as a ratio to another checkout's.

Each checkout runs in a process of its own with one thread, and the two take turns, so that other
load on the machine affects both alike. Only the documented Python API is used. A frame is one of
`demo` in `evaluate`, from its files to its metrics. A step's time is the difference between a
longer and a shorter training run, which leaves out the start, the validation and the saving.

Run: python -m benchmarks.against_checkout OTHER_CHECKOUT [--rounds N] [--checkpoint NAME]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path

import numpy as np

STEPS = 2, 32  # of the shorter and the longer training run
TASKS = "frame", "training step"


def serve(checkpoint: str) -> None:
    """For each task named on stdin, print its time in ms with the package that is on the path."""
    import airfusion_perception as af

    model, frames = af.load_model(checkpoint, device="cpu"), af.open_dataset("demo")

    def frame_seconds() -> float:
        started = time.process_time()
        af.evaluate(model, frames, workers=0)
        return (time.process_time() - started) / len(frames)

    def training_seconds(steps: int) -> float:
        train = {"steps": steps, "batch_size": 4, "workers": 0}
        with tempfile.TemporaryDirectory() as folder:
            started = time.process_time()
            af.train(model, frames, train=train, validation={"frames": 1}, output_dir=folder)
            return time.process_time() - started

    def step_seconds() -> float:
        return (training_seconds(STEPS[1]) - training_seconds(STEPS[0])) / (STEPS[1] - STEPS[0])

    for task in sys.stdin:
        with redirect_stdout(sys.stderr):
            seconds = frame_seconds() if task.strip() == "frame" else step_seconds()
        print(1e3 * seconds, flush=True)


def start(checkout: Path, checkpoint: str) -> subprocess.Popen[str]:
    command = [sys.executable, "-P", __file__, ".", "--serve", "--checkpoint", checkpoint]
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, text=True)


def measure(worker: subprocess.Popen[str], task: str) -> float:
    assert worker.stdin and worker.stdout
    print(task, file=worker.stdin, flush=True)
    return float(worker.stdout.readline() or sys.exit(f"A checkout failed at a {task}."))


def compare(other: Path, rounds: int, checkpoint: str) -> None:
    with ExitStack() as stack:
        checkouts = Path(__file__).resolve().parents[1], other.resolve()
        workers = [stack.enter_context(start(checkout, checkpoint)) for checkout in checkouts]
        for task in TASKS:
            times = np.empty((1 + rounds, 2))  # the first round warms up
            for number, row in enumerate(times):
                for side in (0, 1) if number % 2 else (1, 0):
                    row[side] = measure(workers[side], task)
            here, there = np.median(times[1:], axis=0)
            low, ratio, high = np.percentile(times[1:, 0] / times[1:, 1], [25, 50, 75])
            print(
                f"{task}: {here:.1f} ms here and {there:.1f} ms there. "
                f"The median ratio is {ratio:.3f}, with quartiles {low:.3f} and {high:.3f}.",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--checkpoint", default="hardy")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.checkpoint)
    elif not (arguments.other / "airfusion_perception").is_dir():
        parser.error(f"{arguments.other} is not a checkout: it has no airfusion_perception folder.")
    elif arguments.rounds < 1:
        parser.error("--rounds has to be at least 1.")
    else:
        compare(arguments.other, arguments.rounds, arguments.checkpoint)
