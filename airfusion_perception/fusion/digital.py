"""The digital baselines: quantised features, one agent to a subcarrier, pooled exactly."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.arrival import Arrival, Occasion, arrive_intact
from airfusion_perception.fusion.link import LinkReport, Radio, Voxels
from airfusion_perception.fusion.pooling import Pooling
from airfusion_perception.fusion.selection import sending_order
from airfusion_perception.fusion.statistics import FeatureStatistics
from airfusion_perception.radio import control
from airfusion_perception.radio.shannon import transfer


def send_items(
    items: NDArray,
    item_bits: int,
    radio: Radio,
    occasion: Occasion,
    budget_ms: float | None,
    side_bits: int = 0,
) -> tuple[NDArray, LinkReport]:
    """Send `items` [K] things from each agent. Returns how many arrive within the budget."""
    channel, senders = radio.channel, int(np.count_nonzero(items))
    deadline = radio.symbols_within(budget_ms)
    done = transfer(
        items * item_bits, channel, radio.power_dbm, occasion.site, occasion.seed, deadline
    )
    intervals = np.ceil(done.symbols / channel.coherence_symbols)
    assignment_bits = intervals * senders * channel.subcarriers * senders.bit_length()
    report = LinkReport(
        airtime_ms=radio.airtime_ms(done.symbols),
        control_ms=radio.control_ms(
            side_bits + assignment_bits, control.pilot_symbols(senders, intervals)
        ),
    )
    return np.floor(done.delivered / item_bits + 1e-9).astype(int), report


def send_digitally(
    offered: Voxels,
    radio: Radio,
    pooling: Pooling,
    statistics: FeatureStatistics,
    occasion: Occasion,
) -> Arrival:
    """`digital_sparse` lists its cells and sends the best first; `digital` goes in raster order."""
    items = np.bincount(offered.agent, minlength=offered.agents)
    cell = occasion.unwaived(radio, offered.cell)
    if radio.scheme == "digital_sparse":
        turn = sending_order(offered, np.ones(len(offered.cell), bool))
        side_bits = control.feedback_bits(offered.agent, offered.cell)
    else:
        turn, items, side_bits = np.searchsorted(cell, offered.cell), (items > 0) * len(cell), 0
    budget_ms = radio.link.budget_ms(offered.score is not None and not radio.sends_empty_voxels)
    voxel_bits = radio.link.bits * offered.values.shape[1]
    arrived, report = send_items(items, voxel_bits, radio, occasion, budget_ms, side_bits)
    sent = offered.take(turn < arrived[offered.agent])
    cell = np.unique(sent.cell) if radio.scheme == "digital_sparse" else cell[: arrived.max()]
    coarse = replace(sent, values=statistics.quantise(sent.values, radio.link.bits))
    return replace(arrive_intact(coarse, pooling, replace(report, cells_sent=cell)), sent=sent)
