"""Which voxels each helper offers, judged from its own scores alone."""

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.link import Radio, Voxels


def select(voxels: Voxels, radio: Radio) -> NDArray:
    """A mask of the rows to send.

    Over the air each sender gets an equal share of the voxels that fit into the budget, so the
    budget holds however little they overlap. A digital sender stops at the deadline instead.
    """
    link = radio.link
    first_sender = 0 if link.ego_transmits and voxels.agents > 1 else 1
    chosen = voxels.agent >= first_sender
    if voxels.score is None:
        return chosen
    if link.selection:
        chosen &= voxels.score >= link.threshold
    budget_ms = link.budget_ms(has_scores=True)
    if budget_ms is None or radio.scheme.startswith("digital") or not chosen.any():
        return chosen
    blocks = radio.symbols_within(budget_ms) // radio.block_symbols(voxels.values.shape[1])
    share = blocks * radio.block_voxels // (voxels.agents - first_sender)
    return chosen & (sending_order(voxels, chosen) < share)


def sending_order(voxels: Voxels, chosen: NDArray) -> NDArray:
    """Each chosen row's place in its agent's queue, from 0. The other rows come after."""
    priority = np.zeros(len(chosen)) if voxels.priority is None else voxels.priority
    return rank_within(voxels.agent, np.where(chosen, priority, -np.inf))


def rank_within(group: NDArray, merit: NDArray) -> NDArray:
    """Each item's rank in its group, from 0 for the highest merit."""
    order = np.lexsort((-merit, group))
    rank = np.empty(len(group), int)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
