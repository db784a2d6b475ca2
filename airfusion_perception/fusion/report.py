"""What the metrics learn of an exchange. Unlike the ego, they may see the clean features."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.fusion.grant import Grant
from airfusion_perception.fusion.received import Received, ReceivedFeatures
from airfusion_perception.fusion.voxels import Voxels
from airfusion_perception.radio.ledger import Ledger


def _empty() -> NDArray:
    return np.empty(0, int)


@dataclass(frozen=True)
class Exchange:
    """The result of a scheme. Only `received` reaches the detector; the rest is for the metrics.

    Attributes:
        received: What the ego now has: features from `FeatureScheme.deliver`, points, or boxes.
        cells_sent: [V], the cells of the voxels that went across, for `voxels_sent`.
        left_out: The agents that had something to send, of which nothing arrived.
        sent: The rows that got through, as their senders had them, for `aircomp_mse`.

    Examples:
        >>> import airfusion_perception as af
        >>> class Silence(af.FeatureScheme):
        ...     def exchange(self, agents, medium):
        ...         alone = self.deliver(agents, agents.voxels.none())
        ...         return af.Exchange(alone, left_out=agents.helpers)
        >>> frame = af.open_dataset("demo", max_agents=3)[0]
        >>> af.perceive(af.load_model(), frame, scheme=Silence).left_out
        ['1001', '1002']
    """

    received: Received
    cells_sent: NDArray = field(default_factory=_empty)  # the voxels that went across
    left_out: tuple[int, ...] = ()  # agents that had something to send, of which nothing arrived
    sent: Voxels | None = None  # the rows that got through, as their senders had them
    grant: Grant | None = None  # of an over-the-air scheme
    measured_snr: NDArray = field(default_factory=_empty)  # [B], see `Medium.add_symbols`

    def block_errors(self, block_voxels: int) -> NDArray:
        """The AirComp error of each block: the mean square distance from exact pooling.

        A digital scheme has no blocks, so its voxels are taken in raster runs of `block_voxels`.
        """
        got = self.received
        if self.sent is None or not isinstance(got, ReceivedFeatures) or not len(got.cell):
            return _empty()
        got = replace(got, own=got.own.take(np.isin(got.own.cell, got.cell)))
        ideal = ReceivedFeatures.exactly(got.own, self.sent, got.pooling, got.agents).pooled()
        pooled = got.pooled()
        slot = got.own.on_device(np.searchsorted(pooled.cell, ideal.cell))
        squares = pooled.values.index_add(0, slot, ideal.values, alpha=-1).square().mean(dim=1)
        per_voxel = squares.cpu().numpy()[np.searchsorted(pooled.cell, got.cell)]
        block = self.grant.block if self.grant else np.arange(len(per_voxel)) // block_voxels
        if len(block) > len(per_voxel):  # each sender of a voxel had a subcarrier of its own
            per_voxel = per_voxel.repeat(got.count)
        return np.bincount(block, per_voxel) / np.bincount(block)


@dataclass(frozen=True)
class LinkReport:
    """What one frame's exchange cost and gave. The arrays of blocks are empty without AirComp."""

    ledger: Ledger
    cells_sent: NDArray
    left_out: tuple[int, ...]
    snr: NDArray  # [B], the gamma that the ego planned, linear
    measured_snr: NDArray  # [B], the same as it came out
    error: NDArray  # [B], the mean square error of a fused feature
    proven: NDArray  # bool [B], where the solver searched for a proof
    solver_ms: float

    @classmethod
    def of(cls, exchange: Exchange, ledger: Ledger, error: NDArray | None = None) -> "LinkReport":
        grant = exchange.grant
        return cls(
            ledger,
            exchange.cells_sent,
            exchange.left_out,
            grant.snr if grant else _empty(),
            exchange.measured_snr,
            _empty() if error is None else error,
            grant.proven if grant else _empty(),
            grant.solver_ms if grant else 0.0,
        )

    @property
    def airtime_ms(self) -> float:
        return self.ledger.airtime_ms

    @property
    def control_ms(self) -> float:
        return self.ledger.control_ms
