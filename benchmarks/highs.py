"""Problem P2 as a mixed-integer programme over homogeneous subsets, solved by HiGHS."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint, milp


def highs_objective(sparsity: NDArray, cost: NDArray, gap: float = 1e-9) -> float:
    """The objective of HiGHS's pairing for one block with finite costs."""
    agents, subcarriers = cost.shape
    patterns, sizes = np.unique(sparsity.T, axis=0, return_counts=True)
    # One binary for each subset and subcarrier, then the heaviest load
    loads = (patterns.T[:, :, None] * cost[:, None]).reshape(agents, -1)
    per_subset = np.kron(np.eye(len(patterns)), np.ones(subcarriers))
    per_subcarrier = np.kron(np.ones(len(patterns)), np.eye(subcarriers))
    constraints = [
        LinearConstraint(np.pad(per_subset, ((0, 0), (0, 1))), sizes, sizes),
        LinearConstraint(np.pad(per_subcarrier, ((0, 0), (0, 1))), 0, 1),
        LinearConstraint(np.column_stack([loads / np.median(cost), -np.ones(agents)]), ub=0),
    ]
    binary = np.r_[np.ones(loads.shape[1]), 0]
    result = milp(
        1 - binary,
        constraints=constraints,
        integrality=binary,
        bounds=Bounds(0, np.where(binary, 1, np.inf)),
        options={"mip_rel_gap": gap},
    )
    return float((loads @ result.x[:-1].round()).max())
