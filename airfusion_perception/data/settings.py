"""The `dataset.*` settings."""

from typing import Any

from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.formats import find_reader
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.data.reader import SENSOR_HEIGHT_M, ReaderSettings
from airfusion_perception.geometry.grid import Range

__all__ = ["SENSOR_HEIGHT_M", "DatasetSettings", "HelperErrors"]
# These decide which frames and boxes are scored.
ARRAYS_ROOT = "<arrays>"  # the `root` of frames that were made from arrays
_PROTOCOL_SETTINGS = ("ego", "max_agents", "radio_range_m", "truth_range_m", "classes", "level")


class HelperErrors(Settings):
    """Pose errors and delays of the helpers, drawn anew for each frame and helper."""

    pose_error_m: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="The standard deviation of a helper's position error in x and in y, in metres.",
    )
    height_error_m: float = Field(
        default=0.0,
        ge=0,
        le=100,
        description="The standard deviation of a helper's position error in z, in metres.",
    )
    heading_error_deg: float = Field(
        default=0.0,
        ge=0,
        le=180,
        description="The standard deviation of a helper's heading error, in degrees.",
    )
    delay_ms: float = Field(
        default=0.0,
        ge=0,
        le=5000,
        description="The largest random delay of a helper's data, in milliseconds. The delay is "
        "uniform from 0 to this value, and the helper sends its recording that is "
        "nearest in time.",
    )
    fixed_delay_ms: float = Field(
        default=0.0,
        ge=0,
        le=5000,
        description="A constant delay of every helper's data, in milliseconds. It is added to the "
        "random delay.",
    )

    def helper_errors(self) -> "HelperErrors":
        return HelperErrors(**{name: getattr(self, name) for name in HelperErrors.model_fields})


class DatasetSettings(ReaderSettings, HelperErrors):
    """Which frames to read, and how. The format and the protocol may change the defaults."""

    ego: str = Field(
        default="first",
        description="The agent that receives and detects: the `first` vehicle in string order, "
        "`each` vehicle in turn, the first `roadside` unit, or an agent's id.",
    )
    max_agents: int = Field(
        default=5,
        ge=1,
        le=MAX_AGENTS,
        description="The largest number of agents in a frame, including the ego. The helpers are "
        "the first agents within radio range: vehicles in string order, then roadside "
        "units.",
    )
    radio_range_m: float = Field(
        default=70.0,
        ge=0,
        description="The largest horizontal distance from the ego at which an agent is a helper, "
        "in metres. The default depends on the format.",
    )
    truth_range_m: Range = Field(
        default=(-140.0, -40.0, -3.0, 140.0, 40.0, 1.0),
        description="The region around the ego in which true and detected boxes are scored, as "
        "`[x_min, y_min, z_min, x_max, y_max, z_max]` in metres. The default depends "
        "on the format.",
    )
    strict: bool = Field(
        default=False,
        description="Stop at the first damaged file. Otherwise the helper or frame that needs it "
        "is skipped and listed in the results.",
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_format(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        reader = find_reader(str(values.get("format", "opv2v")))
        protocol = values.get("protocol")
        defaults = reader.find_protocol(None if protocol is None else str(protocol)).defaults
        return {**reader.defaults, **defaults, **values}

    def protocol_defaults(self) -> "DatasetSettings":
        """The settings that this format and protocol have if nothing else is set."""
        return DatasetSettings(format=self.format, protocol=self.protocol)

    @property
    def protocol_name(self) -> str:
        """The evaluation protocol in use, such as `opv2v/official` or `v2xreal/v2v`.

        Settings that depart from it follow, as in `opv2v/official with ego=each`.
        """
        if self.root == ARRAYS_ROOT:  # the caller has chosen the agents and the boxes
            return "arrays"
        name = f"{self.format}/{self.protocol or next(iter(find_reader(self.format).protocols))}"
        defaults, changes = self.protocol_defaults(), []
        for setting in _PROTOCOL_SETTINGS:
            if (value := getattr(self, setting)) != getattr(defaults, setting):
                changes.append(f"{setting}={_as_typed(value)}")
        return f"{name} with {' '.join(changes)}" if changes else name


def _as_typed(value: object) -> str:
    """A setting's value as it is written on the command line."""
    if isinstance(value, tuple):
        return f"[{','.join(map(_as_typed, value))}]"
    return f"{value:g}" if isinstance(value, float) else "null" if value is None else str(value)
