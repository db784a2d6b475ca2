"""The voxels that the paper's dense baselines send, though a sender may not occupy them."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.packets import list_bits
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.medium import Medium, carrier_of

LIST_BITS_PER_CELL = 5.0  # typical for a list of voxels on vehicles


class DenseScheme(Scheme):
    """A scheme in which every sender transmits on every voxel that is not waived.

    `waiver` says which voxels are not sent: those that are empty in the `frame`, those that are
    empty in the whole `dataset`, or `none`.
    """

    waiver: Literal["frame", "dataset", "none"] = Field(
        default="frame",
        description="Which voxels `naive` and `digital` do not send: those that are empty in the "
        "`frame`, those that are empty in the whole `dataset`, or `none`.",
    )

    @property
    def needs_occupancy(self) -> bool:
        return self.waiver == "dataset"

    def check(self, channel: Channel, budget_ms: float | None) -> None:
        super().check(channel, budget_ms)
        if self.waiver != "frame" and budget_ms is not None:
            raise ValueError(
                f"link.waiver={self.waiver} fixes what scheme={self.name} sends, so "
                "link.airtime_budget_ms cannot hold. Use link.waiver=frame."
            )

    def unwaived_cells(self, listed: Voxels, agents: Agents) -> NDArray:
        """The cells that every sender transmits on, ascending."""
        if self.waiver == "frame":
            return np.unique(listed.cell)
        if self.waiver == "none":
            return np.arange(agents.grid_cells)
        if agents.ever_occupied is None:
            raise InputError("link.waiver=dataset works in eval and sweep only. Use frame or none.")
        return np.union1d(agents.ever_occupied, listed.cell)

    def announcement_bits(self, cell: NDArray, medium: Medium) -> int:
        """The bits with which the ego announces a frame's cells. On the ideal link they are 0."""
        paid = self.waiver == "frame" and carrier_of(medium).control_on_air
        return list_bits(cell, medium) if paid else 0
