"""`airfusion simulate`."""

from airfusion_perception.cli.tables import print_folder
from airfusion_perception.common.ranks import Ranks
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Simulate
from airfusion_perception.simulation.writer import write_split


def run(call: Invocation) -> None:
    settings = call.settings(Simulate)
    scenes = f"{settings.simulation.series}_{'[0-9]' * 5}"
    with run_folder(call, settings, (scenes,), Ranks()) as folder:
        write_split(settings.simulation, folder)
    print_folder(folder)
