"""`airfusion check`."""

from functools import partial

from tqdm import tqdm

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.resources import open_dataset
from airfusion_perception.cli.schema import Check
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.data.annotation import remark_sentences
from airfusion_perception.data.check import check_layout, check_recording, recordings_of
from airfusion_perception.data.idle import idle_errors
from airfusion_perception.data.survey import survey

_NOTES_LISTED = 20


def run(call: Invocation) -> None:
    dataset = open_dataset(call.settings(Check).dataset.replace(strict=False))
    scenarios = dataset.scenarios.values()
    recordings = [recording for scenario in scenarios for recording in recordings_of(scenario)]
    findings = [f for scenario in scenarios for f in check_layout(scenario, dataset.settings.ego)]
    checked = prefetch(partial(check_recording, dataset), recordings, 2)
    for found in tqdm(checked, "Checking", len(recordings), unit="cloud"):
        findings += found
    problems, notes = (
        list(dict.fromkeys(str(f) for f in findings if f.kind == kind))
        for kind in ("problem", "note")
    )
    warnings = remark_sentences(f.remark for f in findings if f.kind == "warning")
    settings = dataset.settings
    warnings += idle_errors(dataset, dataset.keys, settings, settings.max_agents)
    try:
        warnings += survey(dataset, dataset.keys, thorough=True)
    except InputError:
        if not problems:  # or the file that stopped it is listed among them
            raise

    agents, roadside = (
        sum(len(getattr(s, name)) for s in scenarios) for name in ("agents", "roadside")
    )
    files = len({path for recording in recordings for path in (recording.cloud, recording.label)})
    print(
        f"{len(scenarios)} scenarios, {sum(len(s.timestamps) for s in scenarios)} frames, "
        f"{agents} agents ({roadside} roadside), {files} files"
    )
    for message in notes[:_NOTES_LISTED]:
        print(f"note: {message}")
    if len(notes) > _NOTES_LISTED:
        print(f"note: and {len(notes) - _NOTES_LISTED} more")
    for message in warnings:
        print(f"warning: {message}")
    for message in problems:
        print(f"problem: {message}")
    if problems:
        raise InputError(f"{len(problems)} problem(s) found.")
    print(
        f"Every file can be read, with {len(warnings)} warning(s)." if warnings else "No problems."
    )
