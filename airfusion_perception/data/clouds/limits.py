"""The size limits that all cloud formats share."""

from pathlib import Path

from airfusion_perception.common.errors import InputError

MAX_POINTS = 5_000_000
MAX_BYTES = 2**29  # of the file, and of the table that it unpacks to
MAX_HEADER_BYTES = 2**16


def check_size(path: Path, points: int, values_per_point: int) -> None:
    """Refuse a cloud that is too large, before memory is allocated for it."""
    if points > MAX_POINTS or 8 * points * values_per_point > MAX_BYTES:
        raise InputError(
            f"{path} has {points:,} points of {values_per_point:,} values, past the limit of "
            f"{MAX_POINTS:,} points or {MAX_BYTES // 8:,} values. Downsample it, or remove it."
        )
