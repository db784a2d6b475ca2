"""The checks of `airfusion check` that read every file of a data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.annotation import Remark
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.index import Recording, Scenario


@dataclass(frozen=True)
class Finding:
    """A run would skip or refuse a `problem`, warn about a `warning`, and ignore a `note`."""

    kind: Literal["problem", "warning", "note"]
    remark: Remark

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.remark.path, self.remark.text)))


def recordings_of(scenario: Scenario) -> list[Recording]:
    """The scenario's recordings that are part of a frame."""
    return list(
        dict.fromkeys(r for instant in scenario.instants.values() for r in instant.values())
    )


def check_layout(scenario: Scenario, ego: str) -> Iterator[Finding]:
    """Findings about a scenario's folders. `ego` is the value of `dataset.ego`."""
    if not scenario.vehicles and ego in ("first", "each"):
        text = "it has only roadside units, so it has no ego without dataset.ego=roadside"
        yield Finding("problem", Remark(str(scenario.folder), text))
    for stray in scenario.strays:
        yield Finding("note", Remark(str(stray), "it is no frame, and is ignored"))


def check_recording(dataset: Dataset, recording: Recording) -> list[Finding]:
    """Findings from reading a recording's labels and cloud."""
    findings = []
    checks: tuple[Callable[[Dataset, Recording], Iterator[Finding]], ...] = (_label, _cloud)
    for check in checks:
        try:
            findings += list(check(dataset, recording))
        except InputError as error:
            findings.append(Finding("problem", Remark("", str(error))))
    return findings


def _label(dataset: Dataset, recording: Recording) -> Iterator[Finding]:
    label = dataset.labels(recording)
    yield from (Finding("warning", remark) for remark in label.remarks)
    if (label.sizes[:, :2] == 0).any():
        text = "it has a box of zero area, which no detection can match"
        yield Finding("note", Remark(str(recording.label), text))


def _cloud(dataset: Dataset, recording: Recording) -> Iterator[Finding]:
    yield from (Finding("warning", remark) for remark in dataset.clouds(recording).remarks)
