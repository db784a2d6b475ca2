"""The protocol in two parts, for training: each frame is planned, and one pass sums a batch.

Given the voxels' places and priorities, the feedback, the schedule and the pilots do not depend
on the features. Neither does the pairing, once it takes all senders to be equally strong. Those
steps can therefore run in other processes. Power control, superposition and decoding then use
the same code as `AirComp.exchange`, with levels that are not rounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.protocol.air_sum import csi_mismatch, fast_sum
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.protocol.analogue_code import SumCode
from airfusion_perception.protocol.power import FeaturePower, PowerControl
from airfusion_perception.protocol.signal import Signal
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.control import ExactGrantCode
from airfusion_perception.radio.medium import Medium, carrier_of


@dataclass(frozen=True)
class Plan:
    """How N of a frame's rows will cross the air, on V voxels."""

    row: NDArray  # [N], ascending
    entry: NDArray  # [N], the entry of each in the sparsity pattern
    cell: NDArray  # [V]
    senders: NDArray  # bool [K, V], who has a row on each voxel
    mismatch: NDArray  # complex [entries, 1], the true gain over the sender's estimate
    control: PowerControl


def can_plan(scheme: Scheme, channel: Channel, pooling: PoolingName, ranked: bool) -> bool:
    """Whether a frame's schedule is independent of the features, and its sum has a closed form.

    `pooling` is the model's own. `ranked` says that the helpers need not look at their features
    to decide what to send first, because they have scores or no limit on time.
    """
    kind = type(scheme)
    return (
        isinstance(scheme, AirComp)
        and all(getattr(kind, name) is getattr(AirComp, name) for name in ("exchange", "offer"))
        and (scheme.pooling or pooling) in ("mean", "count_mean")
        and scheme.power_control != "peak"
        and ranked
        and not (channel.slots or channel.frequency_offset_hz or channel.peak_limit_db is not None)
    )


def plan_frame(scheme: AirComp, agents: Agents, medium: Medium) -> Plan | None:
    """Run the protocol up to the pairing. It reads the number of features, but not their values.

    Returns None if nothing gets through.
    """
    protocol, layout = scheme.policy.collect_feedback(scheme, scheme.offer(agents), agents, medium)
    if not (protocol and layout and (schedule := protocol.schedule(layout))):
        return None
    assignment = protocol.pair(schedule, np.ones(medium.agents))
    keys = (rows.agent * agents.grid_cells + rows.cell for rows in (agents.voxels, schedule.sent))
    return Plan(
        np.searchsorted(next(keys), next(keys)),
        schedule.entry_of_row(),
        schedule.cell,
        schedule.occupancy(),
        csi_mismatch(assignment, carrier_of(medium)).astype(np.complex64),
        replace(protocol.power_control(assignment), code=ExactGrantCode()),
    )


def run_plans(
    scheme: AirComp, plans: Sequence[Plan], frames: Sequence[Agents], seed: Seed
) -> list[tuple[torch.Tensor, NDArray, NDArray]]:
    """For each frame, the arguments `sums`, `senders` and `snr` of `deliver_sums`.

    The features stay on their device. Only their powers come to the host, in one copy.
    """
    pairs, layouts = list(zip(plans, frames, strict=True)), [plan.control.blocks for plan in plans]
    voxels, entries = [len(p.cell) for p in plans], [len(p.mismatch) for p in plans]
    transmitters = np.concatenate([blocks.sparsity.sum(axis=0) for blocks in layouts])
    sent = Voxels(
        max(frame.voxels.agents for frame in frames),
        np.concatenate([frame.voxels.agent[plan.row] for plan, frame in pairs]),
        np.concatenate([frame.voxels.cell[plan.row] for plan, frame in pairs]),
        torch.cat([f.voxels.values.index_select(0, f.voxels.on_device(p.row)) for p, f in pairs]),
    )
    code = SumCode(sent, transmitters, scheme.exact_pooling(frames[0]), frames[0].statistics)
    entry = _joined([plan.entry for plan in plans], entries)
    signal = scheme.before_air(Signal(code.rows, code.empty, entry, sum(entries), scheme.iq))

    powers, senders = [], []
    energies = np.split(signal.energy(each_symbol=False), np.cumsum(entries)[:-1])
    for plan, blocks, energy in zip(plans, layouts, energies, strict=True):
        features = FeaturePower.of(energy, blocks, scheme.power_control, plan.control.code)
        powers.append(plan.control.apply(scheme.power_rule, features))
        senders.append(plan.senders & (powers[-1].voxel_snr > 0))

    voxel = _joined([blocks.entry_voxel for blocks in layouts], voxels)
    gain = np.concatenate([p.mismatch * w.alignment for p, w in zip(plans, powers, strict=True)])
    summed = fast_sum(signal, voxel, gain, np.concatenate([p.voxel_snr for p in powers]), seed)
    count = np.concatenate([each.sum(axis=0) for each in senders])
    snr = np.concatenate([power.feature_snr for power in powers])
    sums, snr = scheme.decode(summed, code, transmitters, count, snr)
    return list(
        zip(sums.split(voxels), senders, np.split(snr, np.cumsum(voxels)[:-1]), strict=True)
    )


def _joined(indices: Sequence[NDArray], sizes: Sequence[int]) -> NDArray:
    """Convert indices into several arrays of these `sizes` to indices into their concatenation."""
    starts = np.cumsum(sizes) - sizes
    return np.concatenate([index + start for index, start in zip(indices, starts, strict=True)])
