"""`compare`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from airfusion_perception.common.ranks import Ranks
from airfusion_perception.evaluation.results.files import table_files, write_tables
from airfusion_perception.evaluation.results.rows import Row, difference_rows
from airfusion_perception.plots.report import REPORT_FILES, draw_results
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.finished import open_comparable_runs
from airfusion_perception.runs.keywords import python_call
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Compare

Folder = str | os.PathLike[str]


def compare(*folders: Folder | Sequence[Folder], **settings: Any) -> list[dict[str, Any]]:
    """Compare the APs of finished runs on the same frames, as `airfusion compare` does.

    Each difference has a 95 % interval from a paired bootstrap over the scenarios. The call leaves
    no file unless `output_dir` is given. With that, it writes `differences.csv`, `results.csv`,
    `table.tex`, the figures and `report.html` there.

    Args:
        *folders: The `output_dir` of two or more runs of `evaluate`, `airfusion eval` or
            `airfusion score`, one by one or as a list. `runs=[...]` means the same.
        **settings: `output_dir`, `overwrite`, and `labels`, which maps a run's folder to its name
            in the figures and tables.

    Returns:
        The rows of `differences.csv`, one for each pair of runs and each `iou`. `difference` is the
            AP of run `a` minus that of run `b`, and `low` and `high` are the ends of its interval.
            `verdict` is `better`, `worse`, `tie`, or `too few scenarios` if there are fewer than 5.

    Raises:
        ValueError: If a folder holds no finished run, or the runs' frames or ground truth differ.

    Examples:
        >>> import airfusion_perception as af
        >>> from tempfile import TemporaryDirectory
        >>> model, frames = af.load_model(), af.open_dataset("demo")[:10:2]
        >>> with TemporaryDirectory() as fused, TemporaryDirectory() as alone:
        ...     _ = af.evaluate(model, frames, output_dir=fused, pictures=0)
        ...     _ = af.evaluate(model, frames, output_dir=alone, pictures=0, scheme="ego_only")
        ...     rows = af.compare([fused, alone])
        >>> rows[-1]["iou"], rows[-1]["verdict"]
        (0.7, 'better')
    """
    listed = [
        run for item in folders for run in (item if isinstance(item, list | tuple) else [item])
    ]
    call = python_call("compare", {"runs": listed} | settings)
    return run_comparison(call, call.settings(Compare))[1]["differences"]


def run_comparison(call: Invocation, settings: Compare) -> tuple[Path | None, dict[str, list[Row]]]:
    """The output folder, if there is one, and the tables `results` and `differences`."""
    runs = open_comparable_runs(settings.runs)
    tables = {
        "results": [run.row() for run in runs],
        "differences": difference_rows({run.name: run.matches().bootstraps() for run in runs}),
    }
    if call.from_python and not settings.output_dir:
        return None, tables
    warnings = [f"{run.name}: {text}" for run in runs for text in run.metrics.get("warnings", [])]
    products = (*table_files(list(tables)), *REPORT_FILES, "figures")
    with run_folder(call, settings, products, Ranks()) as folder:
        write_tables(folder, tables, None, warnings)
        draw_results(folder, settings.labels)
    return folder, tables
