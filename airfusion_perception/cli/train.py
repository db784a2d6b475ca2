"""`airfusion train`."""

from airfusion_perception.cli.tables import print_folder
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.training import run_training
from airfusion_perception.training.loop import BEST


def run(call: Invocation) -> None:
    result = run_training(call)
    if result.ranks.leads:
        best = "none" if result.best_ap is None else f"{result.best_ap:.3f}"
        print(f"Best validation AP@0.7: {best}, in {BEST}")
        print_folder(result.folder)
