import itertools
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from airfusion_perception.experiments.synthetic import synthetic_blocks
from airfusion_perception.solver import PairingRule, solve
from airfusion_perception.solver.algorithm2 import enumerate_solutions, solution_space
from airfusion_perception.solver.assignment import assign
from benchmarks.highs import highs_objective


def brute_force(sparsity, cost):
    pairings = np.array(list(itertools.permutations(range(cost.shape[1]), sparsity.shape[1])), int)
    return np.where(sparsity[:, None], cost[:, pairings], 0).sum(axis=2).max(axis=0).min()


def algorithm_1(sparsity, cost):
    free, chosen = list(range(cost.shape[1])), {}
    for v in sorted(range(sparsity.shape[1]), key=lambda v: -sparsity[:, v].sum()):
        chosen[v] = min(free, key=lambda m: max(cost[sparsity[:, v], m], default=0))
        free.remove(chosen[v])
    return [chosen[v] for v in sorted(chosen)]


@st.composite
def small_blocks(draw):
    """With ties, zeros, dead subcarriers, dummy voxels, and costs of every size."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    agents, subcarriers = rng.integers(1, 6), rng.integers(1, 8)
    shape = (agents, subcarriers)
    cost = [
        rng.exponential(size=shape) ** -1 * 10.0 ** rng.integers(-200, 200),
        rng.integers(0, 4, shape).astype(float),
        10.0 ** rng.uniform(-40, 40, shape),
    ][rng.integers(3)]
    cost[rng.random(shape) < rng.choice([0, 0.3])] = np.inf
    return rng.random((agents, rng.integers(0, subcarriers + 1))) < rng.uniform(0.2, 0.8), cost


@given(small_blocks())
def test_optimal_equals_brute_force(block):
    result = solve(*block)
    assert result.proven
    assert result.objective == pytest.approx(brute_force(*block), rel=1e-9, abs=0)
    assert len(set(result.subcarrier)) == block[0].shape[1]


@given(small_blocks())
def test_greedy_is_algorithm_1_with_its_tie_rule(block):
    assert solve(*block, "greedy").subcarrier.tolist() == algorithm_1(*block)


@given(small_blocks())
def test_refined_beats_greedy_and_avoids_dead_subcarriers_where_it_can(block):
    refined = solve(*block, "refined").objective
    assert refined <= solve(*block, "greedy").objective * (1 + 1e-12)
    assert np.isinf(refined) == np.isinf(brute_force(*block))


@pytest.mark.parametrize("agents", range(1, 8))
def test_optimal_equals_highs(agents):
    rng = np.random.default_rng(agents)
    for number in range(10):
        subcarriers = 26 if number == 0 else rng.integers(8, 15)
        sparsity = rng.random((agents, subcarriers - rng.integers(3))) < rng.uniform(0.25, 0.6)
        cost = 1 / rng.exponential(size=(agents, subcarriers))
        result = solve(sparsity, cost)
        assert result.proven
        assert result.objective == pytest.approx(highs_objective(sparsity, cost), rel=1e-6)


# `highs_objective` of the hardest among 4000 synthetic blocks. HiGHS takes a second for each.
HARD = {15: 0.0371083322, 254: 0.0260034861, 1731: 0.0252644079, 2094: 0.0276296652}
HARD |= {2894: 0.0381910282, 3444: 0.0338318413, 3519: 0.032866143, 3543: 0.0260500589}
HARD |= {3576: 0.0265332085, 3601: 0.0389438829, 3991: 0.036292836}


def test_blocks_that_are_hard_enough_to_be_split_equal_highs():
    blocks = [array[list(HARD)] for array in synthetic_blocks(4000)]
    assert solve(*blocks, node_budget=125_000).proven.sum() <= 3
    result = solve(*blocks)
    assert result.proven.all()
    assert result.objective == pytest.approx(list(HARD.values()), rel=1e-6)


def test_algorithm_2_finds_the_same_optimum():
    for agents, subcarriers in ((1, 6), (3, 9), (4, 10), (5, 8)):
        sparsity, cost = synthetic_blocks(40, agents, subcarriers)
        for pattern, costs, optimum in zip(
            sparsity, cost, solve(sparsity, cost).objective, strict=True
        ):
            found = enumerate_solutions(pattern, costs)
            assert found.proven and 1 <= found.solutions <= solution_space(pattern)
            assert found.objective == pytest.approx(optimum)
            assert (pattern * costs[:, found.subcarrier]).sum(axis=1).max() == pytest.approx(
                optimum
            )


def test_the_assignment_equals_scipys_from_any_prices():
    rng = np.random.default_rng(0)
    for size in range(1, 30):
        cost = rng.integers(0, 9, (size, size)).astype(float)
        chosen = assign(cost, rng.normal(size=size))
        assert cost[np.arange(size), chosen].sum() == cost[linear_sum_assignment(cost)].sum()


def test_the_budget_ends_the_search_the_same_way_every_time():
    blocks = synthetic_blocks(64, 7, 40)
    first, second = (solve(*blocks, node_budget=3000, threads=threads) for threads in (1, 2))
    assert 0 < first.proven.sum() < 64
    assert np.array_equal(first.subcarrier, second.subcarrier)
    assert (first.objective <= solve(*blocks, "refined").objective).all()


def test_ctrl_c_stops_an_endless_search():
    rng = np.random.default_rng(0)  # equal costs for all agents make it a partition problem
    sparsity, cost = (
        np.repeat(np.eye(4, dtype=bool), 16, axis=1),
        np.tile(rng.random(64) + 1, (4, 1)),
    )
    solve(sparsity, cost, node_budget=1)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    with pytest.raises(KeyboardInterrupt):
        solve(sparsity, cost, node_budget=10**18)
    signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("method", ["naive", "vanilla", "greedy", "refined", "optimal"])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_batch_shapes(method, batch):
    result = solve(np.ones((*batch, 70, 3), bool), np.ones((*batch, 70, 5), np.float32), method)
    assert (result.subcarrier.shape, result.proven.shape) == ((*batch, 3), batch)
    assert np.array_equal(result.objective, np.full(batch, 3.0))


@pytest.mark.parametrize(
    ("sparsity", "cost", "method", "message"),
    [
        ([[1]], [[np.nan]], "optimal", "NaN"),
        ([[1]], [[-1.0]], "greedy", "negative"),
        ([[1, 1]], [[1.0]], "optimal", "more voxels"),
        ([[1], [1]], [[1.0]], "optimal", "shape"),
        ([1], [1.0], "optimal", "shape"),
        ([[0.5]], [[1.0]], "optimal", "boolean"),
        ([[1]], [[1j]], "optimal", "real"),
        ([[1]], [[1.0]], "gredy", "Did you mean 'greedy'"),
    ],
)
def test_bad_input_is_refused(sparsity, cost, method, message):
    with pytest.raises(ValueError, match=message):
        solve(sparsity, cost, method)


def test_a_rule_that_reuses_a_subcarrier_is_refused():
    class Careless(PairingRule):
        def pair(self, sparsity, cost):
            return np.zeros(sparsity.shape[::2], int)

    with pytest.raises(ValueError, match="distinct"):
        solve([[1, 1]], [[1.0, 2.0]], Careless())
