"""The grant: all that the senders have to know before they transmit."""

from dataclasses import dataclass

from numpy.typing import NDArray

from airfusion_perception.fusion.exchange import GrantReport
from airfusion_perception.protocol.pairing import Assignment
from airfusion_perception.protocol.power import Power


@dataclass(frozen=True)
class Grant:
    """The block, the subcarrier and the power of each of V voxels in B blocks."""

    assignment: Assignment
    power: Power

    def report(self, cell: NDArray, with_proofs: bool) -> GrantReport:
        """What the metrics and the pictures need. `cell` [V] is the place of each voxel."""
        assignment = self.assignment
        return GrantReport(
            cell,
            assignment.blocks.sparsity,
            assignment.blocks.block,
            assignment.subcarrier,
            assignment.interval,
            self.power.planned_snr,
            assignment.cost,
            assignment.proven if with_proofs else assignment.proven[:0],
            assignment.solver_ms,
        )
