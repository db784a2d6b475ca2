"""Simulated scenes on disk, as an OPV2V split."""

import errno
import hashlib
import io
import json
import logging
import shutil
import sys
import zlib
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml
from filelock import FileLock
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import cache_home, write_json
from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.simulation.scene import SimulationSettings, record_scene

REVISION = 1  # raise it when the same settings give other scenes, so that caches are rebuilt
_MANIFEST = "files.json"
# The mean size of one agent's files for one frame, in binary, by the kind of scene
_OPV2V_LIKE_BYTES, _PHYSICAL_BYTES = 0.72e6, 1.0e6
_ASCII_FACTOR = 3.4
_ANNOUNCED_BYTES = 1e8  # about 40 scenes of one frame
log = logging.getLogger(__name__)


def write_split(settings: SimulationSettings, folder: Path) -> None:
    """Simulate the scenes that are missing from `folder` or damaged.

    The size of a large set is printed first. Raises `InputError` if the disk has too little room.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scenes = enumerate(_scene_folders(settings, folder))
    missing = [(i, scene) for i, scene in scenes if not _is_complete(scene)]
    if missing:
        _check_disk_space(settings, len(missing), folder)
        written = prefetch(partial(_write_scene, settings), missing, workers=2)
        for _ in progress(written, "Simulating", len(missing), unit="scene"):
            pass


def cached_split(settings: SimulationSettings) -> Path:
    """The cache folder of these scenes, which are simulated on first use.

    A complete cache may be read-only. If an incomplete cache is read-only, a temporary folder is
    used instead. Raises `InputError` if the disk has too little room.
    """
    digest = hashlib.sha256(f"{REVISION}{settings.model_dump_json()}".encode()).hexdigest()
    folder = cache_home() / f"{settings.series}-{digest[:10]}"
    if all(map(_is_complete, _scene_folders(settings, folder))):
        return folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):
            write_split(settings, folder)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR):
            raise
        folder = Path(_temporary_cache(cache_home()).name) / folder.name
        write_split(settings, folder)
    return folder


def scene_bytes(settings: SimulationSettings) -> float:
    """The expected size of one scene on disk."""
    recordings = (settings.min_agents + settings.max_agents) / 2 * settings.frames_per_scene
    each = _OPV2V_LIKE_BYTES + settings.physical_share * (_PHYSICAL_BYTES - _OPV2V_LIKE_BYTES)
    return recordings * each * (_ASCII_FACTOR if settings.encoding == "ascii" else 1)


def _check_disk_space(settings: SimulationSettings, scenes: int, folder: Path) -> None:
    needed, free = scenes * scene_bytes(settings), shutil.disk_usage(folder).free
    plan = f"{scenes:,} scene(s), which take about {needed / 1e9:,.2f} GB in {folder}"
    if needed > free:
        raise InputError(
            f"There is no room to simulate {plan}: only {free / 1e9:,.2f} GB are free. Free some "
            "space, simulate fewer scenes, or use a larger disk: AIRFUSION_CACHE moves the cache, "
            "and output_dir the result of `airfusion simulate`."
        )
    if needed >= _ANNOUNCED_BYTES:
        print(f"Simulating {plan}.", file=sys.stderr, flush=True)


@cache
def _temporary_cache(unwritable: Path) -> TemporaryDirectory[str]:
    """A folder that is removed when the process ends."""
    log.warning(
        "The cache %s is not writable, so the scenes are simulated again for every run. "
        "Set AIRFUSION_CACHE to a writable folder to keep them.",
        unwritable,
    )
    return TemporaryDirectory(prefix="airfusion-")


def _scene_folders(settings: SimulationSettings, split: Path) -> list[Path]:
    return [split / f"{settings.series}_{i:05d}" for i in range(settings.scenes)]


def _write_scene(settings: SimulationSettings, scene: tuple[int, Path]) -> None:
    number, folder = scene
    files = {}
    for recording in record_scene(settings, number):
        stem = f"{recording.agent}/{2 * recording.step:06d}"  # OPV2V counts in ticks of 50 ms
        files[f"{stem}.pcd"] = _pcd(recording.cloud, settings.encoding)
        files[f"{stem}.yaml"] = yaml.dump(recording.annotation, Dumper=yaml.CSafeDumper).encode()
    # The hidden name keeps a half-written scene out of the data set's index.
    scratch = folder.with_name(f".{folder.name}")
    for name, content in files.items():
        (scratch / name).parent.mkdir(parents=True, exist_ok=True)
        (scratch / name).write_bytes(content)
    write_json(scratch / _MANIFEST, {name: zlib.crc32(content) for name, content in files.items()})
    shutil.rmtree(folder, ignore_errors=True)
    scratch.rename(folder)


def _is_complete(scene: Path) -> bool:
    """Whether all of a scene's files exist and match their checksums."""
    try:
        sums = json.loads((scene / _MANIFEST).read_bytes())
        return all(zlib.crc32((scene / name).read_bytes()) == crc for name, crc in sums.items())
    except (OSError, ValueError, AttributeError):
        return False


def _pcd(cloud: NDArray, encoding: str) -> bytes:
    """A PCD file. As in OPV2V, the intensity is the red byte of a colour stored in a float."""
    packed = np.round(cloud[:, 3] * 255).astype(np.uint32) << 16
    table = np.column_stack([cloud[:, :3], packed.view(np.float32)])
    stream = io.BytesIO()
    stream.write(
        "VERSION 0.7\nFIELDS x y z rgb\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
        f"WIDTH {len(table)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {len(table)}\n"
        f"DATA {encoding}\n".encode()
    )
    if encoding == "ascii":
        np.savetxt(stream, table, fmt="%.10g")
    else:
        stream.write(table.astype("<f4").tobytes())
    return stream.getvalue()
