"""AP@0.7 in 1 ms on the simulated tuning streets, as they are and with flaws.

Run: python -m benchmarks.clutter CHECKPOINT ...
"""

import sys
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import airfusion_perception as af
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.geometry.poses import transform_points
from airfusion_perception.training.augment.base import Augmentation, Scene
from airfusion_perception.training.augment.multipath import Multipath
from airfusion_perception.training.augment.overgrowth import Overgrowth
from airfusion_perception.training.augment.pasting import Pasting

_STREETS = {"series": "tune", "scenes": 100, "frames_per_scene": 1}
_PHYSICAL = _STREETS | {"physical_share": 1, "far_share": 0.5, "roadside_share": 0.4}
_GRID = Grid(range_m=(-140.8, -40, -4, 140.8, 40, 2))


def moved(points: NDArray, transform: NDArray) -> NDArray:
    xyz = transform_points(transform, points[:, :3])
    return np.column_stack([xyz, points[:, 3]]).astype(np.float32)


def flawed(frame: af.Frame, flaw: type[Augmentation], number: int) -> af.Frame:
    to_ego = np.linalg.inv(frame.poses[0]) @ frame.poses
    clouds = list(map(moved, frame.clouds, to_ego))
    rng = np.random.default_rng(number)
    scene = Scene(np.array(frame.boxes, float), _GRID, np.concatenate(clouds).copy)
    change = flaw.draw(scene, rng)
    boxes = change.boxes_after(scene.boxes)
    clouds = list(map(moved, map(change.apply, clouds), np.linalg.inv(to_ego)))
    return af.make_frame(clouds, to_ego, boxes, scenario=f"street_{number}")


def main(checkpoints: list[str]) -> None:
    physical = af.open_dataset("unseen", simulation=_PHYSICAL)
    clean = af.open_dataset("unseen", simulation=_STREETS)
    sets: dict[str, Sequence[af.Frame]] = {"OPV2V's kind": clean, "physical": physical}
    sets["physical, untidy"] = af.open_dataset("unseen", simulation=_PHYSICAL | {"untidy_share": 1})
    sets |= {
        f"physical, {flaw.__name__}": [flawed(frame, flaw, i) for i, frame in enumerate(physical)]
        for flaw in (Pasting, Overgrowth, Multipath)
    }
    for checkpoint in checkpoints:
        model = af.load_model(checkpoint)
        for name, frames in sets.items():
            ap = af.evaluate(model, frames, link={"deadline_ms": 1})["ap"]["0.7"]
            print(f"{checkpoint:<12}{name:<22}{ap:.3f}")


if __name__ == "__main__":
    main(sys.argv[1:] or sys.exit(__doc__))
