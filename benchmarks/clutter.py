"""AP@0.7 in 1 ms on the simulated tuning streets, clean and with pasted vehicles and clutter.

Run: python -m benchmarks.clutter CHECKPOINT ...
"""

import sys

import numpy as np
from numpy.typing import NDArray

import airfusion_perception as af
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import transform_points
from airfusion_perception.runs.resources import open_checkpoint
from airfusion_perception.training.pasting import Pasting

_STREETS = {"series": "tune", "scenes": 100, "frames_per_scene": 1}
_PHYSICAL = _STREETS | {"physical_share": 1, "far_share": 0.5, "roadside_share": 0.4}


def moved(points: NDArray, transform: NDArray) -> NDArray:
    xyz = transform_points(transform, points[:, :3])
    return np.column_stack([xyz, points[:, 3]]).astype(np.float32)


def pasted(frame: af.Frame, grid: Grid, number: int) -> af.Frame:
    to_ego = np.linalg.inv(frame.poses[0]) @ frame.poses
    clouds = list(map(moved, frame.clouds, to_ego))
    rng = np.random.default_rng(number)
    pasting = Pasting.draw(np.array(frame.boxes, float), np.concatenate(clouds), grid, rng)
    clouds = list(map(moved, map(pasting.apply, clouds), np.linalg.inv(to_ego)))
    return af.make_frame(clouds, to_ego, pasting.vehicles, scenario=f"street_{number}")


def main(checkpoints: list[str]) -> None:
    physical = af.open_dataset("unseen", simulation=_PHYSICAL)
    grid = open_checkpoint("keen").config.grid
    sets = {
        "OPV2V's kind": af.open_dataset("unseen", simulation=_STREETS),
        "physical": physical,
        "physical, pasted": [pasted(frame, grid, i) for i, frame in enumerate(physical)],
    }
    for checkpoint in checkpoints:
        model = af.load_model(checkpoint)
        for name, frames in sets.items():
            ap = af.evaluate(model, frames, link={"deadline_ms": 1})["ap"]["0.7"]
            print(f"{checkpoint:<12}{name:<18}{ap:.3f}")


if __name__ == "__main__":
    main(sys.argv[1:])
