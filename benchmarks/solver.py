"""The exact solver beside HiGHS on the same blocks, and how both our solvers grow with K and M.

Run: python -m benchmarks.solver
"""

import time

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.experiments.synthetic import synthetic_blocks
from airfusion_perception.solver import Pairing, solve
from benchmarks.highs import highs_objective


def timed(sparsity: NDArray, cost: NDArray, method: str) -> tuple[Pairing, float]:
    """The pairing, and the CPU seconds a block."""
    started = time.process_time()
    pairing = solve(sparsity, cost, method, threads=1)
    return pairing, (time.process_time() - started) / len(cost)


def beside_highs(blocks: int) -> None:
    sparsity, cost = synthetic_blocks(blocks)
    started = time.process_time()
    # At SciPy's default gap, HiGHS stops sooner than it would for a proof.
    theirs = np.array(
        [highs_objective(*block, gap=1e-4) for block in zip(sparsity, cost, strict=True)]
    )
    highs_s = (time.process_time() - started) / blocks
    ours, ours_s = timed(sparsity, cost, "optimal")
    print(f"K = 4, M = 26, {blocks} blocks: HiGHS {1e3 * highs_s:.1f} ms a block")
    print(f"optimal: {1e6 * ours_s:.0f} us, 1/{highs_s / ours_s:.0f} of that")
    print(f"proven: {ours.proven.sum()}; worse: {(ours.objective > theirs * (1 + 1e-9)).sum()}\n")


def growth() -> None:
    print("| K | M | blocks | optimal (ms) | proven | refined (ms) | refined's gap (dB) |")
    sizes = [(k, 26, 10_000 if k == 4 else 500) for k in (2, 3, 4, 5, 6, 8)]
    for agents, size, blocks in [*sizes, (4, 8, 500), (4, 64, 500), (8, 64, 40)]:
        problem = synthetic_blocks(blocks, agents, size)
        (best, best_s), (refined, refined_s) = (timed(*problem, m) for m in ("optimal", "refined"))
        gap_db = 10 * np.log10(refined.objective / best.objective).mean()
        times = f"{1e3 * best_s:.3f} | {best.proven.mean():.2%} | {1e3 * refined_s:.3f}"
        print(f"| {agents} | {size} | {blocks} | {times} | {gap_db:.3f} |")
    for size in (256, 1024):
        _, refined_s = timed(*synthetic_blocks(20, 4, size), "refined")
        print(f"| 4 | {size} | 20 | | | {1e3 * refined_s:.2f} | |")


if __name__ == "__main__":
    for method in ("refined", "optimal"):
        solve(*synthetic_blocks(2), method)  # compile
    beside_highs(300)
    growth()
