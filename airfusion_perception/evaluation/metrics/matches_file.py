"""matches.jsonl: which detections of each frame were correct. `compare` needs nothing else."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import check_format, replacing
from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.metrics.matches import MATCH_FIELDS

MATCHES_FILE = "matches.jsonl"
_FORMAT = 1


@dataclass(frozen=True)
class FrameMatches:
    """One scored frame."""

    key: FrameKey
    truth: int  # the `truth_checksum` of its ground truth at the time of capture
    record: dict[str, Any]  # from `match_record`


def truth_checksum(boxes: NDArray) -> int:
    """A checksum of boxes [N, 7] to about a millimetre, whatever their order.

    The rounding steps avoid round decimal numbers, so that another processor's rounding errors do
    not move a label across one.
    """
    values = np.column_stack([boxes[:, :6], np.cos(boxes[:, 6]), np.sin(boxes[:, 6])])
    rounded = np.floor(values * 1000 + 1 / np.pi).astype("<i8")
    return zlib.crc32(rounded[np.lexsort(rounded.T)].tobytes())


def write_matches(folder: Path, frames: Iterable[FrameMatches]) -> None:
    with replacing(folder / MATCHES_FILE) as scratch, scratch.open("w") as stream:
        for frame in frames:
            key = [frame.key.scenario, frame.key.timestamp, frame.key.ego]
            record = {name: frame.record[name] for name in MATCH_FIELDS}
            line = {"format": _FORMAT, "key": key, "truth": frame.truth, **record}
            print(json.dumps(line, allow_nan=False), file=stream)


def read_matches(folder: Path) -> list[FrameMatches]:
    """The frames that a run has scored. Raises an `InputError` if a line cannot be read."""
    path, frames = folder / MATCHES_FILE, []
    for number, text in enumerate(path.read_bytes().splitlines(), 1):
        try:
            line = json.loads(text)
            check_format(path, line["format"], _FORMAT)
            record = {name: line[name] for name in MATCH_FIELDS}
            frames.append(FrameMatches(FrameKey(*map(str, line["key"])), line["truth"], record))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged in line {number}. Repeat that run.") from None
    return frames
