"""The `dataset.*` settings."""

from typing import Any

from pydantic import Field, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.formats import find_reader
from airfusion_perception.data.index import MAX_AGENTS
from airfusion_perception.data.reader import SENSOR_HEIGHT_M, ReaderSettings
from airfusion_perception.geometry.grid import Range

__all__ = ["SENSOR_HEIGHT_M", "DatasetSettings", "HelperErrors"]


class HelperErrors(Settings):
    """What is wrong with the helpers' data. Each is drawn afresh per frame and helper."""

    pose_error_m: float = Field(default=0.0, ge=0, le=100)  # standard deviation in x and in y
    height_error_m: float = Field(default=0.0, ge=0, le=100)  # standard deviation in z
    heading_error_deg: float = Field(default=0.0, ge=0, le=180)  # standard deviation
    delay_ms: float = Field(default=0.0, ge=0, le=5000)  # uniform from 0 up to this
    fixed_delay_ms: float = Field(default=0.0, ge=0, le=5000)  # added to that

    def helper_errors(self) -> "HelperErrors":
        return HelperErrors(**{name: getattr(self, name) for name in HelperErrors.model_fields})


class DatasetSettings(ReaderSettings, HelperErrors):
    """Which frames to read, and how. The defaults are OPV2V's; another format brings its own."""

    ego: str = "first"
    max_agents: int = Field(default=5, ge=1, le=MAX_AGENTS)
    radio_range_m: float = Field(default=70.0, ge=0)
    truth_range_m: Range = (-140.0, -40.0, -3.0, 140.0, 40.0, 1.0)
    strict: bool = False

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_format(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return dict(find_reader(str(values.get("format", "opv2v"))).defaults) | values
