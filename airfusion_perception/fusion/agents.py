"""What the agents of a frame have sensed, each for itself, before anything is sent."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from numpy.typing import NDArray

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Range


@dataclass(frozen=True)
class Views:
    """The agents' points and boxes, for schemes that send those. All are in the ego's frame."""

    pillars: Pillars
    # The score and the priority of each pillar, or None if the model gives none
    pillar_scores: Callable[[], tuple[NDArray | None, NDArray | None]]
    boxes: Callable[[int], Detections]  # what agent k detects alone, best first
    range_m: Range  # where a box is of use to the ego
    nms_iou: float  # two boxes that overlap by more are one vehicle
    needs_intensity: bool  # whether the network reads it


@dataclass(frozen=True)
class Agents:
    """The input of a scheme. Agent 0 is the ego.

    A scheme plays all agents, so it has to keep their knowledge apart: a helper decides from its
    own rows and from what the medium delivered to it, and so does the ego.

    Attributes:
        voxels: A row for each agent and voxel that it occupies, ordered by agent and then by cell.
            It has `agent` [N], `cell` [N], the features `values` [N, L] as a tensor, and
            `take(mask)`. If the model scores its voxels, it has `score` [N] from 0 to 1, and
            `priority` [N], by which a helper sends the highest first.
        helpers: The agents that may send, by number.
        grid_cells: How many cells the grid has.
        statistics: What all agents know of the features. `quantise(values, bits)` rounds them.
        views: `boxes(k)` gives what agent k detects alone, and `pillars` has all agents' points.
            None in the layer and in training, which have features alone.

    Examples:
        >>> import airfusion_perception as af
        >>> class Look(af.FeatureScheme):
        ...     def exchange(self, agents, medium):
        ...         print(agents.helpers, agents.voxels.values.shape[1], "features a voxel")
        ...         return af.Exchange(self.deliver(agents, agents.voxels.none()))
        >>> frame = af.open_dataset("demo", max_agents=3)[0]
        >>> seen = af.perceive(af.load_model("compact"), frame, scheme=Look)
        (1, 2) 8 features a voxel
    """

    voxels: Voxels
    helpers: tuple[int, ...]  # who may send. Any other agent stays silent
    grid_cells: int  # the cells of `voxels` lie below this
    pooling: PoolingName  # the model's own, which holds unless `link.pooling` is set
    statistics: FeatureStatistics
    ever_occupied: NDArray | None = None  # the cells in use anywhere in the data set
    views: Views | None = None  # None in the layer and in training, which have features alone

    def first(self, agents: int) -> "Agents":
        """The ego and its first helpers, so many in all."""
        if agents >= self.voxels.agents:
            return self
        voxels = replace(self.voxels.take(self.voxels.agent < agents), agents=agents)
        return replace(self, voxels=voxels, helpers=tuple(k for k in self.helpers if k < agents))
