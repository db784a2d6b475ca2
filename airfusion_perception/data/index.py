"""The index of a data set in any format: its scenarios, agents and recordings."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import TypeVar

import numpy as np

from airfusion_perception.common.errors import InputError, nearest

MAX_AGENTS = 64
FRAME_PERIOD_MS = 100.0  # in all the supported public data sets
T = TypeVar("T")


def plain_number(timestamp: str) -> str:
    """A number without leading or trailing zeros: 69 for 000069, and 1.5 for 01.50."""
    whole, _, fraction = timestamp.partition(".")
    return f"{whole.lstrip('0') or 0}.{fraction.rstrip('0')}".rstrip(".")


@dataclass(frozen=True, order=True)
class FrameKey:
    """Identifies a frame. Together with the run's seed, it determines the frame's random draws."""

    scenario: str
    timestamp: str
    ego: str

    @property
    def instant(self) -> str:
        """The timestamp without leading or trailing zeros."""
        return plain_number(self.timestamp)


@dataclass(frozen=True)
class Recording:
    """One sweep of one agent's LiDAR: its time and the names of its files, which may be missing."""

    scenario: str
    agent: str
    roadside: bool
    time_ms: float  # on the scenario's clock
    folder: Path
    cloud_name: str
    label_name: str

    @property
    def cloud(self) -> Path:
        return self.folder / self.cloud_name

    @property
    def label(self) -> Path:
        return self.folder / self.label_name


@dataclass(frozen=True)
class Scenario:
    """One continuous recording of a group of agents, with one world frame and one clock."""

    folder: Path
    vehicles: tuple[str, ...]
    roadside: tuple[str, ...]
    tracks: dict[str, list[Recording]]  # each agent's recordings, oldest first
    instants: dict[str, dict[str, Recording]]  # by timestamp, the agents' recordings of that time
    ego_timestamps: dict[str, Sequence[str]]  # the frames that each agent has as the ego
    strays: tuple[Path, ...] = ()  # files and folders that belong to no frame
    guessed_tick_ms: float | None = None  # set if the timestamps' unit had to be assumed
    roadside_first: bool = False  # the order in which helpers are chosen

    @property
    def agents(self) -> tuple[str, ...]:
        if self.roadside_first:
            return self.roadside + self.vehicles
        return self.vehicles + self.roadside

    @property
    def timestamps(self) -> Sequence[str]:
        return self.ego_timestamps[self.agents[0]]

    def delayed(self, recording: Recording, delay_ms: float) -> Recording:
        """The agent's recording that is nearest to `delay_ms` before this one."""
        if not delay_ms:
            return recording
        found = nearest_in_time(self.tracks[recording.agent], recording.time_ms - delay_ms)
        return found if found.time_ms < recording.time_ms else recording

    def before(self, recording: Recording, count: int) -> list[Recording]:
        """The agent's last `count` recordings before this one, newest first."""
        track = self.tracks[recording.agent]
        end = bisect_left(track, recording.time_ms, key=lambda other: other.time_ms)
        return track[max(end - count, 0) : end][::-1]


def nearest_in_time(track: Sequence[Recording], time_ms: float) -> Recording:
    """The recording that is nearest to `time_ms`. A tie goes to the later one."""
    after = bisect_left(track, time_ms, key=lambda recording: recording.time_ms)
    near = track[max(after - 1, 0) : after + 1]
    return min(reversed(near), key=lambda recording: abs(recording.time_ms - time_ms))


def period_ms(tracks: Sequence[Sequence[Recording]]) -> float | None:
    """The median time between an agent's recordings, or None if no agent has two."""
    steps = [step for track in tracks for step in np.diff([r.time_ms for r in track])]
    return float(np.median(steps)) if steps else None


def clock_tick_ms(timestamps: Sequence[str]) -> float | None:
    """The unit in milliseconds of timestamps that are times, or None if they count frames.

    The unit of a Unix time follows from its magnitude. Other decimal numbers are seconds.
    """
    largest = max(map(Decimal, timestamps))
    for least, tick_ms in ((10**17, 1e-6), (10**14, 1e-3), (10**11, 1.0), (10**9, 1000.0)):
        if largest >= least:
            return tick_ms
    return 1000.0 if any("." in timestamp for timestamp in timestamps) else None


def list_frames(scenarios: dict[str, Scenario], ego: str) -> list[FrameKey]:
    """The frames for `ego`, which is `first`, `each`, `roadside` or an agent's id.

    Raises `InputError` if no scenario has such an agent.
    """

    def egos(scenario: Scenario) -> Sequence[str]:
        words = {
            "first": scenario.vehicles[:1],
            "each": scenario.vehicles,
            "roadside": scenario.roadside[:1],
        }
        return words.get(ego, [ego] if ego in scenario.agents else [])

    keys: list[FrameKey] = []
    for name, scenario in scenarios.items():
        own = [FrameKey(name, t, a) for a in egos(scenario) for t in scenario.ego_timestamps[a]]
        keys += sorted(own, key=lambda key: Decimal(key.timestamp))
    if keys:
        return keys
    if ego in ("first", "each"):
        raise InputError("The data set has only roadside units. Set dataset.ego=roadside.")
    if ego == "roadside":
        raise InputError("dataset.ego=roadside, but the data set has no roadside unit.")
    agents = sorted({agent for scenario in scenarios.values() for agent in scenario.agents})
    choices = ["first", "each", "roadside", *agents[:200]]
    raise InputError(f"dataset.ego={ego} is unknown. {nearest(ego, choices)}")


def spread_frames(keys: Sequence[T], count: int) -> list[T]:
    """At most `count` of the frames, evenly spaced."""
    return list(keys[:: max(len(keys) // max(count, 1), 1)][:count])
