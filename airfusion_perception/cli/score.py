"""`airfusion score`."""

import logging
from pathlib import Path

from airfusion_perception.cli.tables import print_aps, print_folder, print_skipped
from airfusion_perception.common.files import write_json
from airfusion_perception.common.ranks import Ranks
from airfusion_perception.evaluation.detections_file import read_detections
from airfusion_perception.evaluation.metrics.matches_file import MATCHES_FILE, write_matches
from airfusion_perception.evaluation.results.files import FORMAT
from airfusion_perception.evaluation.scoring import score_detections
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Score

log = logging.getLogger(__name__)


def run(call: Invocation) -> None:
    settings = call.settings(Score)
    dataset = open_dataset(settings.dataset)
    lines = read_detections(Path(settings.detections).expanduser(), dataset.keys)
    with run_folder(call, settings, ("metrics.json", MATCHES_FILE), Ranks()) as folder:
        metrics, frames = score_detections(dataset, dataset.keys[: settings.frames], lines)
        write_matches(folder, frames)
        metrics["warnings"] += [
            f"dataset.{name}={value:g} has no effect on detections that are already made."
            for name, value in settings.dataset.helper_errors()
            if value
        ]
        write_json(folder / "metrics.json", {"format": FORMAT, **metrics})
        for warning in metrics["warnings"]:
            log.warning(warning)
        print(f"\n{settings.detections}")
        print_aps(settings.dataset.root, metrics)
        print_skipped(metrics["skipped"], metrics["frames_skipped"])
    print_folder(folder)
