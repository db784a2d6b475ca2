"""The result of a scheme, and the report on it. Unlike the ego, metrics may see clean features."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.features.received import Received, ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.radio.ledger import Ledger
from airfusion_perception.radio.medium import Medium, carrier_of


def _empty() -> NDArray:
    return np.empty(0, int)


@dataclass(frozen=True)
class GrantReport:
    """Where and how strongly the built-in protocol sent V voxels, in B blocks."""

    cell: NDArray  # [V]. If the senders are kept apart, a cell comes once for each
    sparsity: NDArray  # bool [K, V], who transmits on which voxel
    block: NDArray  # [V]
    subcarrier: NDArray  # [V]
    interval: NDArray  # [B], the coherence interval of each block
    snr: NDArray  # [B], as the ego plans it. Under channel inversion it is the paper's gamma
    cost: NDArray  # [B, K, M], N0 / |h|^2 in mW, by the ego's estimates
    proven: NDArray  # bool [B]; empty unless the solver searched for a proof
    solver_ms: float


@dataclass(frozen=True)
class Exchange:
    """The result of a scheme. Only `received` reaches the detector; the rest is for the metrics.

    Attributes:
        received: What the ego now has: features from `FeatureScheme.deliver`, points, or boxes.
        cells_sent: [V], the cells of the voxels that were delivered, for `voxels_sent`.
        left_out: The agents that had something to send, of which nothing arrived.
        sent: The rows that got through, as their senders had them, for `aircomp_mse`.
        protocol: For a scheme that has several protocols, the name of the one that it used.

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
    cells_sent: NDArray = field(default_factory=_empty)  # the voxels that were delivered
    left_out: tuple[int, ...] = ()  # agents that had something to send, of which nothing arrived
    sent: Voxels | None = None  # the rows that got through, as their senders had them
    grant: GrantReport | None = None  # of the built-in over-the-air schemes
    measured_snr: NDArray = field(default_factory=_empty)  # [B], signal over all error in the sum
    protocol: str | None = None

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
        cell = self.grant.cell if self.grant else got.cell
        per_voxel = squares.cpu().numpy()[np.searchsorted(pooled.cell, cell)]
        block = self.grant.block if self.grant else np.arange(len(cell)) // block_voxels
        return np.bincount(block, per_voxel) / np.bincount(block)


@dataclass(frozen=True)
class LinkReport:
    """The cost and quality of one frame's link. Arrays over blocks are empty without AirComp."""

    ledger: Ledger
    cells_sent: NDArray
    left_out: tuple[int, ...]
    snr: NDArray  # [B], the gamma that the ego planned, linear
    measured_snr: NDArray  # [B], the SNR that was achieved, on the same scale
    error: NDArray  # [B], the mean square error of a fused feature
    proven: NDArray  # bool [B], where the solver searched for a proof
    solver_ms: float
    protocol: str | None
    # The voxels that were added up in the air, and all that were received. None if digital
    superposed: tuple[float, int] | None

    @classmethod
    def of(
        cls, exchange: Exchange, medium: Medium, over_the_air: bool, error: NDArray | None = None
    ) -> "LinkReport":
        grant = exchange.grant
        return cls(
            medium.ledger,
            exchange.cells_sent,
            exchange.left_out,
            grant.snr if grant else _empty(),
            exchange.measured_snr,
            _empty() if error is None else error,
            grant.proven if grant else _empty(),
            grant.solver_ms if grant else 0.0,
            exchange.protocol,
            _superposed(exchange, medium, over_the_air),
        )

    @property
    def superposed_share(self) -> float | None:
        """Of the voxels received, the share that two or more senders added up in the air."""
        return self.superposed and self.superposed[0] / max(self.superposed[1], 1)

    @property
    def airtime_ms(self) -> float:
        return self.ledger.airtime_ms

    @property
    def control_ms(self) -> float:
        return self.ledger.control_ms


def _superposed(exchange: Exchange, medium: Medium, over_the_air: bool) -> tuple[float, int] | None:
    """The voxels that were added up in the air, and all that were received. None if digital.

    The medium does not know the voxels of a user's scheme, so their share is taken to be that of
    the resource elements with several senders.
    """
    carrier, got = carrier_of(medium), exchange.received
    received = len(got.cell if isinstance(got, ReceivedFeatures) else exchange.cells_sent)
    if exchange.grant:
        return int(np.sum(exchange.grant.sparsity.sum(axis=0) > 1)), received
    if carrier.elements_used:
        return received * carrier.elements_superposed / carrier.elements_used, received
    return (0, received) if over_the_air else None
