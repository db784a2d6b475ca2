"""What is known before a run to make its AP wrong, or one of its settings idle."""

from collections.abc import Iterable, Sequence

from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.idle import idle_errors
from airfusion_perception.data.index import FrameKey
from airfusion_perception.data.survey import survey
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.radio.channel import Channel
from airfusion_perception.radio.recorded import Recorded


def doubts(
    dataset: Dataset,
    keys: Sequence[FrameKey],
    grid: Grid,
    errors: Iterable[HelperErrors],
    channels: Iterable[Channel],
    thorough: bool = False,
) -> list[str]:
    """The warnings for scoring `keys` with a model on `grid`, under these errors and channels."""
    found = survey(dataset, keys, grid, thorough)
    for own in dict.fromkeys(errors):
        found += idle_errors(dataset, keys, own, dataset.settings.max_agents)
    for channel in channels:
        found += channel.warnings() if isinstance(channel, Recorded) else []
    return list(dict.fromkeys(found))
