"""Peak memory and time against the number of frames, and against the size of the clouds.

Run: python -m benchmarks.scaling SCENARIO_FOLDER  (a scenario with one timestamp; Linux)
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from airfusion_perception.data import read_cloud
from benchmarks.frames import given_folder, repeat_scene

EVAL = Path(__file__).parents[1] / "tools/eval.py"


def measure(split: Path) -> tuple[float, float]:
    """The seconds and the peak MB of a whole `eval` command."""
    words = ["dataset=opv2v", f"dataset.root={split}", f"output_dir={split}_out"]
    started = time.perf_counter()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, EVAL, *words], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"eval failed on {split}")
    return time.perf_counter() - started, usage.ru_maxrss / 1024


def denser(scene: Path, factor: int, folder: Path) -> Path:
    """A copy in which each point comes `factor` times, a few centimetres apart."""
    shutil.copytree(scene, folder, ignore=shutil.ignore_patterns("*.png"))
    for path in folder.rglob("*.pcd"):
        cloud = np.tile(read_cloud(path), (factor, 1))
        cloud[:, :3] += np.random.default_rng(0).normal(0, 0.02, (len(cloud), 3))
        header = f"FIELDS x y z intensity\nPOINTS {len(cloud)}\nDATA ascii"
        np.savetxt(path, cloud, "%.10g", header=header, comments="")
    return folder


def main(scene: Path, scratch: Path) -> None:
    cases = {f"{n} frames": (scene, n) for n in (200, 2000)}
    cases |= {
        f"60 frames, {n} x the points": (denser(scene, n, scratch / f"x{n}"), 60)
        for n in (1, 5, 10)
    }
    for number, (name, (source, frames)) in enumerate(cases.items()):
        seconds, peak_mb = measure(repeat_scene(source, frames, scratch / f"split{number}"))
        print(f"{name:<28}{seconds:7.1f} s {peak_mb:6.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(given_folder(__doc__), Path(folder))
