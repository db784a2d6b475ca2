"""`airfusion report`."""

from pathlib import Path

from airfusion_perception.common.errors import InputError
from airfusion_perception.plots.figures import draw_figures
from airfusion_perception.plots.report import write_report
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.schema import Report


def run(call: Invocation) -> None:
    folder = Path(call.settings(Report).run).expanduser()
    if not any((folder / name).exists() for name in ("results.json", "curves.json")):
        raise InputError(f"run={folder} is not the folder of a finished eval, sweep or reproduce.")
    pictures = draw_figures(folder)
    if (folder / "results.json").exists():
        write_report(folder, pictures)
    print(f"Drew {len(pictures)} pictures in {folder}")
