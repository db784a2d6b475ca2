"""The settings of the over-the-air schemes, and the choices in which those schemes differ."""

from abc import abstractmethod
from typing import ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.packets import send_lists
from airfusion_perception.fusion.scheme import Family, FeatureScheme
from airfusion_perception.protocol.blocks import Blocks
from airfusion_perception.protocol.power import PowerAccounting
from airfusion_perception.protocol.signal import Signal
from airfusion_perception.protocol.timing.base import Timing
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.solver import Pairing


class AirCompDesign(FeatureScheme):
    """What a subclass of `AirComp` can change. The protocol in airfusion.py calls these methods."""

    family: ClassVar[Family] = "over the air"
    searches_for_proof: ClassVar[bool] = False
    in_order: ClassVar[bool] = False  # voxel v takes subcarrier v, so the grant can be shorter

    dealt_blocks: bool = Field(
        default=True,
        description="Whether voxels are distributed over the blocks so that each block has a "
        "similar mix of senders. If false, blocks are cut in raster order, as in the "
        "paper.",
    )
    spare_subcarriers: int = Field(
        default=2,
        ge=0,
        description="The number of subcarriers left idle in each over-the-air block, so that the "
        "pairing can avoid the deepest fades.",
    )
    iq: bool = Field(
        default=True,
        description="Whether each over-the-air symbol carries two features, on I and Q. If false "
        "it carries one.",
    )
    power_control: PowerAccounting = Field(
        default="variance",
        description="How over-the-air senders account for the power of their features. `variance` "
        "keeps the power budget in each block and `peak` in each OFDM symbol, while "
        "`nominal` assumes unit power, as the paper does, and can exceed the budget.",
    )
    snr_aware: bool = Field(
        default=True,
        description="Whether the ego's receiver is told the expected SNR of each over-the-air sum.",
    )
    max_norm: Literal[1, 2, 4, 8, 16] | None = Field(
        default=None,
        description="The p of the p-norm that approximates `pooling=max` over the air. By default "
        "it is chosen from the mean SNR.",
    )
    symbol_level: bool = Field(
        default=False,
        description="Whether every OFDM symbol is simulated through the channel. This is slower "
        "than the default closed form, and statistically equivalent.",
    )

    @abstractmethod
    def pair(self, sparsity: NDArray, cost: NDArray) -> Pairing:
        """Pair the voxels of B blocks with subcarriers: bool [B, K, V] and float [B, K, M]."""

    @abstractmethod
    def grant_bits(self, blocks: Blocks, cell: NDArray, timing: Timing) -> tuple[int, NDArray]:
        """The bits that the ego broadcasts once in the frame, and for each block's pairing [B]."""

    @abstractmethod
    def grant_bits_per_voxel(self, senders: int) -> tuple[float, float]:
        """Estimates of both parts of `grant_bits` per voxel, by which a helper sizes its list."""

    @property
    def allows_orthogonal(self) -> bool:
        """Whether the senders of a voxel may be given separate subcarriers."""
        return False

    def feedback(self, selected: Voxels, timing: Timing) -> Voxels:
        """Send the voxel lists, each with its features' mean power. Returns the rows listed."""
        medium = timing.medium
        power_bits = 0 if self.power_control == "nominal" else timing.code.level_bits
        return send_lists(selected, medium, power_bits, timing.list_symbols())

    def admit(self, listed: Voxels, timing: Timing) -> Voxels:
        """The rows of the senders that the ego admits."""
        return listed

    def transmitters(self, admitted: Voxels, agents: Agents) -> tuple[NDArray, NDArray]:
        """The cells that go over the air [V], and who transmits on each [K, V]."""
        cell = np.unique(admitted.cell)
        return cell, admitted.sparsity(cell)

    def before_air(self, signal: Signal) -> Signal:
        """Transform the normalised features before they are sent. By default, unchanged."""
        return signal

    def after_air(
        self, summed: torch.Tensor, transmitters: NDArray, feature_snr: NDArray
    ) -> tuple[torch.Tensor, NDArray]:
        """Transform the received sums [V, L] and their SNRs [V]. By default, unchanged."""
        return summed, feature_snr

    def check(self, channel: Channel, budget_ms: float | None) -> None:
        if self.spare_subcarriers >= channel.subcarriers:
            raise ValueError(
                f"link.spare_subcarriers={self.spare_subcarriers} leaves none of "
                f"channel.subcarriers={channel.subcarriers} for data. Lower it."
            )
