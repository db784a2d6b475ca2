"""`airfusion sweep`."""

import shlex
from dataclasses import replace
from itertools import product

from airfusion_perception.cli import tables as terminal
from airfusion_perception.common.errors import InputError
from airfusion_perception.data.dataset import HelperErrors
from airfusion_perception.evaluation.inference.evaluator import OperatingPoint
from airfusion_perception.evaluation.results.files import table_files, write_tables
from airfusion_perception.evaluation.results.sweep_tables import (
    TABLES,
    reference_points,
    sweep_tables,
)
from airfusion_perception.plots.report import REPORT_FILES, draw_results
from airfusion_perception.runs.config import Invocation, split_override
from airfusion_perception.runs.job import start_job
from airfusion_perception.runs.schema import Sweep

_COLUMNS = (
    "checkpoint",
    "scheme",
    "power_dbm",
    "max_agents",
    "deadline_ms",
    "ap_0.5",
    "ap_0.7",
    "ap_0.7_std",
    "snr_db",
    "snr_measured_db",
    "superposed_share",
    "payload_bytes",
    "channel_uses",
    "airtime_ms",
    "control_ms",
    "total_ms",
    "variant",
)
_VARIABLE = (
    "scheme",
    "power_dbm",
    "link",
    "channel",
    "correct",
    "score_at",
    *(f"dataset.{name}" for name in HelperErrors.model_fields),
)


def run(call: Invocation) -> None:
    call, settings = call.resolved(Sweep)
    points = list(
        dict.fromkeys(
            p for variant in settings.sweep.variants or [""] for p in _points(call, variant)
        )
    )
    with start_job(call, settings, points, (*table_files(TABLES), *REPORT_FILES)) as job:
        points = list(job.points)
        shown = max(range(len(points)), key=lambda i: _closeness(points[i], settings))
        done = job.run(settings, shown, reference_points(points))
        if not job.ranks.leads:
            return
        totals = done.totals()
        tables = sweep_tables(points, totals, job.models)
        write_tables(job.folder, tables, totals, job.warnings)
        job.conclude(totals)
        draw_results(job.folder, {})
    print(f"Scoring rule: {totals.protocol}")
    terminal.print_rows(tables["results"], _COLUMNS)
    terminal.print_idealised(points)
    terminal.print_verdicts(tables, {})
    terminal.print_skipped(totals.skipped, totals.frames_skipped)
    terminal.print_folder(job.folder)


def _points(call: Invocation, variant: str) -> list[OperatingPoint]:
    """The grid under one variant. A power, scheme or deadline that it names replaces that axis."""
    try:
        overrides = shlex.split(variant)
    except ValueError as error:
        raise InputError(
            f"sweep.variants has '{variant}', which cannot be split into settings: {error}."
        ) from None
    names = [split_override(override)[0] for override in overrides]
    for name in names:
        if name not in _VARIABLE and not name.startswith(("link.", "channel.", "correct.")):
            raise InputError(
                f"sweep.variants cannot change {name} within one pass. "
                f"It can change: {', '.join(_VARIABLE)}. For several models, use sweep.checkpoint."
            )
    settings = call.adding_variant(*overrides).settings(Sweep)
    axes = settings.sweep
    if axes.scheme and "scheme" not in names:  # each may have defaults of its own
        calls = (call.adding_variant(*overrides, f"scheme={name}") for name in axes.scheme)
        return [p for one in calls for p in _grid(one.settings(Sweep), variant, names)]
    return _grid(settings, variant, names)


def _grid(settings: Sweep, variant: str, names: list[str]) -> list[OperatingPoint]:
    """One scheme along the other axes, except for those that the variant `names`."""
    axes, base = settings.sweep, settings.point()
    links = [settings.link.replace(deadline_ms=deadline_ms) for deadline_ms in axes.deadline_ms]
    truth_agents = max([base.max_agents, *axes.max_agents])
    return [
        replace(
            base,
            radio=base.radio.replace(power_dbm=power_dbm, link=link),
            max_agents=agents,
            seed=seed,
            variant=variant,
            checkpoint=checkpoint,
            truth_agents=truth_agents if axes.one_truth else None,
        )
        for checkpoint, power_dbm, agents, link, seed in product(
            axes.checkpoint or [""],
            axes.power_dbm if axes.power_dbm and "power_dbm" not in names else [settings.power_dbm],
            axes.max_agents or [base.max_agents],
            links if links and "link.deadline_ms" not in names else [settings.link],
            axes.seed or [base.seed],
        )
    ]


def _closeness(point: OperatingPoint, settings: Sweep) -> tuple[bool, float, int]:
    """How near a point is to the run's own settings. The nearest one gets the frame pictures."""
    radio = point.radio
    return (
        radio.scheme == settings.scheme,
        -abs(radio.power_dbm - settings.power_dbm),
        point.max_agents,
    )
