"""The voxels that the paper's dense baselines send, though a sender may not occupy them."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.radio import control

Waiver = Literal["frame", "dataset", "none"]
LIST_BITS_PER_CELL = 5.0  # about what a list of voxels on vehicles takes


def unwaived_cells(waiver: Waiver, listed: Voxels, agents: Agents) -> NDArray:
    """The cells that every sender transmits on, ascending."""
    if waiver == "frame":
        return np.unique(listed.cell)
    if waiver == "none":
        return np.arange(agents.grid_cells)
    if agents.ever_occupied is None:
        raise InputError("link.waiver=dataset works in eval and sweep only. Use frame or none.")
    return np.union1d(agents.ever_occupied, listed.cell)


def announcement_bits(waiver: Waiver, cell: NDArray, medium: Medium) -> int:
    """A frame's own cells have to be broadcast. On the paper's control channel they are a gift."""
    return control.cell_list_bits(cell) if waiver == "frame" and medium.control_on_air else 0


def check_no_budget(waiver: Waiver, scheme: str, budget_ms: float | None) -> None:
    if waiver != "frame" and budget_ms is not None:
        raise ValueError(
            f"link.waiver={waiver} fixes what scheme={scheme} sends, so "
            "link.airtime_budget_ms cannot hold. Use link.waiver=frame."
        )
