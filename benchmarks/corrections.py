"""A frame's time with both corrections, over its time with none, in the noisy setting.

Run: python -m benchmarks.corrections SPLIT_FOLDER [setting=value ...]
"""

import sys

from benchmarks.frames import given_folder, pipeline, seconds_a_frame

if __name__ == "__main__":
    split, noisy = given_folder(__doc__), ("experiment=noisy", *sys.argv[2:])
    runs = (
        pipeline(split, *noisy),
        pipeline(split, *noisy, "correct.pose=true", "correct.delay=true"),
    )
    plain, corrected = seconds_a_frame(runs)
    print(f"{1e3 * plain:.0f} ms, corrected {1e3 * corrected:.0f} ms: {corrected / plain:.2f} x")
