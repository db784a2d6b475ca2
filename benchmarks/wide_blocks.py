"""`refined` on the sidelink's blocks, beside the search through all swaps that narrow ones get.

Run: python -m benchmarks.wide_blocks
"""

import time

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.experiments.synthetic import synthetic_blocks
from airfusion_perception.radio.channels.base import Site
from airfusion_perception.radio.channels.tdl import Tdl
from airfusion_perception.solver import solve
from airfusion_perception.solver.power import agent_loads
from airfusion_perception.solver.refine import pair_refined

BLOCKS = 10


def compare(sparsity: NDArray, cost: NDArray) -> str:
    sparsity = np.ascontiguousarray(sparsity)
    solve(sparsity[:1], cost[:1], "refined"), pair_refined(sparsity[0], cost[0])  # compile
    started = time.process_time()
    ours = solve(sparsity, cost, "refined").objective
    between = time.process_time()
    chosen = np.array(list(map(pair_refined, sparsity, cost)))
    ours_ms, all_ms = 1e3 / BLOCKS * np.diff([started, between, time.process_time()])
    loss_db = 10 * np.log10(ours / agent_loads(sparsity, cost, chosen).max(axis=1))
    times = f"{ours_ms:.2f} | {all_ms:.1f} | {all_ms / ours_ms:.1f}"
    return f"{times} | {loss_db.mean():.3f} | {loss_db.max():.3f}"


if __name__ == "__main__":
    print("| fading | K | M | refined (ms) | all swaps (ms) | ratio | mean loss (dB) | worst |")
    for agents, size in ((4, 288), (2, 1272), (4, 1272), (8, 1272)):
        sparsity, rician = synthetic_blocks(BLOCKS, agents, size)
        channel = Tdl(subcarriers=size, spacing_khz=30, delay_spread_ns=46)
        tdl = channel.draw(seed_of(0), Site(np.zeros((agents, 3))), BLOCKS).cost()
        for name, cost in (("Rician", rician), ("TDL-A", tdl)):
            print(f"| {name} | {agents} | {size} | {compare(sparsity, cost)} |")
