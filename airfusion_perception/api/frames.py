"""Frames in the Python API: `open_dataset` and `make_frame`."""

import operator
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, SupportsIndex, overload

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data import arrays, frames
from airfusion_perception.data.index import MAX_AGENTS, FrameKey
from airfusion_perception.data.settings import ARRAYS_ROOT, HelperErrors
from airfusion_perception.runs import resources
from airfusion_perception.runs.keywords import dotted, python_call, refuse
from airfusion_perception.runs.resources import Selection
from airfusion_perception.runs.schema import Eval

# The caller has already chosen the helpers, so none is dropped for its range or number.
_FOR_ARRAYS = {"root": ARRAYS_ROOT, "max_agents": MAX_AGENTS, "radio_range_m": 1e9}


class Frame:
    """The data that K agents recorded at one time. The ego is the first agent.

    Frames come from `open_dataset` or `make_frame`. Their files are read on demand. The properties
    show the data without the pose errors and delays that the settings add during a run.

    Examples:
        >>> import airfusion_perception as af
        >>> frame = af.open_dataset("demo")[0]
        >>> frame.scenario, frame.timestamp, frame.ego
        ('demo_00000', '000000', '1000')
        >>> frame.clouds[0].shape[1:], frame.poses.shape[1:], frame.boxes.shape[1:]
        ((4,), (4, 4), (7,))
    """

    def __init__(self, source: "Frames", key: FrameKey) -> None:
        self._source, self._key = source, key

    @property
    def scenario(self) -> str:
        """The name of the scenario that the frame belongs to."""
        return self._key.scenario

    @property
    def timestamp(self) -> str:
        """The frame's timestamp within its scenario."""
        return self._key.timestamp

    @property
    def ego(self) -> str:
        """The id of the agent that receives and detects."""
        return self._key.ego

    @property
    def agents(self) -> list[str]:
        """The ids of the ego and of the helpers in range, [K]."""
        return [agent.id for agent in self._read().agents]

    @property
    def clouds(self) -> list[NDArray]:
        """For each agent, float32 [N, 4]: x, y, z in metres from its LiDAR, and the intensity.

        The intensity goes from 0 to 1. The points on the agent's own body are left out.
        """
        return [agent.stored_cloud for agent in self._read().agents]

    @property
    def poses(self) -> NDArray:
        """The transforms [K, 4, 4] from each LiDAR's frame to the world frame, in metres."""
        return np.stack([agent.stored_pose for agent in self._read().agents])

    @property
    def boxes(self) -> NDArray | None:
        """The true boxes that are scored, [N, 7] as `Perception.boxes`. None without labels."""
        frame, range_m = self._read(), self._source._selection.source.truth_range_m
        return frame.as_stored(frame.ground_truth(range_m)[0]) if frame.labelled else None

    def _read(self) -> frames.Frame:
        reading = self._source._selection.dataset.read(self._key, Seed(), HelperErrors())
        if reading.frame is None:
            raise reading.skipped[0]
        return reading.frame

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, FrameKey]:
        return self._source._selection.dataset, self._key

    def __repr__(self) -> str:
        return f"<Frame {self.scenario} {self.timestamp} of ego {self.ego}>"


class Frames(Sequence[Frame]):
    """The frames of a data set, from `open_dataset`.

    An integer index gives a `Frame`. A slice or a list of indices gives `Frames`.

    Examples:
        >>> import airfusion_perception as af
        >>> frames = af.open_dataset("demo")
        >>> len(frames), len(frames[::2]), frames[[0, -1]][1]
        (20, 10, <Frame demo_00009 000002 of ego 1000>)
    """

    def __init__(self, selection: Selection, settings: dict[str, Any]) -> None:
        self._selection, self._settings = selection, settings
        self._occupancy: dict[object, NDArray | None] = {}

    def __len__(self) -> int:
        return len(self._selection.keys)

    def __iter__(self) -> Iterator[Frame]:
        return (Frame(self, key) for key in self._selection.keys)

    @overload
    def __getitem__(self, index: SupportsIndex) -> Frame: ...
    @overload
    def __getitem__(self, index: slice | Sequence[int]) -> "Frames": ...
    def __getitem__(self, index: Any) -> "Frame | Frames":
        keys = self._selection.keys
        if isinstance(index, slice):
            return self._with(keys[index])
        if np.ndim(index):
            return self._with([keys[row] for row in np.arange(len(keys))[list(index)]])
        if not -len(keys) <= operator.index(index) < len(keys):
            raise IndexError(f"There is no frame {index} among {len(keys)}.")
        return Frame(self, keys[index])

    def _with(self, keys: Sequence[FrameKey]) -> "Frames":
        return Frames(replace(self._selection, chosen=keys), self._settings)

    def __repr__(self) -> str:
        where = self._selection.source.root or f"dataset={self._settings['dataset']}"
        return f"<Frames: {len(self)} of {where}>"


def open_dataset(dataset: str = "demo", root: Any = None, **settings: Any) -> Frames:
    """List the frames of a data set. Simulated scenes are made on first use, and cached.

    Args:
        dataset: A data set's name, such as `demo`, `opv2v`, `v2v4real` or `dair_v2x`.
        root: The folder of a split or of one scenario, or the one above the splits.
        **settings: Any `dataset.` setting without that prefix, such as `ego="each"`,
            `max_agents=3` or `pose_error_m=0.2`. `frames=N` keeps only the first N frames.

    Raises:
        ValueError: If the folder holds no frames, or a setting is wrong.

    Examples:
        >>> import airfusion_perception as af
        >>> frames = af.open_dataset("opv2v", root="data/opv2v/test", ego="each")  # doctest: +SKIP
        >>> af.open_dataset("demo", frames=4, max_agents=2)[0].agents
        ['1000', '1001']
    """
    given = _dataset_settings(dataset, settings | ({} if root is None else {"root": root}))
    checked = python_call("eval", given).settings(Eval)
    opened = resources.open_dataset(checked.dataset)
    found = Frames(Selection(opened, checked.dataset), given)
    return found if given.pop("frames", None) is None else found[: checked.frames]


def make_frame(
    clouds: Sequence[ArrayLike],
    poses: Sequence[ArrayLike] | NDArray,
    boxes: ArrayLike | None = None,
    *,
    agents: Sequence[str] | None = None,
    scenario: str = "arrays",
    timestamp: str | int | None = None,
    **settings: Any,
) -> Frame:
    """Build a frame of K agents from arrays or tensors. The ego comes first.

    x points forward and z up. All agents take part, whatever their number and distance.

    Args:
        clouds: For each agent [N, 4]: x, y, z in metres from its LiDAR, and the intensity, which
            may be left out. Points that are not finite are dropped.
        poses: For each agent the matrix [4, 4] from its LiDAR's frame to a common frame, or
            OPV2V's six numbers: x, y, z in metres, and roll, yaw, pitch in degrees.
        boxes: The true boxes [N, 7], as `Perception.boxes`. Only AP and training need them.
        agents: Their ids [K]. By default "0", "1" and so on.
        scenario: The name of the frame's scenario. Confidence intervals resample whole scenarios.
        timestamp: The frame's timestamp, by default a checksum of the arrays. The channel
            and the noise are drawn from `seed`, `scenario`, `timestamp` and the ego's id.
        **settings: As for `open_dataset`. The models expect the road 1.9 m below the LiDAR, so
            give `sensor_height_m` if it is not.

    Raises:
        ValueError: If an array has the wrong shape, or a pose is not a rigid transform.

    Examples:
        >>> import airfusion_perception as af
        >>> recorded = af.open_dataset("demo")[0]
        >>> frame = af.make_frame(recorded.clouds[:2], recorded.poses[:2])
        >>> frame.agents, af.perceive(af.load_model(), frame).boxes.shape[1]
        (['0', '1'], 7)
    """
    refuse(settings, ("root", "ego", "format", "frames"), "chooses files, and arrays have none.")
    points = arrays.checked_clouds(_to_numpy(clouds))
    places = arrays.checked_poses(_to_numpy(poses), len(points))
    truth = None if boxes is None else arrays.checked_boxes(_to_numpy(boxes))
    ids = tuple(map(str, range(len(points)) if agents is None else agents))
    if not len(set(ids)) == len(ids) == len(points):
        raise InputError(f"agents={list(ids)} has to hold {len(points)} different ids.")
    if timestamp is None:
        timestamp = zlib.crc32(b"".join(array.tobytes() for array in (*points, *places)))
    key = FrameKey(str(scenario), str(timestamp), ids[0])
    given = _dataset_settings("opv2v", _FOR_ARRAYS | settings)
    source = python_call("eval", given).settings(Eval).dataset
    dataset = arrays.ArrayDataset([arrays.ArrayFrame(key, ids, points, places, truth)], source)
    return Frames(Selection(dataset, source), given)[0]


def as_frames(given: Frames | Frame | Iterable[Frame] | str) -> Frames:
    """Convert a data set's name, a `Frame` or an iterable of frames to `Frames`.

    Raises `InputError` if there are no frames, or if they come from different data sets.
    """
    given = open_dataset(given) if isinstance(given, str) else given
    if isinstance(given, Frames) and len(given):
        return given
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed:
        raise InputError("There are no frames: the list or slice is empty.")
    for frame in listed:
        if not isinstance(frame, Frame):
            raise InputError(
                f"Frames come from open_dataset or make_frame, and this is {type(frame).__name__}."
            )
        if frame._source._selection.source != listed[0]._source._selection.source:
            raise InputError(
                f"{listed[0]} and {frame} are of different data sets or settings. "
                "Take each kind in a call of its own."
            )
    first = listed[0]._source
    datasets = [frame._source._selection.dataset for frame in listed]
    if len(listed) > 1 and isinstance(datasets[0], arrays.ArrayDataset):
        held = [d.frames[0] for d in datasets if isinstance(d, arrays.ArrayDataset)]
        source = first._selection.source
        first = Frames(Selection(arrays.ArrayDataset(held, source), source), first._settings)
    return first._with([frame._key for frame in listed])


def _dataset_settings(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    own = {key.removeprefix("dataset."): value for key, value in settings.items()}
    return dotted({"dataset": name}) | dotted({"dataset": own})


def _to_numpy(values: Any) -> list[Any]:
    if not isinstance(values, Iterable) or isinstance(values, str):
        raise InputError(f"make_frame takes lists or arrays, and got {type(values).__name__}.")
    return [v.detach().cpu().double().numpy() if torch.is_tensor(v) else v for v in values]
