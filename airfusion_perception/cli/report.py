"""`airfusion report`."""

from pathlib import Path

from airfusion_perception.common.errors import InputError
from airfusion_perception.plots.report import draw_results
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.schema import Report


def run(call: Invocation) -> None:
    settings = call.settings(Report)
    folder = Path(settings.run).expanduser()
    if not any((folder / name).exists() for name in ("results.json", "curves.json")):
        raise InputError(
            f"run={folder} is not the folder of a finished eval, sweep, reproduce or compare."
        )
    count = draw_results(folder, settings.labels)
    print(f"Drew {count} pictures, table.tex and report.html in {folder}")
