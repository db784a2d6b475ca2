"""The query phase: the ego broadcasts its detections, and helpers correct their data by them."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.alignment.cars import Cars
from airfusion_perception.alignment.helper import align_helper, cars_of
from airfusion_perception.alignment.query import QueryCode, seen_well
from airfusion_perception.alignment.settings import Corrections
from airfusion_perception.data.dataset import DatasetSettings, HelperErrors
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.pillars import Voxeliser
from airfusion_perception.evaluation.inference.sensing import sense
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.radio.medium import Medium

_FEWEST_CARS = 6  # a helper that cannot receive this many in time gets no query
_DEFERRED = 1e-3  # a factor on the priority that moves a voxel to the end of its helper's queue


@dataclass(frozen=True)
class Answer:
    """A frame after the corrections, and the helpers that could not align and so send nothing."""

    frame: Frame
    agents: Agents
    silent: tuple[int, ...] = ()


@dataclass(frozen=True)
class QueryPhase:
    """Runs the query for one frame, and caches the answers across operating points."""

    model: CooperativeModel
    voxeliser: Voxeliser
    dataset: DatasetSettings
    frame: Frame
    agents: Agents  # encoded with the helpers' uncorrected poses
    errors: HelperErrors  # the helpers know how large the errors usually are, but not their values
    _seen: dict[int, Cars] = field(default_factory=dict)
    _answers: dict[object, Answer] = field(default_factory=dict)

    def play(self, correct: Corrections, agents: int, medium: Medium | None) -> Answer:
        """Broadcast to the helpers among the first `agents`. With no medium the query is free."""
        helpers = self.agents.first(agents).helpers
        if not helpers:
            return Answer(self.frame, self.agents)
        code, own = QueryCode(self.model.config.grid.range_m), self._cars(0)
        count, heard = len(own), helpers
        if medium:
            count, heard = _broadcast(medium, code, count, helpers, correct.query_share)
        if (same := (correct, helpers, count, heard)) not in self._answers:
            query = code.decode(code.encode(own.first(count)))
            lists = {k: query.first(count if k in heard else 0) for k in helpers}
            self._answers[same] = self._answer(correct, lists)
        return self._answers[same]

    def _cars(self, k: int) -> Cars:
        if k not in self._seen:
            voxels, views, body_m = self.agents.voxels, self.agents.views, self.dataset.body_m
            assert views is not None
            found = self.model.find_quickly(voxels.take(voxels.agent == k)) or views.boxes(k)
            self._seen[k] = cars_of(self.frame.agents[k], found.boxes, found.scores, body_m)
        return self._seen[k]

    def _answer(self, correct: Corrections, lists: dict[int, Cars]) -> Answer:
        """Each helper corrects its pose and delay by the list of cars that it has received."""
        before, after, silent = self.frame.agents, list(self.frame.agents), []
        for k, listed in lists.items():
            if correct.pose or (correct.delay and before[k].age_ms):
                usual_error = correct.usual_error(self.errors)
                aligned = align_helper(before[k], self._cars(k), listed, correct, usual_error)
                after[k] = aligned or before[k]
                silent += [] if aligned else [k]
        frame, agents = replace(self.frame, agents=tuple(after)), self.agents
        if any(after[k] is not before[k] for k in lists):
            pillars = self.model.config.pillars(after, None, self.voxeliser)
            agents = sense(self.model, frame, pillars, self.dataset.truth_range_m)
        helpers = tuple(k for k in lists if k not in silent)
        agents = replace(agents, helpers=helpers, ever_occupied=self.agents.ever_occupied)
        if correct.seen_cars != "send":
            agents = self._defer_seen(agents, lists, correct)
        return Answer(frame, agents, tuple(silent))

    def _defer_seen(self, agents: Agents, lists: dict[int, Cars], correct: Corrections) -> Agents:
        """Move the vehicles that the ego sees well to the end of each queue, or drop them."""
        voxels, views = agents.voxels, agents.views
        score, drop = correct.seen_score, correct.seen_cars == "drop"
        assert views is not None

        def boxes(k: int) -> Detections:
            found = views.boxes(k)
            if k not in lists:
                return found
            seen = seen_well(found.boxes, lists[k], score)
            order = np.argsort(seen, kind="stable")
            return found.take(np.flatnonzero(~seen) if drop else order)

        if voxels.score is not None and voxels.priority is not None:
            seen: NDArray = np.zeros(len(voxels.cell), bool)
            for k, listed in lists.items():
                own = voxels.agent == k
                seen[own] = seen_well(self.model.cell_centres(voxels.cell[own]), listed, score)
            voxels = replace(
                voxels,
                score=voxels.score * ~(seen & drop),
                worth=None if voxels.worth is None else voxels.worth * ~(seen & drop),
                priority=np.where(seen, _DEFERRED * voxels.priority, voxels.priority),
            )
        return replace(agents, voxels=voxels, views=replace(views, boxes=boxes))


def _broadcast(
    medium: Medium, code: QueryCode, cars: int, helpers: tuple[int, ...], share: float
) -> tuple[int, tuple[int, ...]]:
    """Broadcast as many of the ego's `cars` as are expected to fit into `share` of the deadline.

    Returns their number, and the helpers that have received them.
    """
    symbols = share * medium.symbols_left("query")
    rates = medium.expected_downlink("query", helpers)
    room = {
        k: min(code.cars_within(rates[k] * symbols), cars) for k in helpers if medium.mean_snr[k]
    }
    listeners = tuple(k for k in room if room[k] >= max(min(cars, _FEWEST_CARS), 1))
    count = min((room[k] for k in listeners), default=0)
    if count and medium.broadcast("query", code.bits(count), listeners):
        return count, listeners
    return 0, ()
