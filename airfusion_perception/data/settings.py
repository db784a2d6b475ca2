"""The `dataset.*` settings."""

from typing import Any, Literal

from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.formats import find_reader
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.geometry.grid import Range

SENSOR_HEIGHT_M = 1.9  # of OPV2V's LiDAR, so the models expect the road this far below z = 0


class HelperErrors(Settings):
    """What is wrong with the helpers' data. Each is drawn afresh per frame and helper."""

    pose_error_m: float = Field(default=0.0, ge=0, le=100)  # standard deviation in x and in y
    height_error_m: float = Field(default=0.0, ge=0, le=100)  # standard deviation in z
    heading_error_deg: float = Field(default=0.0, ge=0, le=180)  # standard deviation
    delay_ms: float = Field(default=0.0, ge=0, le=5000)  # uniform from 0 up to this
    fixed_delay_ms: float = Field(default=0.0, ge=0, le=5000)  # added to that

    def helper_errors(self) -> "HelperErrors":
        return HelperErrors(**{name: getattr(self, name) for name in HelperErrors.model_fields})


class DatasetSettings(HelperErrors):
    """Which frames to read, and how. The defaults are OPV2V's; another format brings its own."""

    format: str = "opv2v"
    root: str | None = None
    split: str | None = None
    ego: str = "first"
    max_agents: int = Field(default=5, ge=1, le=MAX_AGENTS)
    radio_range_m: float = Field(default=70.0, ge=0)
    truth_range_m: Range = (-140.0, -40.0, -3.0, 140.0, 40.0, 1.0)
    classes: tuple[str, ...] | None = Field(default=None, min_length=1)  # in place of the format's
    strict: bool = False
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
    body_m: tuple[float, float, float] | None = (-1.95, 2.95, 1.1)  # x from, x to, half the width
    intensity_scale: float | None = Field(default=None, gt=0)
    tick_ms: float | None = Field(default=None, gt=0)  # the time of 1 in a timestamp

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_format(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return dict(find_reader(str(values.get("format", "opv2v"))).defaults) | values
