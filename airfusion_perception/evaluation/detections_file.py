"""Reads any method's detections.jsonl, which has a frame's boxes and scores on each line."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import DamagedFileError, InputError, nearest
from airfusion_perception.common.files import check_format
from airfusion_perception.data.annotation import finite_numbers
from airfusion_perception.data.index import FrameKey, plain_number
from airfusion_perception.data.parsing.raw import as_utf8, read_bytes
from airfusion_perception.data.parsing.safe_json import parse_json

MAX_BYTES = 2**30
MAX_BOXES = 10_000  # in one frame
_FORMAT = 1


@dataclass(frozen=True)
class Line:
    """One frame's detections, best first."""

    boxes: NDArray  # [N, 7]
    scores: NDArray  # [N]
    agents: tuple[str, ...] = ()  # whose data they were made from, if the file says


def read_detections(path: Path, keys: Sequence[FrameKey]) -> dict[FrameKey, Line]:
    """The lines of `path`, under the `keys` that they name. Any other line is refused."""
    known: dict[str, dict[str, dict[str, FrameKey]]] = {}
    for key in keys:
        known.setdefault(key.scenario, {}).setdefault(key.instant, {})[key.ego] = key
    lines: dict[FrameKey, Line] = {}
    for where, entry in _entries(path):
        if not isinstance(entry, dict):
            raise InputError(f"{where} is not a JSON object with 'boxes' and 'scores'.")
        check_format(path, entry.get("format", _FORMAT), _FORMAT)
        key = _key(where, entry, known)
        if key in lines:
            raise InputError(
                f"{where} repeats the frame {key.scenario} {key.timestamp} of ego {key.ego}. "
                "Put all of a frame's boxes on one line."
            )
        lines[key] = _line(where, entry)
    if not lines:
        raise InputError(f"{path} lists no frame.")
    return lines


def _entries(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line's place and content. The file may also be one JSON list, as from `json.dump`."""
    content = as_utf8(read_bytes(path, MAX_BYTES)).rstrip(b"\x1a")
    if re.match(rb"\s*\[\s*[{\]]", content):
        for number, entry in enumerate(parse_json(path, content), 1):
            yield f"{path}, entry {number}", entry
        return
    for number, text in enumerate(content.splitlines(), 1):
        if text := as_utf8(text).strip():
            where = f"{path}, line {number}"
            try:
                yield where, parse_json(where, text)
            except DamagedFileError as error:
                raise InputError(f"{error}. Each line has to be one whole JSON object.") from None


def _key(
    where: str, entry: dict[str, Any], known: dict[str, dict[str, dict[str, FrameKey]]]
) -> FrameKey:
    for name in ("scenario", "timestamp"):
        if entry.get(name) is None:
            raise InputError(f"{where} has no '{name}'.")
    scenario, timestamp = str(entry["scenario"]).strip(), str(entry["timestamp"]).strip()
    if scenario not in known:
        raise InputError(
            f"{where}: the data set has no scenario {scenario[:80]!r}. Check dataset.root and "
            f"dataset.split. {nearest(scenario, list(known)[:12] if len(known) > 200 else known)}"
        )
    if not (egos := known[scenario].get(plain_number(timestamp))):
        raise InputError(f"{where}: {scenario} has no frame with the timestamp {timestamp[:40]!r}.")
    if entry.get("ego") is None and len(egos) == 1:
        return next(iter(egos.values()))
    if (ego := str(entry.get("ego")).strip()) not in egos:
        raise InputError(
            f"{where} has the ego {ego[:40]!r}, and this frame is scored for {', '.join(egos)}. "
            "Set dataset.ego to `each`, `roadside` or that id."
        )
    return egos[ego]


def _line(where: str, entry: dict[str, Any]) -> Line:
    for name in ("boxes", "scores"):
        if not isinstance(entry.get(name), list):
            raise InputError(f"{where} has no list '{name}'. With no detections, write [].")
    count = len(entry["boxes"])
    if count > MAX_BOXES:
        raise InputError(f"{where} has {count:,} boxes, past the limit of {MAX_BOXES:,}.")
    boxes, scores = finite_numbers(entry["boxes"]), finite_numbers(entry["scores"])
    if count and (boxes.shape != (count, 7) or (boxes[:, 3:6] < 0).any()):
        raise InputError(
            f"{where}: each box has to be seven finite numbers, [x, y, z, length, width, height, "
            "yaw], with no negative size."
        )
    if len(entry["scores"]) != count or scores.shape != (count,):
        raise InputError(f"{where} has to have one finite score for each of its {count} boxes.")
    order, agents = np.argsort(-scores, kind="stable"), entry.get("agents")
    named = tuple(map(str, agents)) if isinstance(agents, list) else ()
    return Line(boxes.reshape(-1, 7)[order], scores[order], named)
