"""A pass over a data set: frames stream through all points, shard over ranks, and resume."""

from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from airfusion_perception.common.progress import progress
from airfusion_perception.common.ranks import Ranks
from airfusion_perception.data.annotation import Remark, remark_sentences
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.evaluation.evaluator import (
    Evaluator,
    FrameResult,
    LoadedFrame,
    OperatingPoint,
)
from airfusion_perception.evaluation.journal import Entry, Journal
from airfusion_perception.evaluation.matches import skipped_files
from airfusion_perception.evaluation.metrics import Tally, make_record
from airfusion_perception.evaluation.snapshot import save_snapshot, take_snapshot


@dataclass(frozen=True)
class Totals:
    tallies: list[Tally]  # one for each point
    skipped: list[dict[str, str]]
    frames_skipped: int
    warnings: list[str]  # about what was met in the frames


@dataclass(frozen=True)
class Run:
    evaluator: Evaluator
    keys: Sequence[FrameKey]
    points: Sequence[OperatingPoint]
    folder: Path
    pictures: int = 0  # how many frames get a snapshot
    shown: int = 0  # the point whose snapshots and detections are kept

    def work(self, ranks: Ranks, workers: int) -> None:
        """Do this rank's share of the frames that are not in the journal. Waits for all ranks."""
        journal = Journal(self.folder)
        done = ranks.from_leader(partial(journal.settled, len(self.points)))
        todo = [key for key in self.keys if key not in done]
        # Runs of neighbours, since the egos of one instant share their files
        share = todo[
            len(todo) * ranks.rank // ranks.count : len(todo) * (ranks.rank + 1) // ranks.count
        ]
        evaluator = self.evaluator
        if share and any(point.radio.protocol.needs_occupancy for point in self.points):
            evaluator = evaluator.with_occupancy(self.keys, self.points, workers)
        run = replace(self, evaluator=evaluator)
        spread = spread_frames(self.keys, self.pictures)
        before = (len(self.keys) - len(todo)) // ranks.count
        frames, total = evaluator.stream(share, self.points, workers), before + len(share)
        for loaded in progress(frames, "Frames", total, "frame", before, shown=ranks.leads):
            picture = spread.index(loaded.key) if loaded.key in spread else None
            journal.append(loaded.key, run._entry(loaded, picture))
        ranks.gather(None)

    def entries(self) -> Iterator[Entry]:
        """The journal in the data set's order, whoever wrote it and when."""
        places = Journal(self.folder).index()
        return (Journal.read(*places[key]) for key in self.keys)

    def totals(self) -> Totals:
        tallies = [Tally() for _ in self.points]
        skipped: dict[str, str] = {}
        remarks: list[Remark] = []
        for entry in self.entries():
            skipped |= entry["skipped"]
            remarks += (Remark(*remark) for remark in entry.get("remarks", ()))
            for tally, record in zip(tallies, entry["records"], strict=False):
                tally.add(record, entry["key"][0])
        warnings = remark_sentences(remarks) + tallies[self.shown].matches.warnings()
        return Totals(tallies, skipped_files(skipped), len(self.keys) - tallies[0].frames, warnings)

    def _entry(self, loaded: LoadedFrame, picture: int | None) -> Entry:
        entry: Entry = {
            "skipped": {error.path: error.reason for error in loaded.skipped},
            "records": [],
        }
        if not loaded.views:
            return entry
        shown = self.points[self.shown]
        alone = [] if picture is None else [shown.alone()]
        for number, result in enumerate(self.evaluator.run(loaded, [*self.points, *alone])):
            if number == self.shown:
                kept, entry["detections"] = result, _detections_line(result)
                entry["remarks"] = [astuple(remark) for remark in result.frame.remarks]
            if number < len(self.points):
                entry["records"].append(make_record(result))
            else:
                path = self.folder / "frames" / f"frame_{picture}.npz"
                model, scheme = self.evaluator.model, shown.radio.scheme
                save_snapshot(path, take_snapshot(kept, result, model, scheme))
        return entry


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
