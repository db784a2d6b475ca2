"""Opens the folders of finished `eval` and `score` runs, and checks that they can be compared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import read_json
from airfusion_perception.evaluation.detections_file import read_detections
from airfusion_perception.evaluation.metrics.matches import Matches
from airfusion_perception.evaluation.metrics.matches_file import (
    MATCHES_FILE,
    FrameMatches,
    read_matches,
)
from airfusion_perception.evaluation.results.files import FORMAT
from airfusion_perception.evaluation.results.rows import Row, flat_metrics
from airfusion_perception.evaluation.scoring import score_detections
from airfusion_perception.runs import resuming
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import DatasetSource
from airfusion_perception.schemes import BUILT_IN

_LINK_METRICS = (
    "helpers_in_range",
    "helpers_heard",
    "payload_bytes",
    "log2_payload_bytes",
    "channel_uses",
    "voxels_sent",
    "airtime_ms",
    "control_ms",
    "total_ms",
    "energy_mj",
    "snr_db",
    "snr_measured_db",
    "aircomp_mse",
    "superposed_share",
    "ideal_link",
    "dataset_protocol",
)


@dataclass(frozen=True)
class FinishedRun:
    """What a run's folder says about it."""

    name: str  # the folder, as the user wrote it
    settings: dict[str, Any]
    metrics: dict[str, Any]
    frames: list[FrameMatches]

    def matches(self) -> Matches:
        matches = Matches()
        for frame in self.frames:
            matches.add(frame.record, frame.key.scenario)
        return matches

    def row(self) -> Row:
        """Its main settings and metrics. What the run did not record is None."""
        settings = {name: self.settings.get(name) for name in ("scheme", "checkpoint", "power_dbm")}
        scheme, dataset = BUILT_IN.get(settings["scheme"] or ""), self.settings["dataset"]
        return {
            "name": self.name,
            **settings,
            "seed": self.settings.get("seed"),
            **flat_metrics(self.matches().metrics()),
            **{name: self.metrics.get(name) for name in _LINK_METRICS},
            "sends": scheme and scheme.sends,
            "dataset_root": dataset["root"],
        }


def open_comparable_runs(names: Sequence[str]) -> list[FinishedRun]:
    """The runs in these folders, each with its frames in the order of the first.

    Raises:
        InputError: If a folder holds no finished run, or its frames or ground truth differ.
    """
    first, *others = map(_open_run, names)
    for number, run in enumerate(others):
        _require_same_truth(first, run)
        by_key = {frame.key: frame for frame in run.frames}
        others[number] = replace(run, frames=[by_key[frame.key] for frame in first.frames])
    return [first, *others]


def _open_run(name: str) -> FinishedRun:
    folder = Path(name).expanduser()
    if not (folder / resuming.MANIFEST).is_file():
        raise InputError(f"runs names {name}, which is not the output folder of a run.")
    manifest = read_json(folder / resuming.MANIFEST, resuming.FORMAT)
    if not manifest.get("finished"):
        raise InputError(f"The run in {name} is unfinished. Repeat its command to resume it.")
    if not (folder / "metrics.json").is_file():
        raise InputError(
            f"{name} has no metrics.json, so it is not a run of eval or score. "
            "A sweep compares its own rows, in its differences.csv."
        )
    metrics = read_json(folder / "metrics.json", FORMAT)
    try:
        stored = (folder / MATCHES_FILE).is_file()
        frames = read_matches(folder) if stored else _score_again(folder, manifest)
        run = FinishedRun(name, manifest["settings"], metrics, frames)
        now = run.row()
        before = [metrics["frames"], *metrics["ap"].values()]
        after = [now["frames"], *(now[f"ap_{iou}"] for iou in metrics["ap"])]
        same = np.allclose(np.array(before, float), np.array(after, float), equal_nan=True)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"The files in {name} are damaged ({error!r}). Repeat that run.") from None
    if not same:
        cause = (
            f"its {MATCHES_FILE} is damaged" if stored else "the data or its scoring has changed"
        )
        raise InputError(
            f"The detections of {name} no longer give the AP in its metrics.json, so {cause}. "
            "Repeat that run."
        )
    return run


def _score_again(folder: Path, manifest: dict[str, Any]) -> list[FrameMatches]:
    """Versions 0.1 and 0.2 stored no matches, so their detections are scored against the data."""
    settings = manifest["settings"]
    try:
        if "." in settings["dataset"].get("format", ""):
            raise InputError("Its data format is a user's class, which no stored file may import.")
        dataset = open_dataset(DatasetSource.parse(settings["dataset"], "dataset."))
        lines = read_detections(folder / "detections.jsonl", dataset.keys)
        return score_detections(dataset, list(lines), lines)[1]
    except (InputError, OSError) as error:
        raise InputError(
            f"{folder} has no {MATCHES_FILE} (version {manifest.get('version')} wrote it), and its "
            f"detections cannot be scored again. {str(error).rstrip('.')}. Restore the data, or "
            "repeat that run."
        ) from None


def _require_same_truth(a: FinishedRun, b: FinishedRun) -> None:
    ours, theirs = ({frame.key: frame.truth for frame in run.frames} for run in (a, b))
    if ours.keys() != theirs.keys():
        key = next(key for key in (*ours, *theirs) if (key in ours) != (key in theirs))
        owner = a if key in ours else b
        problem = (
            f"different frames ({len(ours)} and {len(theirs)}): only {owner.name} has "
            f"{key.scenario} {key.timestamp} of ego {key.ego}"
        )
    elif changed := [key for key in ours if ours[key] != theirs[key]]:
        problem = (
            f"different ground truth in {len(changed)} of {len(ours)} frames, first in "
            f"{changed[0].scenario} {changed[0].timestamp}"
        )
    elif a.settings.get("score_at", "capture") != b.settings.get("score_at", "capture"):
        problem = "different ground truth, since only one has score_at=delivery"
    else:
        return
    raise InputError(
        f"{a.name} and {b.name} cannot be compared. They have {problem}.{_differing_settings(a, b)}"
    )


def _differing_settings(a: FinishedRun, b: FinishedRun) -> str:
    ours, theirs = (resuming.flat(run.settings) for run in (a, b))
    found = [
        f"{name} ({value} and {theirs[name]})"
        for name, value in ours.items()
        if name.partition(".")[0] in ("dataset", "frames") and theirs.get(name, value) != value
    ]
    return f" These settings differ: {', '.join(found[:4])}." if found else ""
