"""`airfusion check`."""

from functools import partial

import torch

from airfusion_perception.common.devices import choose_device, describe, uses_bf16
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.data.annotation import remark_sentences
from airfusion_perception.data.checks.files import check_layout, check_recording, recordings_of
from airfusion_perception.evaluation.inference.warnings import data_warnings
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.runs.calibration import calibrate
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.device_check import differences, run_on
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
        _check_device(settings, model)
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


def _check_device(settings: Check, model: CooperativeModel) -> None:
    """Print the differences from the CPU and the times, in fp32 and in bf16 where it is in use."""
    device, dataset = choose_device(settings.device or "auto"), open_dataset(settings.dataset)
    if not model.calibrated:
        calibrate(model, lambda: (dataset, dataset.keys))
    print(f"Reference: {describe(torch.device('cpu'), False).removeprefix('Device: ')}")
    reference = run_on(model, dataset, settings.channel, torch.device("cpu"), bf16=False)
    failed = 0
    has_bf16 = uses_bf16("auto", device) and not model.config.classes()
    for bf16 in (False, True) if has_bf16 else (False,):
        run = run_on(model, dataset, settings.channel, device, bf16)
        print(f"\n{describe(device, bf16)}\n{'Time in ms':<46}{'device':>10}{'CPU':>10}")
        for name, time_ms in run.times_ms.items():
            print(f"  {name:<44}{time_ms:10.1f}{reference.times_ms[name]:10.1f}")
        print(f"{'Difference from the CPU':<46}{'measured':>10}{'limit':>10}")
        for found in differences(reference, run, bf16):
            verdict = "" if found.acceptable else "  too large"
            print(f"  {found.name:<44}{found.value:10.2g}{found.limit:10.2g}{verdict}")
            failed += not found.acceptable
    if failed:
        raise InputError(
            f"{failed} result(s) on device={device} differ from the CPU's by more than rounding. "
            "If only those in bf16 do, use precision=fp32."
        )
    print(f"\ndevice={device} agrees with the CPU.")
