"""The frames that a run has finished, so that it can resume and its ranks can share the work."""

import json
import uuid
import zlib
from pathlib import Path
from typing import Any, BinaryIO

from airfusion_perception.common.files import check_format
from airfusion_perception.compat.journal import current_entry
from airfusion_perception.data.index import FrameKey

FORMAT = 4
Entry = dict[str, Any]


class Journal:
    """A log of finished frames. Each rank appends to a file of its own, with one line per frame.

    A line starts with its checksum, so a line that a kill or a full disk cut short is ignored.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "journal"
        self._folder.mkdir(exist_ok=True)
        earlier = len(list(self._folder.glob("*.log")))  # so that later lines sort last, and win
        self._own = self._folder / f"{earlier:06d}-{uuid.uuid4().hex}.log"

    def append(self, key: FrameKey, entry: Entry) -> None:
        named = {"format": FORMAT, "key": [key.scenario, key.timestamp, key.ego], **entry}
        text = json.dumps(named, allow_nan=False).encode()
        with self._own.open("ab") as stream:
            stream.write(b"%08x %b\n" % (zlib.crc32(text), text))

    def index(self) -> dict[FrameKey, tuple[Path, int]]:
        """Where each finished frame's line is."""
        places = {}
        for path in sorted(self._folder.glob("*.log")):
            with path.open("rb") as stream:
                offset = 0
                while (entry := _next_entry(stream)) is not None:
                    if entry:
                        check_format(path, entry.get("format"), FORMAT)
                        places[FrameKey(*entry["key"])] = path, offset
                    offset = stream.tell()
        return places

    @staticmethod
    def read(path: Path, offset: int) -> Entry:
        with path.open("rb") as stream:
            stream.seek(offset)
            return current_entry(_next_entry(stream) or {})


def _next_entry(stream: BinaryIO) -> Entry | None:
    """None at the end, and an empty entry for a damaged line."""
    line = stream.readline()
    if not line:
        return None
    checksum, _, text = line.rstrip(b"\n").partition(b" ")
    return json.loads(text) if checksum == b"%08x" % zlib.crc32(text) else {}
