"""Warnings before a run: data that would make its AP wrong, and settings that have no effect."""

from collections.abc import Iterable, Sequence

from airfusion_perception.data.checks.helper_errors import idle_errors
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.channels.recorded import Recorded


def data_warnings(
    dataset: Dataset,
    keys: Sequence[FrameKey],
    grid: Grid,
    errors: Iterable[HelperErrors],
    channels: Iterable[Channel],
    thorough: bool = False,
) -> list[str]:
    """The warnings for scoring `keys` with a model on `grid`, under these errors and channels."""
    found = survey(dataset, keys, grid, thorough, merges=thorough)  # a run reports its own
    for own in dict.fromkeys(errors):
        found += idle_errors(dataset, keys, own, dataset.settings.max_agents)
    for channel in channels:
        found += channel.warnings() if isinstance(channel, Recorded) else []
    return list(dict.fromkeys(found))


def run_warnings(
    evaluator: Evaluator, keys: Sequence[FrameKey], points: Sequence[OperatingPoint]
) -> list[str]:
    """The data warnings, and one for each error or correction that affects no operating point."""
    dataset, radios = evaluator.dataset, [point.radio for point in points]
    errors = [point.errors for point in points]
    channels = (radio.channel for radio in radios if radio.protocol.family != "no radio")
    found = data_warnings(dataset, keys, evaluator.model.config.grid, errors, channels)
    if all(radio.protocol.sends == "nothing" for radio in radios):
        found += [
            f"dataset.{name}={value:g} has no effect, since the helpers send nothing."
            for name, value in dict.fromkeys(item for own in errors for item in own)
            if value
        ]
    idle = [point.correct.idle() for point in points]
    found += [warning for warning in idle[0] if all(warning in other for other in idle)]
    stills = all(len(dataset.scenarios[key.scenario].timestamps) == 1 for key in keys)
    if stills and any(point.score_at == "delivery" for point in points):
        found.append("score_at=delivery cannot act: each scenario has one frame, so no car moves.")
    return found
