"""Reads data files within a size limit, and normalises text encodings."""

import codecs
import stat
from pathlib import Path

from airfusion_perception.common.errors import DamagedFileError, InputError


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """The file's content.

    Raises `DamagedFileError` if the file is missing, unreadable, empty or a Git LFS pointer, and
    `InputError` if it is larger than `limit_bytes`.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise DamagedFileError(path, "it is not a regular file")
        if status.st_size > limit_bytes:
            raise InputError(
                f"{path} has {status.st_size:,} bytes, past the limit of {limit_bytes:,} for "
                "this kind of file. Check that it is the right file, or remove it."
            )
        content = path.read_bytes()
    except FileNotFoundError:
        raise DamagedFileError(path, "the file is missing") from None
    except OSError as error:
        raise DamagedFileError(path, f"it cannot be read: {error.strerror}") from None
    if not content or content.isspace():
        raise DamagedFileError(path, "the file is empty")
    if content.startswith(b"version https://git-lfs"):
        raise DamagedFileError(path, "it is a Git LFS pointer; run `git lfs pull`")
    return content


def as_utf8(content: bytes) -> bytes:
    """Convert UTF-16 and UTF-32 to UTF-8, and drop byte-order marks. Other data is unchanged."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif content[1:4:2] == b"\0\0":
        encoding = "utf-16-le"
    elif content[0:3:2] == b"\0\0":
        encoding = "utf-16-be"
    else:
        encoding = None
    if encoding:
        content = content.decode(encoding, "replace").encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content[3:]
    return content


def as_text(utf8: bytes) -> str:
    """Decode a label file, drop the DOS end-of-file mark, and replace non-breaking spaces.

    Invalid bytes are replaced. They come from legacy code pages and occur only in comments.
    """
    return utf8.decode(errors="replace").rstrip("\x1a").replace("\xa0", " ")
