"""One frame through one of OpenCOOD's networks, under any scheme that the network can use.

A digital scheme takes three steps. The network runs once without a link, which gives the maps that
the helpers have. Those cross the link together. The network then runs again on the agents that were
heard, with the received maps in place of the helpers' own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from airfusion_perception.data.frames import Agent, Frame
from airfusion_perception.data.marks import with_marks
from airfusion_perception.data.pillars import Pillars, points_in_grid
from airfusion_perception.evaluation.inference.pipeline import Perception
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents, Views
from airfusion_perception.fusion.exchange import Exchange, LinkReport
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.grid import Range
from airfusion_perception.interop.opencood.backend.crossings import at_crossings
from airfusion_perception.interop.opencood.backend.processing import NO_BOXES, Batch, class_scores
from airfusion_perception.link.maps import send_maps
from airfusion_perception.link.settings import Radio
from airfusion_perception.radio.medium import Medium
from airfusion_perception.schemes.perfect import Perfect

if TYPE_CHECKING:
    from airfusion_perception.interop.opencood.backend.model import BackendModel

T = TypeVar("T")
_EYE = np.eye(4)
_HALF_A_CAR_M = 2.5


@dataclass(frozen=True)
class _Exact:
    """A pass without a link: its boxes, and the helpers' maps at each crossing."""

    detections: Detections
    maps: list[torch.Tensor]


class FrameRun:
    """Gives a frame's result at any operating point. What several points share is computed once."""

    def __init__(
        self, model: "BackendModel", frame: Frame, pillars: Pillars, range_m: Range
    ) -> None:
        self._model, self._config, self._processing = model, model.config, model.processing
        self._pillars, self._range_m = pillars, range_m
        agents = model.config.as_trained(frame.agents)
        self._agents = with_marks(agents) if model.config.mark_helpers else agents
        # Whether a helper encodes its cloud in its own coordinates, and not in the ego's
        self._own_frame = not model.config.projects_first
        self._computed: dict[object, Any] = {}

    def __call__(self, max_agents: int, radio: Radio, medium: Medium) -> Perception:
        scheme, helpers = radio.protocol, range(1, min(max_agents, len(self._agents)))
        if scheme.sends == "nothing":
            return _perception(Exchange(self._own_boxes(0)), medium)
        if scheme.sends != "features":
            return self._send_boxes_or_points(tuple(helpers), scheme, medium)
        # OpenCOOD's networks fail on an empty cloud, and some on more agents than `max_cav`.
        seeing = [k for k in helpers if self._input(k, self._own_frame)]
        taken = tuple(seeing[: (self._config.max_agents or max_agents) - 1])
        if not taken:
            seen = _perception(Exchange(self._own_boxes(0)), medium)
        elif isinstance(scheme, Perfect):
            exact = self._exact(taken)
            occupied = [each.ne(0).any(dim=1).any(dim=0).flatten().cpu() for each in exact.maps]
            cells = self._on_grid(np.flatnonzero(np.concatenate([[], *occupied])), exact.maps)
            seen = _perception(Exchange(exact.detections, cells), medium)
        else:
            seen = self._send_maps(taken, scheme, medium)
        left_out = (*seen.report.left_out, *seeing[len(taken) :])
        return replace(seen, report=replace(seen.report, left_out=left_out))

    def _send_maps(self, helpers: tuple[int, ...], scheme: Scheme, medium: Medium) -> Perception:
        maps, rows = self._exact(helpers).maps, [k - 1 for k in helpers]
        scores = torch.stack([self._scores(k, self._own_frame) for k in helpers])

        def for_all_helpers(values: torch.Tensor) -> torch.Tensor:
            padded = values.new_zeros(medium.agents - 1, *values.shape[1:])
            padded[rows] = values
            return padded

        sent = send_maps(
            list(map(for_all_helpers, maps)),
            for_all_helpers(scores),
            scheme,
            medium,
            select=not self._config.selects_cells,
        )
        report = replace(sent.report, cells_sent=self._on_grid(sent.report.cells_sent, maps))
        if not sent.heard:
            return Perception(self._own_boxes(0), report)
        arrived = (each[[k - 1 for k in sent.heard]] for each in sent.maps)
        detections = self._fuse(tuple(sent.heard), lambda own: own.copy_(next(arrived)))
        return Perception(detections, report)

    def _send_boxes_or_points(
        self, helpers: tuple[int, ...], scheme: Scheme, medium: Medium
    ) -> Perception:
        config, nothing = self._config, np.empty(0, int)
        views = Views(
            self._pillars, self._pillar_scores, self._own_boxes, self._range_m, config.nms_iou, True
        )
        voxels = Voxels(medium.agents, nothing, nothing, torch.empty(0, 1))
        agents = Agents(voxels, helpers, config.grid.cells, "mean", self._model.statistics)
        exchange = scheme.exchange(replace(agents, views=views), medium)
        if isinstance(exchange.received, Pillars):
            exchange = replace(exchange, received=self._detect_in(exchange.received.points))
        return _perception(exchange, medium)

    def _exact(self, helpers: tuple[int, ...]) -> _Exact:
        """The fusion that the model was trained for, with no link."""

        def compute() -> _Exact:
            maps: list[torch.Tensor] = []
            agents = [k for k in (0, *helpers) if self._input(k, self._own_frame)]
            if self._config.fusion == "early":
                found = self._detect_in(np.concatenate([self._cloud(k, False) for k in agents]))
            elif self._config.fusion == "late":
                outputs = [self._alone(k, True) for k in agents]
                found = self._processing.decode(outputs, [self._agents[k].to_ego for k in agents])
            else:
                found = self._fuse(helpers, lambda own: maps.append(own.clone()))
            return _Exact(found, maps)

        return self._once(("exact", helpers), compute)

    def _fuse(
        self, helpers: tuple[int, ...], visit: Callable[[torch.Tensor], object]
    ) -> Detections:
        """Run the network on the ego and `helpers`, whose maps pass `visit` at each crossing."""
        ego = self._input(0, False) or self._processing.preprocess(np.empty((0, 4), np.float32))
        inputs = [ego, *(self._input(k, self._own_frame) for k in helpers)]
        agents = [self._agents[k] for k in (0, *helpers)]
        poses = np.stack([agent.to_ego if self._own_frame else _EYE for agent in agents])
        batch = self._processing.batch(inputs, agents, poses)
        with at_crossings(self._model.network, self._model.crossings, len(agents), visit):
            output = self._model(batch)
        return self._processing.decode([output], [_EYE])

    def _detect_in(self, points: NDArray) -> Detections:
        """Early fusion: the boxes in points [P, 4] of several agents, in the ego's frame."""
        merged = replace(self._agents[0], cloud=points, to_ego=_EYE)
        inputs = self._preprocess(points_in_grid(merged, self._config.grid))
        return self._processing.decode([self._run(inputs, merged)], [_EYE]) if inputs else NO_BOXES

    def _own_boxes(self, k: int) -> Detections:
        """What agent `k` detects alone, moved to the ego's frame."""

        def compute() -> Detections:
            output = self._alone(k, True)
            return (
                self._processing.decode([output], [self._agents[k].to_ego]) if output else NO_BOXES
            )

        return self._once(("boxes", k), compute)

    def _scores(self, k: int, own_frame: bool) -> torch.Tensor:
        """A helper's score of each cell [H, W], from the class scores that it gets alone.

        Cells down to a class score of about 0.1 are worth sending. The square root brings that to
        the default of `link.threshold`.
        """
        return class_scores(self._alone(k, own_frame)).sqrt()

    def _pillar_scores(self) -> tuple[NDArray, NDArray]:
        """A class score peaks at a vehicle's centre, so a pillar takes the best score near it."""
        pillars, grid = self._pillars, self._config.grid
        scores, reach = np.zeros(len(pillars.cell)), round(_HALF_A_CAR_M / grid.voxel_m)
        for k in range(1, len(self._agents)):
            if self._input(k, False):
                own = self._scores(k, False).cpu()
                own = (own.T if self._processing.rows_along_x else own)[None]
                own = F.adaptive_max_pool2d(own, (grid.height, grid.width))
                near = F.max_pool2d(own, 2 * reach + 1, 1, reach).flatten().numpy()
                scores[pillars.agent == k] = near[pillars.cell[pillars.agent == k]]
        return scores, scores

    def _alone(self, k: int, own_frame: bool) -> Batch:
        """The network's output for the cloud of agent `k` alone. Empty if that cloud is empty."""
        inputs, agent = self._input(k, own_frame), self._agents[k]
        return inputs and self._once(
            ("alone", k, own_frame or not k), lambda: self._run(inputs, agent)
        )

    def _run(self, inputs: Batch, agent: Agent) -> Batch:
        return dict(self._model(self._processing.batch([inputs], [agent], _EYE[None])))

    def _input(self, k: int, own_frame: bool) -> Batch:
        key = "input", k, own_frame or not k
        return self._once(key, lambda: self._preprocess(self._cloud(k, own_frame)))

    def _cloud(self, k: int, own_frame: bool) -> NDArray:
        agent = self._agents[k]
        return points_in_grid(
            replace(agent, to_ego=_EYE) if own_frame else agent, self._config.grid
        )

    def _preprocess(self, cloud: NDArray) -> Batch:
        """Empty unless the points fill at least two pillars, which OpenCOOD's encoder needs."""
        if not len(cloud) or np.ptp(cloud[:, :2], axis=0).max() <= self._config.grid.voxel_m:
            return {}
        return self._processing.preprocess(cloud)

    def _on_grid(self, cells: NDArray, maps: Sequence[torch.Tensor]) -> NDArray:
        """For cells that are numbered through all `maps`, the grid's cells at their centres."""
        grid, sizes = self._config.grid, np.array([m.shape[2:] for m in maps], int).reshape(-1, 2)
        starts = np.cumsum([0, *sizes.prod(axis=1)])
        number = np.searchsorted(starts, cells, side="right") - 1
        places = np.column_stack(np.divmod(cells - starts[number], sizes[number, 1]))
        shares = ((places + 0.5) / sizes[number])[:, :: -1 if self._processing.rows_along_x else 1]
        row, column = (shares * [grid.height, grid.width]).astype(int).T
        return row * grid.width + column

    def _once(self, key: object, compute: Callable[[], T]) -> T:
        if key not in self._computed:
            self._computed[key] = compute()
        return self._computed[key]


def _perception(exchange: Exchange, medium: Medium) -> Perception:
    assert isinstance(exchange.received, Detections)
    return Perception(exchange.received, LinkReport.of(exchange, medium, over_the_air=False))
