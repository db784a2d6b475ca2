"""The paper's synthetic set: error against power and against heterogeneity, and Table 1."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio.channels.base import Site, from_db
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.solver import solve
from airfusion_perception.solver.algorithm2 import enumerate_solutions, solution_space
from airfusion_perception.solver.power import common_snr

SCHEMES = ("naive", "vanilla", "greedy", "refined", "optimal")
AGENTS = 4
POWERS_DBM = (0, 5, 10, 15, 20, 25, 30)
_MAX_SOLUTIONS = 1000  # above all of Table 1; a percentile that reaches it is only a lower bound
Row = dict[str, Any]


def synthetic_blocks(
    draws: int, agents: int = AGENTS, subcarriers: int = 26, seed: int = 0
) -> tuple[NDArray, NDArray]:
    """Sparsity [B, K, M] of probability 1/3 with no empty voxel, and Rician costs in mW."""
    stream = seed_of(seed, "synthetic", agents, subcarriers)
    rng = stream.rng("sparsity")
    columns = np.zeros((draws, subcarriers, agents), bool)
    while (empty := ~columns.any(axis=2)).any():
        columns[empty] = rng.random((empty.sum(), agents)) < 1 / 3
    state = Rician(subcarriers=subcarriers).draw(stream, Site(np.zeros((agents, 3))), draws)
    return columns.transpose(0, 2, 1), state.cost()


def error_against_power(draws: int, seed: int) -> list[Row]:
    sparsity, cost = synthetic_blocks(draws, seed=seed)
    loads = {scheme: solve(sparsity, cost, scheme).objective for scheme in SCHEMES}
    return [
        {"scheme": s, "power_dbm": p, **_errors(loads[s], p)} for s in SCHEMES for p in POWERS_DBM
    ]


def error_against_heterogeneity(draws: int, seed: int) -> list[Row]:
    """At 10 dBm, by the entropy of a block's homogeneous subsets, in bins of half a bit.

    The synthetic set alone nearly always has 3 to 3.7 bits. So each block draws its voxels from
    only its first few columns: a voxel keeps its distribution, and the entropy spans its range.
    """
    sparsity, cost = synthetic_blocks(3 * draws, seed=seed)
    rng, size = seed_of(seed, "heterogeneity").rng(), cost.shape[2]
    kinds = np.exp(rng.uniform(0, np.log(size + 1), (len(cost), 1))).astype(int)
    source = rng.permuted(np.arange(size) % kinds, axis=1)
    sparsity = np.take_along_axis(sparsity, source[:, None], axis=2)
    subset = (sparsity << np.arange(AGENTS)[:, None]).sum(axis=1)
    shares = (subset[:, :, None] == subset[:, None]).mean(axis=2)
    level = np.round(2 * np.log2(1 / shares).mean(axis=1)) / 2
    levels = [value for value in np.unique(level).tolist() if (level == value).sum() >= draws / 20]
    rows = []
    for scheme in SCHEMES:
        loads = solve(sparsity, cost, scheme).objective
        rows += [
            {"scheme": scheme, "entropy_bits": value, **_errors(loads[level == value], 10)}
            for value in levels
        ]
    return rows


def enumerated_solutions(draws: int, seed: int) -> list[Row]:
    rows = []
    for size in (8, 16, 32):
        sparsity, cost = synthetic_blocks(draws, subcarriers=size, seed=seed)
        runs = [
            enumerate_solutions(*block, _MAX_SOLUTIONS)
            for block in zip(sparsity, cost, strict=True)
        ]
        counts = [run.solutions for run in runs]
        spaces = [float(solution_space(block)) for block in sparsity]
        rows.append(
            {
                "subcarriers": size,
                "enumerated_median": float(np.median(counts)),
                "enumerated_p75": float(np.percentile(counts, 75)),
                "enumerated_p95": float(np.percentile(counts, 95)),
                "solutions_mean": float(np.mean(spaces)),
                "solutions_median": float(np.median(spaces)),
                "stopped_at": _MAX_SOLUTIONS,
                "stopped_share": float(np.mean([not run.proven for run in runs])),
            }
        )
    return rows


def _errors(loads: NDArray, power_dbm: float) -> Row:
    """The error of a feature of unit variance under mean pooling: 1 / (2 K^2 gamma)."""
    snr = common_snr(from_db(power_dbm), loads)
    error = 1 / (2 * AGENTS**2 * snr)
    return {
        "blocks": len(loads),
        "snr_mean_db": float(10 * np.log10(snr).mean()),
        "aircomp_mse": float(np.median(error)),
        "aircomp_mse_mean": float(error.mean()),
        "aircomp_mse_mean_db": float(10 * np.log10(error).mean()),
    }
