"""`airfusion eval`."""

from airfusion_perception.api.evaluating import run_evaluation
from airfusion_perception.cli import tables
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.schema import Eval


def run(call: Invocation) -> None:
    settings = call.settings(Eval)
    job, metrics = run_evaluation(call, settings)
    if not job.ranks.leads:
        return
    channel = type(settings.channel).__name__.lower()
    print(f"\n{settings.checkpoint}, {settings.scheme}, {channel}, {settings.power_dbm:g} dBm")
    tables.print_aps(settings.dataset.root, metrics)
    link = ["snr_db", "snr_measured_db", "aircomp_mse", "voxels_sent", "superposed_share"]
    link += ["helpers_left_out"] if metrics["helpers_left_out"] else []
    tables.print_rows([metrics], [*link, "unproven_share"])
    cost = ["payload_bytes", "channel_uses", "airtime_ms", "control_ms", "total_ms", "energy_mj"]
    tables.print_rows([metrics], cost)
    tables.print_idealised([settings.point()])
    print()
    tables.print_skipped(metrics["skipped"], metrics["frames_skipped"])
    tables.print_folder(job.folder)
