"""The `correct.*` settings."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.settings import Settings
from airfusion_perception.data.dataset import HelperErrors


class Corrections(Settings):
    """Corrections that helpers apply before they send. With either, the ego first sends a query."""

    pose: bool = Field(
        default=False,
        description="Each helper corrects its pose by matching its detections to the cars that "
        "the ego lists in a query.",
    )
    delay: bool = Field(
        default=False,
        description="Each helper compensates for its delay by moving the points of each car to "
        "where the car is at the time of the ego's cloud.",
    )
    usual_error_m: float | None = Field(
        default=None,
        ge=0,
        le=100,
        description="The standard deviation of the position error that a helper expects, in "
        "metres. By default it is `dataset.pose_error_m`; set it for recordings that "
        "have errors of their own.",
    )
    usual_error_deg: float | None = Field(
        default=None,
        ge=0,
        le=180,
        description="The standard deviation of the heading error that a helper expects, in "
        "degrees. By default it is `dataset.heading_error_deg`.",
    )
    min_confidence: float = Field(
        default=0.4,
        ge=0,
        le=1,
        description="A helper withholds a car if the probability that it is placed correctly is "
        "below this value. With 0 it withholds none.",
    )
    query: bool = Field(
        default=False,
        description="Send the query even without a correction, so that helpers can save airtime "
        "on cars that the ego already sees.",
    )
    seen_cars: Literal["send", "last", "drop"] = Field(
        default="last",
        description="What a helper does with a car that the ego already sees well: `send` it as "
        "usual, send it `last`, or `drop` it.",
    )
    seen_score: float = Field(
        default=0.75,
        ge=0,
        le=1,
        description="The ego's detection score from which a car counts as seen well.",
    )
    query_share: float = Field(
        default=0.2,
        gt=0,
        le=1,
        description="The largest fraction of the deadline that the query may take.",
    )

    @property
    def active(self) -> bool:
        """Whether a frame starts with the ego's query."""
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
        """The expected standard deviations [3] of x and y in metres, and of yaw in radians."""
        metres = errors.pose_error_m if self.usual_error_m is None else self.usual_error_m
        degrees = errors.heading_error_deg if self.usual_error_deg is None else self.usual_error_deg
        return np.array([metres, metres, np.radians(degrees)])
