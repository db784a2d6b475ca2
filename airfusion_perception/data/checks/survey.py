"""Checks on a sample of frames, for geometry that cannot be right and settings without effect.

Such mistakes raise no error and only change the AP. Each warning says what was observed, its likely
cause, and the setting that corrects it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.annotation import remark_sentences
from airfusion_perception.data.checks.box_fit import misfit_warning
from airfusion_perception.data.checks.coverage import (
    MIN_BOXES,
    blind_sector_warning,
    frame_coverage,
)
from airfusion_perception.data.checks.tilt import tilt_warning
from airfusion_perception.data.clouds.ground import ground_z_m
from airfusion_perception.data.dataset import LABELS_MERGED, Dataset
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.data.settings import SENSOR_HEIGHT_M, DatasetSettings, HelperErrors
from airfusion_perception.geometry.boxes import corners, within
from airfusion_perception.geometry.grid import Grid

_GROUND_TOLERANCE_M = 0.6  # the heights of roof-mounted LiDARs vary by about this much


def survey(
    dataset: Dataset,
    keys: Sequence[FrameKey],
    grid: Grid | None = None,
    thorough: bool = False,
    merges: bool = True,
) -> list[str]:
    """The warnings for scoring `keys` with a model on `grid`.

    It reads one frame each of 4 to 16 scenarios, or of up to 200 if `thorough`. A caller that
    reports every frame's remarks itself passes `merges=False`, to omit those on merged labels.
    """
    count = 200 if thorough else int(np.clip(len(keys) // 10, 4, 16))
    readings = (dataset.read(key, Seed(), HelperErrors()) for key in _sample(keys, count))
    frames = [reading.frame for reading in readings if reading.frame]
    settings = dataset.settings
    labelled = [frame for frame in frames if frame.labelled]
    coverages = [frame_coverage(frame, dataset.reader.lists_what_it_sees) for frame in labelled]
    misfit = misfit_warning(dataset, labelled, coverages)
    merges = merges and not misfit  # misplaced boxes also overlap by chance
    merged = (r for frame in frames for r in frame.remarks if merges and r.text == LABELS_MERGED)
    # One mistake can trigger several of these. The first is the closest to its cause.
    geometry = (
        misfit
        or tilt_warning(dataset, frames)
        or _ground_warning(frames, settings, grid)
        or _range_warning(frames, settings)
    )
    found = (
        geometry,
        blind_sector_warning([coverage for own in coverages for coverage in own]),
        *remark_sentences(merged),
        *_index_warnings(dataset),
        _no_helpers_warning(dataset, frames),
        *_grid_warnings(settings, grid),
        *_ignored_settings(dataset),
    )
    return [sentence for sentence in found if sentence]


def _sample(keys: Sequence[FrameKey], count: int) -> list[FrameKey]:
    """The middle frame of `count` scenarios, or several frames of each if there are few."""
    scenarios: dict[str, list[FrameKey]] = {}
    for key in keys:
        scenarios.setdefault(key.scenario, []).append(key)
    each = max(4 // max(len(scenarios), 1), 1)
    chosen = spread_frames(list(scenarios.values()), count)
    return [key for own in chosen for key in spread_frames(own[len(own) // (2 * each) :], each)]


def _index_warnings(dataset: Dataset) -> Iterator[str]:
    yield from dataset.reader.warnings
    if skipped := dataset.reader.skipped:
        yield f"{len(skipped)} frame(s) are skipped, since the index is incomplete. {skipped[0]}."


def _ground_warning(
    frames: list[Frame], settings: DatasetSettings, grid: Grid | None
) -> str | None:
    """A warning if the road is not at the height that the model expects."""
    heights = [ground_z_m(frame.agents[0].cloud) for frame in frames]
    if not (seen := [height for height in heights if height is not None]):
        return None
    ground_m = float(np.quantile(seen, 0.5, method="nearest"))
    if abs(ground_m + SENSOR_HEIGHT_M) > _GROUND_TOLERANCE_M:
        stored_m = ground_m + SENSOR_HEIGHT_M - settings.sensor_height_m
        stored_m = round(stored_m, 1) if abs(stored_m) > 0.15 else 0  # an origin on the road
        return (
            f"The ground is at z = {stored_m + 0:g} m in the ego's clouds, and is expected at "
            f"{0 - settings.sensor_height_m:g} m. The LiDAR is likely at another height, or "
            f"the clouds' origin is not at the LiDAR. Set dataset.sensor_height_m={0 - stored_m:g}"
            " to move the clouds to where the model expects them."
        )
    for frame, height in zip(frames, heights, strict=True):
        if (
            height is not None
            and abs(height - ground_m) > 1
            and _labels_confirm_ground(frame, height)
        ):
            return (
                f"The ground is at z = {height:.1f} m for the ego {frame.key.ego} of "
                f"{frame.key.scenario}, and at {ground_m:.1f} m for others, so its "
                "LiDAR is likely at another height. Score it apart, with its own "
                "dataset.sensor_height_m."
            )
    if grid and not grid.range_m[2] < ground_m + 0.5 < grid.range_m[5]:
        return (
            f"The ground is at z = {ground_m:.1f} m, and the model's grid only takes points from "
            f"{grid.range_m[2]:g} to {grid.range_m[5]:g} m. Change z in grid.range_m."
        )
    return None


def _labels_confirm_ground(frame: Frame, ground_m: float) -> bool:
    """Whether nearby labels confirm this road height, which a bridge or a jam can distort."""
    boxes = frame.vehicles()[1]
    boxes = boxes[np.hypot(*boxes[:, :2].T) < 30]
    return len(boxes) > 0 and bool(abs(np.median(boxes[:, 2] - boxes[:, 5] / 2) - ground_m) < 0.5)


def _range_warning(frames: list[Frame], settings: DatasetSettings) -> str | None:
    """A warning if most labels are not scored, apart from those beyond the protocol's range."""
    if not (labelled := [frame for frame in frames if frame.labelled]):
        return None
    limits, usual = settings.truth_range_m, settings.protocol_defaults().truth_range_m
    boxes = np.concatenate([frame.vehicles()[1] for frame in labelled])
    scored, near = labelled[0].in_range(boxes, limits), within(boxes, usual, corners_in_height=0)
    if len(boxes) < MIN_BOXES or (2 * scored.sum() >= near.sum() and scored.mean() >= 0.1):
        return None
    seen = f"Only {scored.sum()} of {len(boxes)} labelled vehicles in a sample are scored."
    beside = within(boxes, limits, corners_in_height=0) & ~scored
    if 2 * beside.sum() > (~scored).sum():
        nearest = np.argsort(np.hypot(*boxes[:, :2].T))[: len(boxes) // 4 + 1]
        if beside[nearest].mean() <= 0.5:
            heights = corners(boxes[beside | scored])[..., 2]
            wider = [*limits[:2], np.floor(heights.min()), *limits[3:5], np.ceil(heights.max())]
            return (
                f"{seen} The distant ones are too high or low, so the road likely rises or falls. "
                f"Set dataset.truth_range_m={_as_list(wider)} to score them, unless you compare "
                "with a benchmark's published results."
            )
        return (
            f"{seen} The others are too high or low: their centres are near z = "
            f"{np.median(boxes[beside, 2]):.1f} m. Check the labels' 'location' and 'center', or "
            f"widen z in dataset.truth_range_m, which is {_as_list(limits)}."
        )
    return (
        f"{seen} The others are too far: half are over "
        f"{np.median(np.hypot(*boxes[~scored, :2].T)):.0f} m from the ego. If that is right, widen "
        f"dataset.truth_range_m, which is {_as_list(limits)}. Otherwise check the poses."
    )


def _no_helpers_warning(dataset: Dataset, frames: list[Frame]) -> str | None:
    settings = dataset.settings
    if settings.max_agents == 1 or any(len(frame.agents) > 1 for frame in frames):
        return None
    wider = dataset.changed(radio_range_m=1e12)
    readings = (wider.read(frame.key, Seed(), HelperErrors()).frame for frame in frames[:4])
    apart = [np.hypot(*at[:2]) for frame in readings if frame for at in frame.positions()[1:]]
    if not apart:
        return None
    return (
        f"No helper is in range in a sample of {len(frames)} frame(s): the nearest is "
        f"{min(apart):.0f} m away, and dataset.radio_range_m is {settings.radio_range_m:g}. Raise "
        "that, or check that all poses are in metres and in one world frame."
    )


def _grid_warnings(settings: DatasetSettings, grid: Grid | None) -> Iterator[str]:
    if grid is None:
        return
    scored, covered = np.array(settings.truth_range_m), np.array(grid.range_m)
    common = np.r_[np.maximum(scored, covered)[:3], np.minimum(scored, covered)[3:]]
    common[[2, 5]] = scored[[2, 5]]
    # A car that reaches less than this beyond the grid still has most of its points in it.
    if np.abs(common - scored).max() > 2:
        yield (
            f"The model's grid covers {_as_list(covered)}, which is less than the range that is "
            f"scored, {_as_list(scored)}. Every vehicle beyond the grid counts as missed. Set "
            f"dataset.truth_range_m={_as_list(common)} or widen grid.range_m."
        )


def _ignored_settings(dataset: Dataset) -> Iterator[str]:
    usual = dataset.settings.protocol_defaults()
    for name in dataset.reader.unread:
        if (value := getattr(dataset.settings, name)) != getattr(usual, name):
            yield f"dataset.{name}={value} has no effect, since the format fixes that convention."


def _as_list(limits: Sequence[float] | np.ndarray) -> str:
    return f"[{','.join(f'{limit:g}' for limit in limits)}]"
