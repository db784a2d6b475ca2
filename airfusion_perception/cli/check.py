"""`airfusion check`."""

from functools import partial

from airfusion_perception.cli.check_device import check_device
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.data.annotation import remark_sentences
from airfusion_perception.data.checks.files import check_layout, check_recording, recordings_of
from airfusion_perception.evaluation.inference.warnings import data_warnings
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import open_checkpoint
from airfusion_perception.runs.resources import open_dataset
from airfusion_perception.runs.schema import Check

_NOTES_LISTED = 20


def run(call: Invocation) -> None:
    settings = call.settings(Check)
    model = open_checkpoint(settings.checkpoint, settings.model)
    grid = settings.grid.applied_to(model.config.grid, settings.dataset)
    if settings.device:
        model.config = model.config.replace(grid=grid)
        check_device(settings, model)
    else:
        _check_data(settings, grid)


def _check_data(settings: Check, grid: Grid) -> None:
    dataset = open_dataset(settings.dataset.replace(strict=False))
    scenarios = dataset.scenarios.values()
    recordings = [recording for scenario in scenarios for recording in recordings_of(scenario)]
    findings = [f for scenario in scenarios for f in check_layout(scenario, dataset.settings.ego)]
    checked = prefetch(partial(check_recording, dataset), recordings, 2)
    for found in progress(checked, "Checking", len(recordings), unit="cloud"):
        findings += found
    problems, notes = (
        list(dict.fromkeys(str(f) for f in findings if f.kind == kind))
        for kind in ("problem", "note")
    )
    warnings = remark_sentences(f.remark for f in findings if f.kind == "warning")
    errors, channels = [settings.dataset.helper_errors()], [settings.channel]
    try:
        warnings += data_warnings(dataset, dataset.keys, grid, errors, channels, thorough=True)
    except InputError:
        if not problems:  # or the file that stopped it is listed among them
            raise

    agents, roadside = (
        sum(len(getattr(s, name)) for s in scenarios) for name in ("agents", "roadside")
    )
    files = len({path for recording in recordings for path in (recording.cloud, recording.label)})
    print(
        f"{len(scenarios)} scenarios, {sum(len(s.timestamps) for s in scenarios)} frames, "
        f"{agents} agents ({roadside} roadside), {files} files"
    )
    for message in notes[:_NOTES_LISTED]:
        print(f"note: {message}")
    if len(notes) > _NOTES_LISTED:
        print(f"note: and {len(notes) - _NOTES_LISTED} more")
    for message in warnings:
        print(f"warning: {message}")
    for message in problems:
        print(f"problem: {message}")
    if problems:
        raise InputError(f"{len(problems)} problem(s) found.")
    print(
        f"Every file can be read, with {len(warnings)} warning(s)." if warnings else "No problems."
    )
