"""The settings that apply to every message, whichever scheme sends it."""

from typing import Literal

from pydantic import Field

from airfusion_perception.common.settings import Settings


class MediumSettings(Settings):
    """The `link.` settings that hold for every scheme."""

    deadline_ms: float | None = Field(
        default=None,
        ge=0,
        le=1e9,
        description="The time limit for all phases of a frame together, in ms. Data that misses "
        "it is lost.",
    )
    airtime_budget_ms: float | None = Field(
        default=None,
        ge=0,
        le=1e9,
        description="A further time limit for the data phase alone, in ms.",
    )
    control_rate_mbps: float | None = Field(
        default=None,
        ge=1e-6,
        le=1e9,
        description="If set, control messages use a separate error-free channel with this rate in "
        "Mbit/s, as in the paper. Otherwise they cross the same channel as the data.",
    )
    channel_knowledge: Literal["pilots", "perfect"] = Field(
        default="pilots",
        description="Whether the agents estimate their channels from noisy pilots, or get exact "
        "estimates from them.",
    )
    pilot_repeats: int | None = Field(
        default=None,
        ge=1,
        le=10_000,
        description="The number of pilot symbols in each direction and coherence interval; on the "
        "sidelink, the pilot symbols in the ego's slot (at most 6). By default it is "
        "chosen to suit the SNR.",
    )
    packet_fill: float = Field(
        default=0.9,
        gt=0,
        le=2,
        description="The share of its expected airtime that a digital sender fills with one "
        "packet. `late` does not use it.",
    )
    inversion: Literal["plain", "regularised"] = Field(
        default="plain",
        description="How an over-the-air sender inverts a noisy channel estimate, with one "
        "antenna. `regularised` allows for the estimation error and is better on a "
        "weak link; the sidelink always uses it.",
    )
