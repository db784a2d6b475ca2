"""`airfusion eval`."""

from typing import Any

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.evaluating import print_idealised, report_skipped, start_job
from airfusion_perception.cli.schema import Eval
from airfusion_perception.cli.tables import print_aps, print_rows
from airfusion_perception.common.files import write_json
from airfusion_perception.evaluation.results import FORMAT, write_metrics
from airfusion_perception.plots.figures import draw_figures

_PRODUCTS = ("metrics.json", "detections.jsonl", "curves.json", "timing.json")


def run(call: Invocation) -> None:
    settings = call.settings(Eval)
    with start_job(call, settings, [settings.point()], _PRODUCTS) as job:
        done = job.run(settings)
        if not job.ranks.leads:
            return
        totals = done.totals()
        metrics = write_metrics(done, totals, job.warnings)
        if metrics["frames"]:
            # Apart from metrics.json, which two runs give byte for byte
            solver_ms = totals.tallies[0].solver_ms / metrics["frames"]
            write_json(job.folder / "timing.json", {"format": FORMAT, "solver_ms": solver_ms})
            _print_metrics(settings, metrics)
        report_skipped(totals)
        if settings.pictures:
            draw_figures(job.folder)


def _print_metrics(settings: Eval, metrics: dict[str, Any]) -> None:
    channel = type(settings.channel).__name__.lower()
    print(f"\n{settings.checkpoint}, {settings.scheme}, {channel}, {settings.power_dbm:g} dBm")
    print_aps(settings.dataset.root, metrics)
    link = ["snr_db", "snr_measured_db", "aircomp_mse", "voxels_sent"]
    link += ["airtime_ms", "control_ms", "total_ms", "energy_mj"]
    link += ["helpers_left_out"] if metrics["helpers_left_out"] else []
    print_rows([metrics], [*link, "unproven_share"])
    print_idealised([settings.point()])
    print()
