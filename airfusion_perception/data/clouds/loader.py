"""Loads and caches the clouds of a data set, with a consistent intensity scale."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.annotation import Remark
from airfusion_perception.data.cache import Recent
from airfusion_perception.data.clouds import columns
from airfusion_perception.data.clouds.disk_cache import read_cloud_cached
from airfusion_perception.data.clouds.reading import StoredCloud, read_stored_cloud
from airfusion_perception.data.index import Recording, spread_frames
from airfusion_perception.data.reader import Reader

_SCALE_SAMPLE = 9


class LoadedCloud(NamedTuple):
    """A recording's points, and how they were read."""

    points: NDArray  # float32 [N, 4]; shared between frames, so it must not be modified
    remarks: tuple[Remark, ...]
    intensity_scale: float  # the stored intensities were divided by this


class Clouds:
    """Returns a recording's points in its sensor's frame, without the agent's own body."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._settings = reader, reader.settings
        self._recent = Recent(self._read, 0)
        self._scales = Recent(self._find_scale, 2)

    def reserve(self, count: int) -> None:
        """Keep at least `count` clouds in memory."""
        self._recent.reserve(count)

    def __call__(self, recording: Recording) -> LoadedCloud:
        return self._recent(recording)

    def _read(self, recording: Recording) -> LoadedCloud:
        stored, chosen = self._stored(recording.cloud), self._settings.intensity_scale
        given = (
            chosen if stored.scale != 1 else None
        )  # intensity from a colour is already in [0, 1]
        scale = given or stored.scale or self._scales(recording.roadside)
        likely = scale if chosen else stored.likely_scale()
        in_doubt = likely != scale and (stored.points[:, 3] > 0).any()
        if self._settings.cloud_frame == "world":
            stored.transform(np.linalg.inv(self._reader.read_annotation(recording).lidar_pose))
        else:
            stored.transform()
        cloud, remarks = stored.rescale(scale)
        if in_doubt:
            remarks.append(
                f"its intensity seems to go up to {likely:g}, and is divided by "
                f"{scale:g} as that of the other clouds. dataset.intensity_scale sets the scale"
            )
        if not len(cloud):
            remarks.append("it has no point with a finite position, so the agent sees nothing")
        if self._settings.cloud_frame == "mirrored":
            cloud[:, 1] *= -1
        if body_m := self._reader.body_m(recording):
            cloud = cloud[: columns.drop_body(cloud, *map(float, body_m))]
        return LoadedCloud(cloud, tuple(Remark(str(recording.cloud), t) for t in remarks), scale)

    def _stored(self, path: Path) -> StoredCloud:
        folder = self._settings.cache_dir
        return (
            read_cloud_cached(Path(folder).expanduser(), path)
            if folder
            else read_stored_cloud(path)
        )

    def _find_scale(self, roadside: bool) -> float:
        """The intensity scale of all vehicles or of all roadside units, whose LiDARs often differ.

        It is the median over a fixed sample of clouds, so it depends neither on one unusually dark
        or bright cloud nor on the order of reading.
        """
        recordings = [
            recording
            for scenario in self._reader.scenarios.values()
            for instant in scenario.instants.values()
            for recording in instant.values()
            if recording.roadside == roadside
        ]
        scales = []
        for recording in spread_frames(recordings, _SCALE_SAMPLE):
            with suppress(InputError):
                stored = self._stored(recording.cloud)
                if not stored.scale and (stored.points[:, 3] > 0).any():
                    scales.append(stored.likely_scale())
        return sorted(scales)[len(scales) // 2] if scales else 1.0
