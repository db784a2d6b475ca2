"""The time of a frame on the 10 MHz sidelink, relative to one on the default Rician channel.

Run: python -m benchmarks.sidelink <a split in OPV2V's format>
"""

import time

import numpy as np

from benchmarks.frames import given_folder, pipeline

ROUNDS = 4
SIDELINK = ("channel=sidelink", "power_dbm=23")
CASES = {
    "rician": (),
    "sidelink": SIDELINK,
    "sidelink with 4 antennas": (*SIDELINK, "channel.antennas=4"),
}

if __name__ == "__main__":
    split = given_folder(__doc__)
    runs = [pipeline(split, *overrides) for overrides in CASES.values()]
    times_ms = np.empty((ROUNDS, len(runs), 2))
    for turn, which in np.ndindex(ROUNDS, len(runs)):  # in turns, so that other load affects all
        started = np.array([time.perf_counter(), time.process_time()])
        frames = sum(1 for _ in runs[which]())
        ended = np.array([time.perf_counter(), time.process_time()])
        times_ms[turn, which] = 1e3 * (ended - started) / frames
    best_ms = times_ms.min(axis=0)
    for name, (wall, cpu), ratios in zip(CASES, best_ms, best_ms / best_ms[0], strict=True):
        print(
            f"{name}: {wall:.0f} ms a frame ({ratios[0]:.2f}), CPU {cpu:.0f} ms ({ratios[1]:.2f})"
        )
