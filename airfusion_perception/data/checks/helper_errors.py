"""Warnings for pose errors and delays that the selected frames cannot reproduce."""

from collections.abc import Iterator, Sequence

import numpy as np

from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.index import FrameKey, period_ms, spread_frames
from airfusion_perception.data.settings import HelperErrors


def idle_errors(
    dataset: Dataset, keys: Sequence[FrameKey], errors: HelperErrors, max_agents: int
) -> Iterator[str]:
    """A warning for each of `errors` that has no effect, or less than was requested.

    Only the data set's index is read.
    """
    if not (asked := {name: value for name, value in errors.helper_errors() if value}):
        return
    helpers = [
        (scenario, recording)
        for key in keys
        for scenario in [dataset.scenarios[key.scenario]]
        for agent, recording in scenario.instants[key.timestamp].items()
        if agent != key.ego
    ]
    if max_agents == 1 or not helpers:
        why = "dataset.max_agents is 1" if max_agents == 1 else "the ego is the only agent"
        yield f"{_as_overrides(asked)} cannot act: only helpers have errors, and {why}."
        return
    if not (delays := {name: value for name, value in asked.items() if "delay" in name}):
        return
    named, longest_ms = _as_overrides(delays), errors.fixed_delay_ms + errors.delay_ms
    step_ms = period_ms([s.tracks[r.agent] for s, r in spread_frames(helpers, 20)])
    late_ms = np.array([r.time_ms - s.delayed(r, longest_ms).time_ms for s, r in helpers])
    if step_ms is None:
        yield f"{named} cannot act: each scenario has one frame, so there is no earlier cloud."
        return
    spacing = f"the frames are {step_ms:.0f} ms apart (if they are not, set dataset.tick_ms)"
    if not late_ms.any():
        why = "no frame that is scored has an earlier one"
        why = f"a delay is rounded to a frame, and {spacing}" if 2 * longest_ms <= step_ms else why
        yield f"{named} cannot act: {why}."
    elif longest_ms < 0.9 * step_ms:
        yield f"{named} is under one frame: {spacing}, so a helper is on time or a frame late."
    elif errors.delay_ms == 0 and np.mean(np.abs(late_ms - longest_ms) > 0.2 * step_ms) > 0.5:
        yield (
            f"{named} makes the helpers {late_ms.mean():.0f} ms late on average: a delay is "
            f"rounded to a frame and ends at a scenario's first, and {spacing}."
        )
    elif late_ms.max() < longest_ms - step_ms:
        yield f"{named} is cut to {late_ms.max():.0f} ms, since the scenarios are no longer."
    if any(scenario.guessed_tick_ms for scenario, _ in helpers):
        yield (
            f"{named} needs the time of each frame, and the timestamps do not count in OPV2V's "
            "steps of 2. A step of 1 is taken for 100 ms. Set dataset.tick_ms to say what it is."
        )


def _as_overrides(values: dict[str, float]) -> str:
    return " ".join(f"dataset.{name}={value:g}" for name, value in values.items())
