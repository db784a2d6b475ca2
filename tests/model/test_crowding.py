import numpy as np
import pytest

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.encoders.priority import priorities


@pytest.mark.parametrize("count", [0, 1, 150])
def test_each_better_voxel_of_the_same_agent_and_patch_lowers_a_priority(count):
    grid, rng = Grid(range_m=(0, 0, -3, 10, 9, 1), voxel_m=1), np.random.default_rng(count)
    agent, cell = np.divmod(np.sort(rng.choice(180, count, replace=False)), 90)
    score = rng.integers(1, 9, count).astype(np.float32) / 8  # with ties, which the first wins
    pillars = Pillars(
        grid, np.zeros((2, 3)), agent, cell, np.ones(count, int), np.zeros((count, 4))
    )
    patch = list(zip(agent, cell // 10 // 4, cell % 10 // 4, strict=True))
    better = [
        sum(patch[j] == patch[i] and (score[j], -j) > (score[i], -i) for j in range(count))
        for i in range(count)
    ]
    assert priorities(pillars, score, 0.6) == pytest.approx(score * 0.6 ** np.array(better))
