"""The CPU time that the checks for real recordings add to an evaluation of 200 frames.

Each check is timed where the run calls it, and is compared with the rest of the same run, so other
load on the machine hardly affects the ratio. The last line is the whole survey before the run. It
includes the checks for tilt and missing sectors, and also those of box fit, ground and range, which
version 0.2.0 had too. The model is the default one, on one thread.

Run: python -m benchmarks.data_checks [--frames N] [--dataset NAME] [--root FOLDER]
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch

import airfusion_perception as af
from airfusion_perception.data.checks.coverage import _widest_gap_deg
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.checks.tilt import tilt_warning
from airfusion_perception.data.clouds.reading import _local_origin
from airfusion_perception.data.labels.merging import shared_ids
from airfusion_perception.evaluation.running.freshness import input_checksum

CHECKS: dict[str, Callable[..., Any]] = {
    "warning for a tilted LiDAR": tilt_warning,
    "search for a missing sector": _widest_gap_deg,
    "merging of separately numbered labels": shared_ids,
    "detection of map coordinates": _local_origin,
    "checksum of each frame's data": input_checksum,
}


def time_calls(function: Callable[..., Any]) -> list[float]:
    """Wrap `function` wherever the package imports it. Each call's seconds join the list."""
    seconds: list[float] = []

    def timed(*arguments: Any, **keywords: Any) -> Any:
        started = time.thread_time()
        result = function(*arguments, **keywords)
        seconds.append(time.thread_time() - started)
        return result

    for name, module in list(sys.modules.items()):
        if name.startswith(af.__name__) and vars(module).get(function.__name__) is function:
            setattr(module, function.__name__, timed)
    return seconds


def evaluation_seconds(model: Any, frames: Any) -> float:
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        af.evaluate(model, frames, workers=0, pictures=0, output_dir=folder)
        return time.process_time() - started


def main(dataset: str, root: str | None, count: int) -> None:
    torch.set_num_threads(1)
    model, frames = af.load_model(device="cpu"), af.open_dataset(dataset, root, frames=count)
    evaluation_seconds(model, frames[-1:])  # compiles, and imports all that a run needs
    calls = {name: time_calls(function) for name, function in CHECKS.items()}
    surveys = time_calls(survey)
    total = evaluation_seconds(model, frames)
    optional = shared_ids, _widest_gap_deg  # these depend on the data
    if not all(calls[name] for name, function in CHECKS.items() if function not in optional):
        sys.exit("The run did not call every check in this process, so they cannot be timed.")
    checks = sum(map(sum, calls.values()))
    print(f"{len(frames)} frames of {dataset} take {total - checks:.1f} s without the checks.")
    for name, seconds in [*calls.items(), ("all of these", [checks]), ("the survey", surveys)]:
        print(f"{100 * sum(seconds) / (total - checks):5.2f} %  {sum(seconds):6.3f} s  {name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--frames", type=int, default=200)
    parser.add_argument("--dataset", default="unseen")
    parser.add_argument("--root", help="the folder of a data set that is not simulated")
    arguments = parser.parse_args()
    main(arguments.dataset, arguments.root, arguments.frames)
