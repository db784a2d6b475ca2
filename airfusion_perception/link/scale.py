"""How the agents agree on the scale of features whose statistics they do not know beforehand.

Each helper reports the level (the RMS) of its features, and the ego broadcasts the highest.
Over the air that level replaces sigma, and a digital scheme takes its quantiser's range from it.
Both messages go into the ledger.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.features.pooling import transformed
from airfusion_perception.features.statistics import MAX_BITS, FeatureStatistics, normal_step
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.scheme import FeatureScheme, Scheme
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.radio.medium import Medium

_LEVEL_BITS = 16  # a level, and whether any feature is negative
_LEVEL_STEP_DB = 0.25
_USUAL_SPREAD = 2.0  # calibrated statistics hold until a frame's level is so far above sigma
_REPORT_TIME_SHARE = 0.25  # of the time left, after which the ego stops waiting for reports


def agree_on_scale(
    scheme: Scheme, agents: Agents, medium: Medium
) -> tuple[Agents, tuple[int, ...]]:
    """The agents with this frame's statistics, and the helpers that dropped out on the way.

    Nothing is sent if the statistics are calibrated and the frame is not unusually strong.
    """
    voxels, known = agents.voxels, agents.statistics
    if scheme.family in ("no radio", "ablation"):
        return agents, ()
    rows = scheme.offer(agents) if isinstance(scheme, FeatureScheme) else voxels
    reporting = [k for k in rows.senders() if k]
    if not reporting:
        return agents, ()
    transforms = scheme.transforms(agents, medium) if isinstance(scheme, AirComp) else ("linear",)
    if all(_fits(known, name, transformed(rows.values, name), rows.agent) for name in transforms):
        return agents, ()

    agents, lost = exchange_levels(agents, reporting, len(transforms), medium)
    if not agents.helpers:
        return agents, lost
    statistics = _FrameStatistics(known, rows.take(~np.isin(rows.agent, lost)))
    return replace(agents, statistics=statistics), lost


def exchange_levels(
    agents: Agents, reporting: list[int], levels: int, medium: Medium
) -> tuple[Agents, tuple[int, ...]]:
    """Send so many `levels` from each of `reporting` to the ego, and broadcast the highest.

    Returns `agents` without the helpers for which that failed, and those helpers.
    """
    message = _LEVEL_BITS * levels
    within = _REPORT_TIME_SHARE * medium.symbols_left("feedback")
    arrived = medium.send("feedback", message * np.bincount(reporting, None, medium.agents), within)
    lost = tuple(k for k in reporting if arrived[k] < message)
    heard = [k for k in reporting if k not in lost]
    if not (heard and medium.broadcast("grant", message, heard)):
        return replace(agents, helpers=()), tuple(reporting)
    return replace(agents, helpers=tuple(k for k in agents.helpers if k not in lost)), lost


def quantiser_level(rows: Voxels) -> float:
    """The highest RMS of any sender's features. Zeros do not count, since a ReLU makes many."""
    values = rows.values.detach()
    squares, counts = (x.sum(dim=1).cpu().numpy() for x in (values.double() ** 2, values != 0))
    return _highest_rms(squares, counts, rows.agent)


class _FrameStatistics(FeatureStatistics):
    """The known statistics, scaled so that no sender's symbols have a mean power above 1."""

    def __init__(self, known: FeatureStatistics, rows: Voxels) -> None:
        super().__init__()
        self._known, values = known, rows.values.detach()
        self.moments = known.moments.clone()
        self.moments[0] = torch.stack(self.normalisation("linear", values, rows.agent))
        signed = bool((values < 0).any())
        self.ranges = quantiser_level(rows) * unit_ranges(signed).to(known.moments)

    def normalisation(
        self, transform: str, shares: torch.Tensor, agent: NDArray
    ) -> tuple[torch.Tensor, torch.Tensor]:
        mu, sigma = self._known.mu_sigma(transform)
        if _fits(self._known, transform, shares, agent) or not (level := _level(shares, mu, agent)):
            return mu, sigma
        return mu, sigma.new_tensor(level)


def _fits(known: FeatureStatistics, transform: str, shares: torch.Tensor, agent: NDArray) -> bool:
    """Whether `known` is calibrated, and fits these transformed features."""
    mu, sigma = known.mu_sigma(transform)
    return bool(mu != 0 or sigma != 1) and _level(shares, mu, agent) <= _USUAL_SPREAD * sigma.item()


def _level(shares: torch.Tensor, mu: torch.Tensor, agent: NDArray) -> float:
    squares = (shares.detach().double() - mu).square().mean(dim=1).cpu().numpy()
    return _highest_rms(squares, np.ones(len(agent)), agent)


def _highest_rms(squares: NDArray, counts: NDArray, agent: NDArray) -> float:
    """The highest root mean square of any agent, rounded up as it is sent. 0 if there is none.

    Because of the rounding, the noise does not follow small changes of the features, and the
    gradient stays exact.
    """
    power = (np.bincount(agent, squares) / np.bincount(agent, counts).clip(1)).max(initial=0)
    if not 0 < power < np.inf:
        return 0.0
    return 10 ** (np.ceil(10 * np.log10(power) / _LEVEL_STEP_DB) * _LEVEL_STEP_DB / 20)


def unit_ranges(signed: bool) -> torch.Tensor:
    """The quantiser's range for each bit depth, for normal or half-normal features of RMS 1."""
    bits = np.arange(1, MAX_BITS + 1)
    width = normal_step(bits if signed else bits + 1) * (2**bits - 1)
    low = -width / 2 if signed else 0 * width
    return torch.tensor(np.column_stack([low, low + width]))
