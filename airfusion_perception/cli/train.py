"""`airfusion train`."""

from airfusion_perception.api.training import run_training
from airfusion_perception.cli.tables import print_folder
from airfusion_perception.runs.config import Invocation
from airfusion_perception.training.loop import BEST


def run(call: Invocation) -> None:
    folder, ranks, best = run_training(call)
    if ranks.leads:
        print(f"Best validation AP@0.7: {'none' if best is None else f'{best:.3f}'}, in {BEST}")
        print_folder(folder)
