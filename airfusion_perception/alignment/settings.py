"""The `correct.*` settings."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.dataset import HelperErrors


class Corrections(Settings):
    """What helpers put right before they send. Either correction starts a frame with a query."""

    pose: bool = False
    delay: bool = False
    # The standard deviations that a helper expects of its pose. None: those that the data set adds.
    usual_error_m: float | None = Field(default=None, ge=0, le=100)
    usual_error_deg: float | None = Field(default=None, ge=0, le=180)
    # A helper withholds a car that is less likely than this to land where it belongs.
    min_confidence: float = Field(default=0.4, ge=0, le=1)
    query: bool = False  # send one even with no correction, for what it saves
    # When a helper sends a car that the ego lists with at least `seen_score`
    seen_cars: Literal["send", "last", "drop"] = "last"
    seen_score: float = Field(default=0.75, ge=0, le=1)
    query_share: float = Field(default=0.2, gt=0, le=1)  # of the deadline, at most

    @property
    def active(self) -> bool:
        return self.pose or self.delay or self.query

    def idle(self) -> list[str]:
        """A warning for each setting that was changed and has no effect."""
        of_corrections = ("usual_error_m", "usual_error_deg", "min_confidence")
        return [
            f"correct.{name}={value} has no effect without correct.pose or correct.delay."
            for name, value in self.model_dump(exclude_defaults=True).items()
            if not (self.pose or self.delay) and (name in of_corrections or not self.query)
        ]

    def usual_error(self, errors: HelperErrors) -> NDArray:
        """In x, y and yaw: metres, metres and radians."""
        metres = errors.pose_error_m if self.usual_error_m is None else self.usual_error_m
        degrees = errors.heading_error_deg if self.usual_error_deg is None else self.usual_error_deg
        return np.array([metres, metres, np.radians(degrees)])
