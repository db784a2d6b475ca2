"""A walk over every file of a data set."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.annotation import read_annotation
from airfusion_perception.data.cloud import read_cloud_with_remark
from airfusion_perception.data.index import Scenario


@dataclass(frozen=True)
class Finding:
    message: str
    is_problem: bool  # a run would skip or refuse the file; otherwise it only deserves a note


def expected_files(scenario: Scenario) -> Iterator[Path]:
    for timestamp in scenario.timestamps:
        for agent in scenario.agents:
            yield from (scenario.path(agent, timestamp, kind) for kind in ("yaml", "pcd"))


def check_layout(scenario: Scenario) -> Iterator[Finding]:
    if not scenario.vehicles:
        yield Finding(f"{scenario.folder}: it has only roadside units, so it has no ego", True)
    for stray in scenario.strays:
        yield Finding(f"{stray}: it is no frame, and is ignored", False)


def check_file(path: Path) -> Finding | None:
    try:
        if path.suffix.lower() == ".pcd":
            cloud, remark = read_cloud_with_remark(path)
            remark = remark if len(cloud) else "it has no points"
        else:
            flat = (read_annotation(path).sizes[:, :2] == 0).any()
            remark = "it has a box of zero area, which no detection can match" if flat else ""
    except InputError as error:
        return Finding(str(error), True)
    return Finding(f"{path}: {remark}", False) if remark else None
