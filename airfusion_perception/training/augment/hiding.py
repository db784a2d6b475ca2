"""Hides the helpers' own cars from the other agents, so that a network has to read their marks.

On most simulated streets the others see a helper well, and its mark would hardly be learned.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.data.frames import Agent
from airfusion_perception.geometry.poses import transform_points
from airfusion_perception.training.augment.box_points import places_in_boxes

_CARRIES_M = 1.5  # a vehicle whose centre is this near a sensor carries it
_MOST_LEFT = 3


def helpers_cars(vehicles: NDArray, sensors: NDArray) -> NDArray:
    """The indices of the `vehicles` [B, 7] that carry a helper's sensor. `sensors` is [K, 3]."""
    apart_m = np.linalg.norm(vehicles[:, None, :2] - sensors[1:, :2], axis=2)
    return np.flatnonzero((apart_m < _CARRIES_M).any(axis=1))


def hide(agents: Sequence[Agent], cars: NDArray, rng: np.random.Generator) -> list[Agent]:
    """Leave each agent one to three of its points on each of the `cars` [C, 7].

    The cars are in the ego's frame. One point is enough for a car to keep its label.
    """
    hidden = []
    for agent in agents:
        own, turn = cars.copy(), np.arctan2(agent.to_ego[1, 0], agent.to_ego[0, 0])
        own[:, :3] = transform_points(np.linalg.inv(agent.to_ego), cars[:, :3])
        own[:, 6] -= turn
        inside, car, _ = places_in_boxes(agent.cloud, own)
        kept = np.ones(len(agent.cloud), bool)
        for number, left in enumerate(rng.integers(1, _MOST_LEFT + 1, len(cars))):
            kept[rng.permutation(inside[car == number])[left:]] = False
        hidden.append(replace(agent, cloud=agent.cloud[kept]))
    return hidden
