"""The interface that each data set format implements, and the settings that it reads."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.errors import DamagedFileError, InputError, nearest
from airfusion_perception.common.settings import Settings
from airfusion_perception.data.annotation import Annotation
from airfusion_perception.data.index import Recording, Scenario

SENSOR_HEIGHT_M = 1.9  # of OPV2V's LiDAR, so the models expect the road this far below z = 0


class ReaderSettings(Settings):
    """The `dataset.*` settings that say where the files are and how to interpret them."""

    format: str = Field(
        default="opv2v",
        description="The reader for the files: `opv2v`, `v2v4real`, `v2xreal`, `dair_v2x`, or "
        "your own subclass of `Reader` as `module.Class`. `dataset=` sets it.",
    )
    root: str | None = Field(
        default=None,
        description="The folder of a split, of one scenario, or above the splits. For DAIR-V2X it "
        "is the folder that contains `cooperative/`.",
    )
    split: str | None = Field(
        default=None,
        description="The split to read if `root` is above the splits, by default `test`. For "
        "DAIR-V2X it is a name such as `val`, a JSON file of frame ids, or "
        "`file:name`, and by default all pairs are read.",
    )
    protocol: str | None = Field(
        default=None,
        description="The benchmark's evaluation protocol: `official` for DAIR-V2X, and `vc`, "
        "`ic`, `v2v` or `i2i` for V2X-Real. It selects the agents and the rule for "
        "ground truth, and changes the defaults of other `dataset` settings.",
    )
    classes: tuple[str, ...] | None = Field(
        default=None,
        min_length=1,
        description="The object classes to score, such as `[Car,Van]`. By default the format "
        "decides.",
    )
    cache_dir: str | None = Field(
        default=None,
        description="A folder in which to cache parsed point clouds. Several runs can share it, "
        "and files that have changed are parsed again.",
    )
    label_frame: Literal["world", "sensor"] = Field(
        default="world",
        description="The coordinate frame of the labels: the world, or each agent's LiDAR.",
    )
    cloud_frame: Literal["sensor", "world", "mirrored"] = Field(
        default="sensor",
        description="The coordinate frame of the point clouds. `mirrored` is the LiDAR's frame "
        "with y pointing the other way than in the poses.",
    )
    pose_direction: Literal["to_world", "from_world"] = Field(
        default="to_world",
        description="Whether `lidar_pose` transforms from the LiDAR to the world, or from the "
        "world to the LiDAR.",
    )
    pose_angles: Literal["degrees", "radians"] = Field(
        default="degrees",
        description="The unit of the angles in `lidar_pose`.",
    )
    label_angles: Literal["degrees", "radians"] = Field(
        default="degrees",
        description="The unit of the angles of the labelled boxes.",
    )
    angle_order: Literal["roll_yaw_pitch", "roll_pitch_yaw"] = Field(
        default="roll_yaw_pitch",
        description="The order of the three angles in poses and labels. `roll_yaw_pitch` is "
        "OPV2V's convention, and `roll_pitch_yaw` is that of ROS, with R = Rz(yaw) "
        "Ry(pitch) Rx(roll).",
    )
    label_extent: Literal["half", "full"] = Field(
        default="half",
        description="Whether a label's `extent` holds half or all of its length, width and height.",
    )
    right_handed: bool = Field(
        default=False,
        description="Whether y points to the left, as in ROS and KITTI. This only keeps pictures "
        "from being mirrored.",
    )
    sensor_height_m: float = Field(
        default=SENSOR_HEIGHT_M,
        ge=-100,
        le=1000,
        description="The height above the road of the origin of the vehicles' point clouds, in "
        "metres. Clouds and labels are shifted to the 1.9 m that the models expect, "
        "and detections are shifted back.",
    )
    level: Literal["none", "pose", "ground"] = Field(
        default="none",
        description="How to level a tilted LiDAR: by the roll and pitch of its `pose`, or by the "
        "`ground` plane fitted to its points, which also works on a slope. Levelling "
        "changes which boxes are in range.",
    )
    body_m: tuple[float, float, float] | None = Field(
        default=(-1.95, 2.95, 1.1),
        description="The area of a vehicle's own body, whose points are removed, as `[x_min, "
        "x_max, half_width]` in metres from its LiDAR. `null` removes no points.",
    )
    intensity_scale: float | None = Field(
        default=None,
        gt=0,
        description="The stored intensity that is read as 1. By default it is 1, 255 or 65,535, "
        "inferred from a sample of the clouds.",
    )
    tick_ms: float | None = Field(
        default=None,
        gt=0,
        description="The time between two timestamps that differ by 1, in milliseconds. By "
        "default it follows from the format, or from the size of the timestamps.",
    )


@dataclass(frozen=True)
class Protocol:
    """One way in which a benchmark is evaluated, which `dataset.protocol` selects."""

    defaults: Mapping[str, Any] = field(default_factory=dict)  # in place of the format's
    any_corner: bool = False  # a box is scored if at least one of its corners is in range


class Reader(ABC):
    """The base class of a data set format, which finds the files and reads poses and labels.

    `Dataset` does everything that is the same for all formats: it selects the helpers, reads the
    clouds, adds errors and delay, and skips damaged files.
    """

    defaults: ClassVar[Mapping[str, Any]] = {}  # the `dataset.*` settings that differ from OPV2V's
    protocols: ClassVar[Mapping[str, Protocol]] = {"official": Protocol()}  # the default is first
    # A box is scored if all its corners are in range in x and y, and this many in z as well.
    corners_in_height: ClassVar[int] = 8
    lists_what_it_sees: ClassVar[bool] = True  # False if labels include what only others see
    unread: ClassVar[tuple[str, ...]] = ()  # settings that the format ignores
    ids_last: ClassVar[bool] = True  # a vehicle keeps its id from one frame to the next
    # Overlapping boxes of different agents are one vehicle. False keeps a benchmark's own ids.
    merges_labels: ClassVar[bool] = True

    def __init__(self, root: Path, settings: ReaderSettings) -> None:
        self.root, self.settings = root, settings
        self.protocol = self.find_protocol(settings.protocol)
        self.skipped: list[DamagedFileError] = []  # index entries that `find_scenarios` left out
        self.warnings: list[str] = []  # about anything that the reader had to assume
        self.scenarios = self.find_scenarios()

    @classmethod
    def find_protocol(cls, name: str | None) -> Protocol:
        """The format's protocol of this name, or its default. Raises `InputError` if unknown."""
        if name is None:
            return next(iter(cls.protocols.values()))
        if name not in cls.protocols:
            raise InputError(
                f"dataset.protocol={name} is not a protocol of this data set's format. "
                f"{nearest(name, cls.protocols)}"
            )
        return cls.protocols[name]

    @abstractmethod
    def find_scenarios(self) -> dict[str, Scenario]:
        """The scenarios under `root`, by name. Raises `InputError` if there are none."""

    @abstractmethod
    def read_annotation(self, recording: Recording) -> Annotation:
        """The LiDAR's pose and the vehicles in the world frame. May raise `DamagedFileError`."""

    def body_m(self, recording: Recording) -> tuple[float, float, float] | None:
        """The area of the agent's own body, whose points are removed: x_min, x_max, half width."""
        return self.settings.body_m

    def fixed_pose(self, recording: Recording, annotation: Annotation) -> NDArray | None:
        """For a stationary agent, the pose [4, 4] to use for its earlier clouds too."""
        return None

    def validation_split(self) -> tuple[Path, str | None] | None:
        """The `root` and `split` of the frames to validate on, if the data set has them."""
        return None
