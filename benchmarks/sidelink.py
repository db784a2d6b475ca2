"""A frame on a 10 MHz sidelink with four antennas, beside one on the default channel.

Run: python -m benchmarks.sidelink <a split in OPV2V's format>
"""

import time

import numpy as np

from benchmarks.frames import given_folder, pipeline

ROUNDS = 4

if __name__ == "__main__":
    split = given_folder(__doc__)
    runs = [
        pipeline(split),
        pipeline(split, "channel=sidelink", "channel.antennas=4", "power_dbm=23"),
    ]
    times_ms = np.empty((ROUNDS, len(runs), 2))
    for turn, which in np.ndindex(ROUNDS, len(runs)):  # in turns, so that a busy spell hits both
        started = np.array([time.perf_counter(), time.process_time()])
        frames = sum(1 for _ in runs[which]())
        times_ms[turn, which] = (
            1e3 * ([time.perf_counter(), time.process_time()] - started) / frames
        )
    for clock, (rician, sidelink) in zip(("wall", "CPU"), times_ms.min(axis=0).T, strict=True):
        print(f"{clock}: {sidelink:.0f} ms a frame, {sidelink / rician:.2f} times rician")
