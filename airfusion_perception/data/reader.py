"""The interface that each data set format implements, and the settings that it reads."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal

from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.errors import DamagedFileError
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.annotation import Annotation
from airfusion_perception.data.index import Recording, Scenario

SENSOR_HEIGHT_M = 1.9  # of OPV2V's LiDAR, so the models expect the road this far below z = 0


class ReaderSettings(Settings):
    """The `dataset.*` settings that say where the files are and how to interpret them."""

    format: str = "opv2v"
    root: str | None = None
    split: str | None = None
    classes: tuple[str, ...] | None = Field(default=None, min_length=1)  # in place of the format's
    cache_dir: str | None = None

    # The conventions of the files
    label_frame: Literal["world", "sensor"] = "world"
    cloud_frame: Literal["sensor", "world", "mirrored"] = "sensor"
    pose_direction: Literal["to_world", "from_world"] = "to_world"
    pose_angles: Literal["degrees", "radians"] = "degrees"
    label_angles: Literal["degrees", "radians"] = "degrees"
    angle_order: Literal["roll_yaw_pitch", "roll_pitch_yaw"] = "roll_yaw_pitch"
    label_extent: Literal["half", "full"] = "half"
    right_handed: bool = False  # only pictures depend on it
    sensor_height_m: float = Field(default=SENSOR_HEIGHT_M, ge=-100, le=1000)
    level: Literal["none", "pose", "ground"] = "none"  # what a tilted LiDAR is levelled by
    body_m: tuple[float, float, float] | None = (-1.95, 2.95, 1.1)  # x from, x to, half the width
    intensity_scale: float | None = Field(default=None, gt=0)
    tick_ms: float | None = Field(default=None, gt=0)  # the time of 1 in a timestamp


class Reader(ABC):
    """A format: where its files are, and what their poses and labels mean.

    `Dataset` does the rest, which is the same for all formats: it picks the helpers, reads the
    clouds, adds errors and delay, and goes on past damaged files.
    """

    defaults: ClassVar[Mapping[str, Any]] = {}  # the `dataset.*` settings that differ from OPV2V's
    # A box is scored if all its corners are in range in x and y, and this many in z as well.
    corners_in_height: ClassVar[int] = 8
    lists_what_it_sees: ClassVar[bool] = True  # or an agent's labels include what others see
    unread: ClassVar[tuple[str, ...]] = ()  # the settings for conventions that the format fixes
    ids_last: ClassVar[bool] = True  # a vehicle keeps its id from one frame to the next
    # Overlapping boxes of different agents are one vehicle. False keeps a benchmark's own ids.
    merges_labels: ClassVar[bool] = True

    def __init__(self, root: Path, settings: ReaderSettings) -> None:
        self.root, self.settings = root, settings
        self.skipped: list[DamagedFileError] = []  # index entries that `find_scenarios` left out
        self.warnings: list[str] = []  # about anything that it had to assume
        self.scenarios = self.find_scenarios()

    @abstractmethod
    def find_scenarios(self) -> dict[str, Scenario]:
        """The scenarios under `root`, by name. Raises `InputError` if there are none."""

    @abstractmethod
    def read_annotation(self, recording: Recording) -> Annotation:
        """The sensor's pose and the vehicles, in the world. May raise `DamagedFileError`."""

    def body_m(self, recording: Recording) -> tuple[float, float, float] | None:
        """Where the sensor sees its own carrier: x from, x to, and half the width."""
        return self.settings.body_m

    def fixed_pose(self, recording: Recording, annotation: Annotation) -> NDArray | None:
        """The pose of the agent's earlier clouds too, if they have none of their own."""
        return None

    def validation_split(self) -> tuple[Path, str | None] | None:
        """The `root` and `split` of the frames to validate on, if the data set has them."""
        return None
