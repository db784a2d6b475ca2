"""The base classes of all schemes."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from pydantic import Field

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.settings import Settings
from airfusion_perception.features.pooling import Pooling, PoolingName
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.fusion.exchange import Exchange
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.radio.medium import Medium

Family = Literal["over the air", "digital", "ablation", "no radio"]
FeatureBits = Annotated[
    int | None,
    Field(
        ge=1,
        le=16,
        description="The bits for each quantised feature. By default `digital` uses 4, `lattice` "
        "uses 3, and `digital_sparse` uses the most, up to 4, that fit the deadline.",
    ),
]


class Scheme(Settings):
    """A way to bring the helpers' data to the ego. Its fields are its settings, as `link.<field>`.

    Attributes:
        name: what `scheme=` takes for a built-in scheme.
        family: whether the air adds its data up, it sends bits, or it is only for comparison.
        sends: what it carries. Training and the layer work only with features.

    Examples:
        The ego keeps to its own boxes, and sends nothing:

        >>> import airfusion_perception as af
        >>> class Alone(af.Scheme):
        ...     sends = "boxes"
        ...     def exchange(self, agents, medium):
        ...         return af.Exchange(agents.views.boxes(0))
        >>> af.perceive(af.load_model(), af.open_dataset("demo")[0], scheme=Alone).ledger.total_ms
        0.0
    """

    name: ClassVar[str] = ""
    family: ClassVar[Family] = "digital"
    sends: ClassVar[Literal["features", "boxes", "points", "nothing"]] = "features"

    @abstractmethod
    def exchange(self, agents: Agents, medium: Medium) -> Exchange:
        """Run one frame's communication for all agents, and return what the ego receives."""

    def check(self, channel: Channel, budget_ms: float | None) -> None:
        """Raise a `ValueError` if these settings cannot work on the channel or in the budget."""

    def reads(self, setting: str) -> bool:
        """Whether a scheme's own setting has an effect, given this one's other settings."""
        return setting in type(self).model_fields

    @property
    def needs_occupancy(self) -> bool:
        """Whether it needs `Agents.ever_occupied`, which takes a pass over the data set."""
        return False


class PoolingScheme(Scheme):
    """A scheme after which the ego pools features."""

    pooling: PoolingName | None = Field(
        default=None,
        description="The function with which the ego fuses the agents' features. By default it is "
        "the one that the model was trained with.",
    )
    weights: tuple[float, ...] = Field(
        default=(),
        description="Each agent's weight under `pooling=weighted`, starting with the ego's.",
    )

    def exact_pooling(self, agents: Agents) -> Pooling:
        return Pooling(self.pooling or agents.pooling, weights=self.weights)

    def deliver(self, agents: Agents, rows: Voxels) -> ReceivedFeatures:
        """The ego's features if exactly these `rows` reach it, with the values given here."""
        own = _rows_kept_by_ego(agents.voxels, rows.cell[rows.agent == 0])
        pooling = self.exact_pooling(agents)
        count = self.agents_pooled(agents, rows.senders())
        return ReceivedFeatures.exactly(own, rows, pooling, count)

    def agents_pooled(self, agents: Agents, heard: Iterable[int]) -> int:
        """The K by which mean pooling divides, if data has arrived from the agents `heard`."""
        return 1 + len(agents.helpers)


class SelectingScheme(Scheme):
    """A scheme in which helpers send only what they score as part of a vehicle."""

    selection: bool = Field(
        default=True,
        description="Whether helpers send only the voxels whose score reaches `threshold`. It "
        "needs a model that scores its voxels.",
    )
    threshold: float = Field(
        default=0.3,
        ge=0,
        le=1,
        description="The score from 0 to 1 that a voxel needs to be sent. For models that select "
        "by priority, such as `hardy`, it applies to the priority.",
    )

    def reads(self, setting: str) -> bool:
        return super().reads(setting) and (setting != "threshold" or self.selection)

    def worth_sending(self, voxels: Voxels) -> NDArray:
        """A mask [N] of the rows that reach `threshold`. Without scores it selects all rows."""
        if self.selection and voxels.score is not None:
            return (voxels.score if voxels.worth is None else voxels.worth) >= self.threshold
        return np.ones(len(voxels.cell), bool)


class FeatureScheme(PoolingScheme, SelectingScheme):
    """The base of a scheme that sends selected voxels' features across the channel.

    Attributes:
        selection: Whether helpers offer only the voxels that they score as part of a vehicle.
        threshold: The score, from 0 to 1, that a voxel then has to reach.
        pooling: How the ego fuses what it has. None takes the model's own function.
        ego_transmits: Whether the ego's features cross the channel too.

    Examples:
        Each helper sends 16 bits a feature, and counts only if all of them arrive in time:

        >>> import airfusion_perception as af
        >>> import numpy as np
        >>> class AllOrNothing(af.FeatureScheme):
        ...     def exchange(self, agents, medium):
        ...         rows = self.offer(agents)
        ...         row_bits = agents.grid_cells.bit_length() + 16 * rows.values.shape[1]
        ...         bits = row_bits * np.bincount(rows.agent, minlength=medium.agents)
        ...         sent = rows.take((medium.send("data", bits) >= bits)[rows.agent])
        ...         return af.Exchange(self.deliver(agents, sent), np.unique(sent.cell))
        >>> frame = af.open_dataset("demo")[0]
        >>> seen = af.perceive(af.load_model(), frame, scheme=AllOrNothing(threshold=0.8))
        >>> seen.voxels_sent > 0
        True
    """

    ego_transmits: bool = Field(
        default=False, description="Whether the ego's own features cross the channel too."
    )

    def possible_senders(self, agents: Agents) -> list[int]:
        """The agents that may send, which all know in advance. An ego without helpers does not."""
        return [0] * (self.ego_transmits and bool(agents.helpers)) + list(agents.helpers)

    def offer(self, agents: Agents) -> Voxels:
        """The rows that the senders select, before any limit on time is applied."""
        voxels = agents.voxels
        allowed = np.zeros(voxels.agents, bool)
        allowed[self.possible_senders(agents)] = True
        return voxels.take(allowed[voxels.agent] & self.worth_sending(voxels))

    def deliver_sums(
        self,
        agents: Agents,
        cell: NDArray,
        sums: torch.Tensor,
        senders: NDArray,
        snr: NDArray | float,
    ) -> ReceivedFeatures:
        """What the ego has if it receives noisy sums of features for V voxels.

        Args:
            agents: The frame.
            cell: [V], the voxels' cells, ascending. A cell that comes twice is added up.
            sums: [V, L], the ego's estimate of the sum of the senders' features. Pooling other
                than `mean` and `count_mean` needs the sums that the manual lists for it.
            senders: bool [K, V], whose features are in each sum, as far as the ego knows.
                `rows.sparsity(cell)` gives this for the voxels `rows`.
            snr: [V] or one number: the linear SNR that the ego expects of one sender's normalised
                feature. Models with an SNR-aware receiver weigh the sums by it.
        """
        voxels = agents.voxels
        shapes = (len(cell), voxels.values.shape[1]), (voxels.agents, len(cell))
        if (sums.shape, np.shape(senders)) != shapes:
            raise InputError(
                f"deliver_sums needs sums {list(shapes[0])} and senders {list(shapes[1])} for "
                f"{len(cell)} cells, not {list(sums.shape)} and {list(np.shape(senders))}."
            )
        return ReceivedFeatures(
            _rows_kept_by_ego(voxels, cell[senders[0]]),
            cell,
            sums,
            senders.sum(axis=0),
            np.zeros(len(cell)) + snr,
            self.exact_pooling(agents),
            self.agents_pooled(agents, np.flatnonzero(senders.any(axis=1)).tolist()),
        ).with_cells_joined()

    def agents_pooled(self, agents: Agents, heard: Iterable[int]) -> int:
        """A helper whose data was lost does not count. If all data was lost, the ego is alone.

        A helper that had nothing to send still counts, with features of zero, as in the paper.
        """
        voxels, helpers = agents.voxels, set(agents.helpers)
        sending = helpers & set(np.unique(voxels.agent[self.worth_sending(voxels)]).tolist())
        lost = sending - set(heard)
        return 1 if lost and lost == sending else 1 + len(helpers - lost)


def _rows_kept_by_ego(voxels: Voxels, sent_cells: NDArray) -> Voxels:
    """The ego's own rows, except for the cells that it sent through the link itself."""
    own = voxels.agent == 0
    if len(sent_cells):
        own[own] = ~np.isin(voxels.cell[own], sent_cells)
    return voxels.take(own)


def unheard(offered: NDArray, arrived: NDArray) -> tuple[int, ...]:
    """The agents that appear in `offered` but not in `arrived`, ascending."""
    return tuple(sorted(set(offered.tolist()) - set(arrived.tolist())))
