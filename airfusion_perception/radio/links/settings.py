"""The settings that every message obeys, whichever scheme sends it."""

from typing import Literal

from pydantic import Field

from airfusion_perception.common.settings import Settings


class MediumSettings(Settings):
    """The `link.` settings that hold for every scheme. docs/settings.md explains each."""

    deadline_ms: float | None = Field(default=None, ge=0, le=1e9)
    airtime_budget_ms: float | None = Field(default=None, ge=0, le=1e9)
    control_rate_mbps: float | None = Field(default=None, ge=1e-6, le=1e9)
    channel_knowledge: Literal["pilots", "perfect"] = "pilots"
    pilot_repeats: int | None = Field(default=None, ge=1, le=10_000)
    packet_fill: float = Field(default=0.9, gt=0, le=2)
    inversion: Literal["plain", "regularised"] = "plain"
