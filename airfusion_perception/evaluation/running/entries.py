"""Makes a frame's journal entry, which holds its result at every operating point."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

from airfusion_perception.common.memory import release_free_memory
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.inference.evaluator import (
    Evaluator,
    FrameResult,
    LoadedFrame,
    OperatingPoint,
)
from airfusion_perception.evaluation.metrics.matches_file import truth_checksum
from airfusion_perception.evaluation.metrics.tally import make_record
from airfusion_perception.evaluation.running.freshness import input_checksum, is_fresh
from airfusion_perception.evaluation.running.journal import FORMAT, Entry
from airfusion_perception.evaluation.running.snapshot import save_snapshot, take_snapshot

Loaded = dict[str, LoadedFrame]  # a frame with the pillars for each checkpoint


@dataclass(frozen=True)
class EntryMaker:
    """Takes one frame through all operating points and their models."""

    evaluators: Mapping[str, Evaluator]  # by `OperatingPoint.checkpoint`, on the same data set
    points: Sequence[OperatingPoint]
    shown: int  # the point whose detections and snapshots are kept
    snapshots: Mapping[FrameKey, Path]  # the frames that get one, and where

    @property
    def dataset(self) -> Dataset:
        return next(iter(self.evaluators.values())).dataset

    @property
    def needs_occupancy(self) -> bool:
        return any(point.radio.protocol.needs_occupancy for point in self.points)

    def with_occupancy(self, keys: Sequence[FrameKey], threads: int) -> "EntryMaker":
        """A copy whose evaluators know which cells are occupied in any of these frames."""
        evaluators = {
            name: evaluator.with_occupancy(keys, self._points_of(name), threads)
            for name, evaluator in self.evaluators.items()
        }
        return replace(self, evaluators=evaluators)

    def load(self, key: FrameKey) -> Loaded:
        """Read a frame. Several threads may call this at once."""
        return {name: own.load(key, self._points_of(name)) for name, own in self.evaluators.items()}

    def evaluate(self, loaded: Loaded) -> Iterator[tuple[FrameKey, Entry] | None]:
        """Yield None after each point but the last, to show progress, and then the entry."""
        frame = self._shown_frame(loaded)
        skipped = {error.path: error.reason for error in frame.skipped}
        entry: Entry = {"skipped": skipped, "records": []}
        if frame.views:
            records = {}
            for number, result in self._results(loaded):
                records[number] = make_record(result)
                if number == self.shown:
                    entry["detections"] = _detections_line(result)
                    entry["remarks"] = [astuple(remark) for remark in result.frame.remarks]
                    self._save_snapshot(frame, result)
                if len(records) < len(self.points):
                    yield None
            entry["records"] = [records[number] for number in range(len(self.points))]
            entry |= self._checksums(entry, frame)
        else:
            yield from [None] * (len(self.points) - 1)
        release_free_memory()
        yield frame.key, entry

    def can_keep(self, entry: Entry) -> bool:
        """Whether a stored entry is of use, provided that its data has not changed.

        A frame that had a damaged file is not, since the file may have been repaired. An entry of
        an earlier release may lack the ego-only reference points, but no others.
        """
        missing = self.points[len(entry["records"]) :]
        return not entry["skipped"] and all(p.radio.protocol.sends == "nothing" for p in missing)

    def is_fresh(self, entry: Entry, loaded: Loaded) -> bool:
        """Whether the frame, as it is read now, is the one from which `entry` was computed."""
        return is_fresh(self.dataset, self._shown_frame(loaded), self.points, entry, self.shown)

    def completed(self, entry: Entry, loaded: Loaded) -> Entry:
        """An earlier release's entry with what it lacks and what needs no radio to compute."""
        frame, records = self._shown_frame(loaded), entry["records"]
        records = [*records, *(make_record(r) for _, r in self._results(loaded, len(records)))]
        for point, record in zip(self.points, records, strict=True):
            agents = frame.views[point.view][0].first(point.max_agents).agents
            record["helpers_in_range"] = len(agents) - 1
        entry = entry | {"format": FORMAT, "records": records}
        return entry | self._checksums(entry, frame)

    def _points_of(self, checkpoint: str) -> list[OperatingPoint]:
        return [point for point in self.points if point.checkpoint == checkpoint]

    def _shown_frame(self, loaded: Loaded) -> LoadedFrame:
        return loaded[self.points[self.shown].checkpoint]

    def _results(self, loaded: Loaded, first: int = 0) -> Iterator[tuple[int, FrameResult]]:
        """The number and the result of each point from `first` on, one model after the other."""
        for name, evaluator in self.evaluators.items():
            own = {n: p for n, p in enumerate(self.points) if p.checkpoint == name and n >= first}
            if own:
                yield from zip(own, evaluator.run(loaded[name], list(own.values())), strict=True)

    def _save_snapshot(self, frame: LoadedFrame, result: FrameResult) -> None:
        if path := self.snapshots.get(frame.key):
            point = self.points[self.shown]
            evaluator = self.evaluators[point.checkpoint]
            (alone,) = evaluator.run(frame, [point.alone()])
            save_snapshot(path, take_snapshot(result, alone, evaluator.model, point.radio.scheme))

    def _checksums(self, entry: Entry, frame: LoadedFrame) -> Entry:
        shown = self.points[self.shown]
        labelled = frame.views[shown.view][0].first(shown.agents_read)
        return {
            "inputs": input_checksum(self.dataset, frame, self.points, entry),
            "truth": truth_checksum(labelled.ground_truth(self.dataset.settings.truth_range_m)[0]),
        }


def _detections_line(result: FrameResult) -> dict[str, Any]:
    key, found, report = result.frame.key, result.perception.detections, result.perception.report
    agents = [agent.id for agent in result.frame.agents]
    return {
        "scenario": key.scenario,
        "timestamp": key.timestamp,
        "ego": key.ego,
        "boxes": result.frame.as_stored(found.boxes).tolist(),
        "scores": found.scores.tolist(),
        "agents": agents,
        "left_out": [agents[k] for k in report.left_out],
        "protocol": report.protocol,
        "voxels_sent": len(report.cells_sent),
        "airtime_ms": report.airtime_ms,
        "control_ms": report.control_ms,
        "total_ms": report.ledger.total_ms,
    }
