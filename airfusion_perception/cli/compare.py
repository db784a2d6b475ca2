"""`airfusion compare`."""

from airfusion_perception.api.comparing import run_comparison
from airfusion_perception.cli.tables import print_folder, print_rows, print_verdicts
from airfusion_perception.evaluation.results.rows import DIFFERENCE_COLUMNS
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.schema import Compare

_COLUMNS = ("name", "scheme", "ap_0.5", "ap_0.7", "ap_3d_0.7", "payload_bytes", "total_ms")


def run(call: Invocation) -> None:
    settings = call.settings(Compare)
    folder, tables = run_comparison(call, settings)
    print_rows(tables["results"], _COLUMNS)
    print()
    print_rows(tables["differences"], DIFFERENCE_COLUMNS)
    print_verdicts(tables, settings.labels)
    assert folder is not None
    print_folder(folder)
