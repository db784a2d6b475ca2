"""Plans each sample's link protocol outside the process that drives the device."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from numpy.typing import NDArray

from airfusion_perception.common.seeds import Seed
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.link.settings import Radio
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.protocol.planned import Plan, plan_frame
from airfusion_perception.radio.channels.base import Site
from airfusion_perception.training.stopping import leave_signals_to_parent


@dataclass(frozen=True)
class Offer:
    """All that a plan depends on. It holds no tensor, so it is cheap to send to a process."""

    radio: Radio
    site: Site
    seed: Seed
    pooling: PoolingName
    agents: int
    features: int
    grid_cells: int
    row: NDArray  # [N], which of the frame's voxels are worth sending
    agent: NDArray  # [N]
    cell: NDArray  # [N]
    priority: NDArray | None = None  # [N], if the model scores its voxels

    def plan(self) -> Plan | None:
        unknown = torch.zeros(1).expand(len(self.row), self.features)
        voxels = Voxels(self.agents, self.agent, self.cell, unknown, priority=self.priority)
        helpers = tuple(range(1, self.agents))
        agents = Agents(voxels, helpers, self.grid_cells, self.pooling, FeatureStatistics())
        medium = self.radio.medium(self.site, self.seed, scored=self.priority is not None)
        assert isinstance(self.radio.protocol, AirComp)
        plan = plan_frame(self.radio.protocol, agents, medium)
        return plan and replace(plan, row=self.row[plan.row])


Planner = Callable[[Sequence[Offer]], list[Plan | None]]


def plan_here(offers: Sequence[Offer]) -> list[Plan | None]:
    return [offer.plan() for offer in offers]


@contextmanager
def planner(processes: int, start_method: str | None) -> Iterator[Planner]:
    """Plans a step's offers in parallel. The processes start when they are first needed."""
    if not processes:
        yield plan_here
        return
    context = multiprocessing.get_context(start_method)
    with ProcessPoolExecutor(processes, context, initializer=_serve_parent) as pool:
        yield lambda offers: list(pool.map(Offer.plan, offers))


def _serve_parent() -> None:
    """Leave the cores and the signals to the trainer, and end with it even if it is killed."""
    torch.set_num_threads(1)
    leave_signals_to_parent()

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
