"""Sends a batch through the link, with a fixed number of copies from the device to the host."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from airfusion_perception.evaluation.inference.sensing import agents_of
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.scheme import SelectingScheme
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.protocol.planned import Plan, run_plans
from airfusion_perception.training.planning import Offer, Planner
from airfusion_perception.training.samples import Sample


def through_link(
    model: CooperativeModel,
    batch: Sequence[Sample],
    frames: Sequence[Voxels],
    planner: Planner | None,
) -> list[ReceivedFeatures]:
    """The features that each sample's ego receives, given its agents' voxels in `frames`.

    Planned samples are added up on the device, all at once. Their plans come from the loader, or
    from the `planner` if they depend on the encoder's output. The other links have to see the
    features, so those samples are copied to the host together, and back. OpenCOOD's maps after the
    backbone are too large for that, and stay on the device.
    """
    scored = model.scores_voxels
    due = [i for i, s in enumerate(batch) if planner and s.radio.can_plan(model.pooling, scored)]
    plans = [batch[i].plan for i in due]
    if planner and not model.sample_format().unscored_width:
        plans = planner([_offer(model, batch[i], frames[i]) for i in due])
    received = _run_plans(model, batch, frames, dict(zip(due, plans, strict=True)))

    others = [i for i in range(len(batch)) if i not in received]
    moved = [i for i in others if batch[i].radio.protocol.family != "no radio"]
    if moved and not model.large_maps:
        statistics = model.statistics.on_host()
        values = _to(torch.device("cpu"), [frames[i].values for i in moved])
        on_host = [
            _exchange(model, batch[i], replace(frames[i], values=own), statistics)
            for i, own in zip(moved, values, strict=True)
        ]
        back = _to(model.device, [t for got in on_host for t in (got.own.values, got.total)])
        for i, got, own, total in zip(moved, on_host, back[::2], back[1::2], strict=True):
            received[i] = replace(got, own=replace(got.own, values=own), total=total)
    return [
        received.get(i) or _exchange(model, batch[i], frames[i], model.statistics)
        for i in range(len(batch))
    ]


def _run_plans(
    model: CooperativeModel,
    batch: Sequence[Sample],
    frames: Sequence[Voxels],
    plans: dict[int, Plan | None],
) -> dict[int, ReceivedFeatures]:
    """Add up the planned samples on the device. A plan of None means that nothing arrives."""
    schemes = {i: s for i in plans if isinstance(s := batch[i].radio.protocol, AirComp)}
    agents = {i: agents_of(model, frames[i], batch[i].pillars.grid) for i in plans}
    received = {i: schemes[i].deliver(agents[i], frames[i].none()) for i in plans if not plans[i]}
    if sent := {i: plan for i, plan in plans.items() if plan}:
        # The samples' schemes differ only in their thresholds, on which the sum does not depend.
        scheme = schemes[next(iter(sent))]
        sums = run_plans(scheme, list(sent.values()), [agents[i] for i in sent], batch[0].seed)
        for (i, plan), arrived in zip(sent.items(), sums, strict=True):
            received[i] = schemes[i].deliver_sums(agents[i], plan.cell, *arrived)
    return received


def _offer(model: CooperativeModel, sample: Sample, voxels: Voxels) -> Offer:
    scheme = sample.radio.protocol
    assert isinstance(scheme, SelectingScheme)
    row = np.flatnonzero(scheme.worth_sending(voxels))
    return Offer(
        sample.radio,
        sample.site,
        sample.seed,
        model.pooling,
        agents=voxels.agents,
        features=voxels.values.shape[1],
        grid_cells=model.cell_count(sample.pillars.grid),
        row=row,
        agent=voxels.agent[row],
        cell=voxels.cell[row],
        priority=None if voxels.priority is None else voxels.priority[row],
    )


def _exchange(
    model: CooperativeModel, sample: Sample, voxels: Voxels, statistics: FeatureStatistics
) -> ReceivedFeatures:
    medium = sample.radio.medium(sample.site, sample.seed, model.scores_voxels)
    agents = replace(agents_of(model, voxels, sample.pillars.grid), statistics=statistics)
    received = sample.radio.protocol.exchange(agents, medium).received
    assert isinstance(received, ReceivedFeatures)
    return received


def _to(device: torch.device, tables: Sequence[torch.Tensor]) -> Sequence[torch.Tensor]:
    """Move tensors of equal width to `device` in one copy. Their gradients return in one too."""
    parts = torch.cat(list(tables)).to(device).split([len(table) for table in tables])
    return [part.to(table.dtype) for part, table in zip(parts, tables, strict=True)]
