"""The settings of a link, and the values that pass over it."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field, field_validator, model_validator

from airfusion_perception.common.settings import Settings
from airfusion_perception.radio.channel import Channel, Decibels
from airfusion_perception.solver.pairing import NODE_BUDGET, PairingRule

Scheme = Literal[
    "refined", "greedy", "optimal", "vanilla", "naive", "custom",
    "digital", "digital_sparse", "late", "perfect", "ego_only",
]  # fmt: skip
PoolingName = Literal["mean", "count_mean", "max", "sqrt", "geometric", "weighted"]
DEFAULT_BUDGET_MS = 2.0


class LinkSettings(Settings):
    """The defaults are `link=fast`. docs/settings.md explains each."""

    dealt_blocks: bool = True
    spare_subcarriers: int = Field(default=2, ge=0)
    iq: bool = True
    selection: bool = True
    threshold: float = Field(default=0.3, ge=0, le=1)
    airtime_budget_ms: float | None = Field(default=None, ge=0, le=1e9)
    admission: bool = True
    admission_snr_db: Decibels = -13.0
    power_control: Literal["nominal", "variance", "peak"] = "variance"
    snr_aware: bool = True
    ego_transmits: bool = False
    pooling: PoolingName | None = None
    max_norm: Literal[2, 4, 8, 16] | None = None
    weights: tuple[float, ...] = ()
    waiver: Literal["frame", "dataset", "none"] = "frame"
    bits: int = Field(default=4, ge=1, le=16)
    control_rate_mbps: float = Field(default=12.0, ge=1e-6, le=1e9)
    node_budget: int = Field(default=NODE_BUDGET, ge=0)
    symbol_level: bool = False
    rule: PairingRule | None = None

    @field_validator("rule", mode="before")
    @classmethod
    def _build_rule(cls, value: Any) -> Any:
        return PairingRule.build(value, "link.rule")

    def budget_ms(self, has_scores: bool) -> float | None:
        """The airtime limit in force. Selection brings one of its own if the user gave none."""
        if self.airtime_budget_ms is None and self.selection and has_scores:
            return DEFAULT_BUDGET_MS
        return self.airtime_budget_ms


PAPER_LINK = LinkSettings(
    dealt_blocks=False,
    spare_subcarriers=0,
    iq=False,
    selection=False,
    admission=False,
    power_control="nominal",
)


class Radio(Settings):
    """All that decides how features travel to the ego."""

    scheme: Scheme
    power_dbm: Decibels
    link: LinkSettings
    channel: Channel

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.block_voxels < 1:
            raise ValueError(
                f"link.spare_subcarriers={self.link.spare_subcarriers} leaves none of "
                f"channel.subcarriers={self.channel.subcarriers} for data. Lower it."
            )
        if self.scheme == "custom" and self.link.rule is None:
            raise ValueError("scheme=custom needs a class in link.rule; see docs/extending.md.")
        if self.sends_empty_voxels and self.link.airtime_budget_ms is not None:
            raise ValueError(
                f"link.waiver={self.link.waiver} fixes what scheme={self.scheme} sends, so "
                "link.airtime_budget_ms cannot hold. Use link.waiver=frame."
            )
        return self

    @property
    def block_voxels(self) -> int:
        return self.channel.subcarriers - self.link.spare_subcarriers

    @property
    def sends_empty_voxels(self) -> bool:
        return self.scheme in ("naive", "digital") and self.link.waiver != "frame"

    def block_symbols(self, features: int) -> int:
        return -(-features // 2) if self.link.iq else features

    def symbols_within(self, time_ms: float | None) -> float:
        """The whole OFDM symbols that fit into a time, safe against rounding."""
        if time_ms is None:
            return np.inf
        symbols = round(time_ms * self.channel.spacing_khz)
        return symbols - (self.airtime_ms(symbols) > time_ms)

    def airtime_ms(self, symbols: float) -> float:
        return symbols / self.channel.spacing_khz

    def control_ms(self, bits: float, pilot_symbols: float) -> float:
        return bits / (self.link.control_rate_mbps * 1e3) + self.airtime_ms(pilot_symbols)


@dataclass(frozen=True)
class Voxels:
    """The sparse features of one frame: a row for each agent and cell that it occupies.

    Rows are ordered by agent, then by cell, and agent 0 is the ego. The indices stay on the host,
    where the solver needs them.
    """

    agents: int
    agent: NDArray  # [N]
    cell: NDArray  # [N]
    values: torch.Tensor  # [N, L]
    score: NDArray | None = None  # [N], how likely a row is part of a vehicle
    priority: NDArray | None = None  # [N], which rows an agent sends first

    def take(self, keep: NDArray) -> "Voxels":
        """The rows where the mask `keep` is true."""
        rows = np.flatnonzero(keep)
        return replace(
            self,
            agent=self.agent[rows],
            cell=self.cell[rows],
            values=self.values.index_select(0, self.on_device(rows)),
            score=None if self.score is None else self.score[rows],
            priority=None if self.priority is None else self.priority[rows],
        )

    def on_device(self, array: NDArray) -> torch.Tensor:
        """An array beside `values`. Floats take their type as well."""
        dtype = self.values.dtype if array.dtype.kind == "f" else None
        return torch.as_tensor(array, dtype=dtype, device=self.values.device)


def _no_blocks() -> NDArray:
    return np.empty(0)


@dataclass(frozen=True)
class LinkReport:
    """What one frame's transmission took and gave."""

    airtime_ms: float = 0.0
    control_ms: float = 0.0
    cells_sent: NDArray = field(default_factory=lambda: np.empty(0, int))
    left_out: tuple[int, ...] = ()  # agents that admission control refused
    snr: NDArray = field(default_factory=_no_blocks)  # [B], linear
    error: NDArray = field(default_factory=_no_blocks)  # [B], mean square of a fused feature
    proven: NDArray = field(default_factory=_no_blocks)  # [B], for `optimal` alone
    solver_ms: float = 0.0
