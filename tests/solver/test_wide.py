"""Blocks of more than 64 subcarriers, and combiners for several antennas."""

import numpy as np
import pytest

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.experiments.synthetic import synthetic_blocks
from airfusion_perception.radio import Site
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.solver import solve
from airfusion_perception.solver.combining import combiners, pair_with_combiners
from airfusion_perception.solver.greedy import pair_greedily
from airfusion_perception.solver.power import agent_loads
from airfusion_perception.solver.refine import pair_refined


@pytest.mark.parametrize("seed", range(12))
def test_wide_blocks_with_ties_dead_subcarriers_and_costs_of_every_size(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 9), rng.integers(65, 150)
    cost = [
        10.0 ** rng.integers(-200, 200) / rng.exponential(size=shape),
        rng.integers(0, 4, shape).astype(float),
        10.0 ** rng.uniform(-40, 40, shape),
    ][seed % 3]
    cost[rng.random(shape) < 0.2 * (seed % 2)] = np.inf
    square = rng.random(shape) < 0.4
    voxels = rng.choice([shape[1], 20])
    square[:, voxels:] = False
    greedy, refined = (solve(square[:, :voxels], cost, method) for method in ("greedy", "refined"))
    assert greedy.subcarrier.tolist() == pair_greedily(square, cost)[:voxels].tolist()
    assert len(set(refined.subcarrier)) == voxels
    assert refined.objective <= greedy.objective * (1 + 1e-9)
    all_swaps = agent_loads(square, cost, pair_refined(square, cost)).max()
    assert np.isfinite(refined.objective) == np.isfinite(all_swaps)


@pytest.mark.parametrize(("agents", "size"), [(2, 1272), (4, 1272), (4, 288), (6, 612)])
def test_a_few_shifts_come_within_a_tenth_of_a_db_of_all_swaps(agents, size):
    sparsity, cost = map(np.ascontiguousarray, synthetic_blocks(4, agents, size))
    all_swaps = agent_loads(sparsity, cost, np.array(list(map(pair_refined, sparsity, cost))))
    loss_db = 10 * np.log10(solve(sparsity, cost, "refined").objective / all_swaps.max(axis=1))
    assert loss_db.mean() < 0.1


def costs(gains, senders):
    return senders / np.abs(np.einsum("vkn,vn->vk", gains, combiners(gains, senders).conj())) ** 2


def test_a_combiner_is_as_good_as_the_best_of_many_random_ones():
    rng = np.random.default_rng(0)
    gains, tries = (rng.normal(size=(*n, 2, 2)) @ [1, 1j] for n in ((60, 3), (4000,)))
    tries /= np.linalg.norm(tries, axis=1, keepdims=True)
    searched = (np.abs(gains @ tries.conj().T) ** -2).sum(axis=1).min(axis=1)
    ours = costs(gains, np.ones((60, 3), bool)).sum(axis=1)
    assert np.median(ours / searched) == pytest.approx(1, abs=0.02)
    alone = costs(gains, np.tile([False, True, False], (60, 1)))[:, 1]
    assert alone == pytest.approx(np.linalg.norm(gains[:, 1], axis=1) ** -2)


@pytest.mark.parametrize(("antennas", "wanted_db"), [(2, 27.2), (4, 29.6), (8, 32.1)])
def test_the_synthetic_set_with_several_antennas(antennas, wanted_db):
    """The figures at 10 dBm are those of an independent implementation."""
    channel, snr_db = Rician(antennas=antennas), []
    for seed, sparsity in enumerate(synthetic_blocks(400)[0]):
        state = channel.draw(seed_of(seed), Site(np.zeros((4, 3))), 1)
        gains = state.array[0] / np.sqrt(state.noise_mw)
        start = solve(sparsity, np.linalg.norm(gains, axis=0) ** -2, "refined").subcarrier
        chosen = pair_with_combiners(gains, sparsity, start)
        snr_db.append(10 * np.log10(10 / costs(gains.T[chosen], sparsity.T).sum(axis=0).max()))
    print(f"{antennas} antennas: {np.mean(snr_db):.2f} dB")
    assert np.mean(snr_db) == pytest.approx(wanted_db, abs=0.3)
