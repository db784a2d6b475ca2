"""The wall-clock time of a 30-point sweep on `unseen`, as a ratio to another checkout's.

Both checkouts run the whole command with their defaults, from its start to its report, and take
turns. Run it on an otherwise idle machine. It also samples the memory of all of a run's processes,
counting shared pages once, and repeats the run with a quarter of the frames to show any growth.

Run: python -m benchmarks.sweep OTHER_CHECKOUT [--frames N] [--rounds N]
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

HERE = Path(__file__).resolve().parents[1]
SWEEP = (
    "dataset=unseen",
    "device=cpu",
    "sweep.scheme=[refined,vanilla,naive,digital_sparse,late]",
    "sweep.power_dbm=[-25,-20,-10,0,10,20]",
)


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: float

    def __str__(self) -> str:
        return f"{self.wall_s:6.1f} s, {self.cpu_s:6.1f} s of CPU, {self.peak_mb:5.0f} MB"


def memory_mb(pid: int) -> float:
    """The proportional set size of a process and of its children, on Linux."""
    with suppress(psutil.Error):  # one has just ended
        parent = psutil.Process(pid)
        return sum(p.memory_full_info().pss for p in (parent, *parent.children())) / 2**20
    return 0.0


def sweep(checkout: Path, frames: int) -> Cost:
    environment = {name: v for name, v in os.environ.items() if name != "OMP_NUM_THREADS"}
    environment["PYTHONPATH"] = str(checkout)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        words = [*SWEEP, f"frames={frames}", f"output_dir={folder}"]
        command = [sys.executable, str(checkout / "tools/sweep.py"), *words]
        before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        process, peak_mb = subprocess.Popen(command, env=environment, stdout=log, stderr=log), 0.0
        while process.poll() is None:
            peak_mb = max(peak_mb, memory_mb(process.pid))
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
        wall_s, after = time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN)
        if process.returncode:
            log.seek(0)
            sys.exit(f"The sweep failed in {checkout}:\n{log.read()}")
    return Cost(wall_s, sum(after[:2]) - sum(before[:2]), peak_mb)


def compare(other: Path, frames: int, rounds: int) -> None:
    for checkout in (HERE, other):  # simulates the scenes, and compiles the kernels
        sweep(checkout, 2)
    ratios = []
    for _ in range(rounds):
        here, there = sweep(HERE, frames), sweep(other, frames)
        print(f"{frames:4} frames here:  {here}\n{frames:4} frames there: {there}", flush=True)
        ratios.append(there.wall_s / here.wall_s)
    fewer = max(frames // 4, 1)
    print(f"{fewer:4} frames here:  {sweep(HERE, fewer)}")
    print(f"This checkout is {np.median(ratios):.2f} times as fast.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--frames", type=int, default=240, help="unseen has 240")
    parser.add_argument("--rounds", type=int, default=1)
    arguments = parser.parse_args()
    if not (arguments.other / "tools/sweep.py").is_file():
        parser.error(f"{arguments.other} is not a checkout: it has no tools/sweep.py.")
    if min(arguments.frames, arguments.rounds) < 1:
        parser.error("--frames and --rounds have to be at least 1.")
    compare(arguments.other.resolve(), arguments.frames, arguments.rounds)
