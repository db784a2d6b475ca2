"""`airfusion check`."""

from tqdm import tqdm

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.resources import open_dataset
from airfusion_perception.cli.schema import Check
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.data.check import check_file, check_layout, expected_files

_NOTES_LISTED = 20


def run(call: Invocation) -> None:
    dataset = open_dataset(call.settings(Check).dataset)
    scenarios = dataset.scenarios.values()
    files = [path for scenario in scenarios for path in expected_files(scenario)]
    findings = [finding for scenario in scenarios for finding in check_layout(scenario)]
    findings += filter(
        None, tqdm(prefetch(check_file, files, 2), "Checking", len(files), unit="file")
    )
    problems, notes = (
        [f.message for f in findings if f.is_problem == kind] for kind in (True, False)
    )

    agents, vehicles = (
        sum(len(getattr(s, name)) for s in scenarios) for name in ("agents", "vehicles")
    )
    print(
        f"{len(scenarios)} scenarios, {sum(len(s.timestamps) for s in scenarios)} frames, "
        f"{agents} agents ({agents - vehicles} roadside), {len(files)} files"
    )
    for message in notes[:_NOTES_LISTED]:
        print(f"note: {message}")
    if len(notes) > _NOTES_LISTED:
        print(f"note: and {len(notes) - _NOTES_LISTED} more")
    for message in problems:
        print(f"problem: {message}")
    if problems:
        raise InputError(f"{len(problems)} problem(s) found.")
    print("No problems.")
