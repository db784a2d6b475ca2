"""A pass over a data set: each frame goes through all operating points, and into the journal."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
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
from airfusion_perception.evaluation.freshness import input_checksum, is_fresh
from airfusion_perception.evaluation.journal import FORMAT, Entry, Journal
from airfusion_perception.evaluation.matches import skipped_files
from airfusion_perception.evaluation.matches_file import truth_checksum
from airfusion_perception.evaluation.metrics import Tally, make_record
from airfusion_perception.evaluation.snapshot import save_snapshot, take_snapshot

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Totals:
    """What a finished pass has measured."""

    tallies: list[Tally]  # one for each point
    skipped: list[dict[str, str]]
    frames_skipped: int
    warnings: list[str]  # about the data of the frames
    protocol: str  # the name of the rule for the ground truth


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
        done = self._finished(journal, ranks, workers)
        todo = [key for key in self.keys if key not in done]
        share = _share(todo, ranks)
        evaluator = self.evaluator
        if share and self._needs_occupancy():
            evaluator = evaluator.with_occupancy(self.keys, self.points, workers)
        run = replace(self, evaluator=evaluator)
        spread = spread_frames(self.keys, self.pictures)
        before = (len(self.keys) - len(todo)) // ranks.count
        frames, total = evaluator.stream(share, self.points, workers), before + len(share)
        for loaded in progress(frames, "Frames", total, "frame", before, shown=ranks.leads):
            picture = spread.index(loaded.key) if loaded.key in spread else None
            journal.append(loaded.key, run._entry(loaded, picture))
        ranks.gather(None)

    def _finished(self, journal: Journal, ranks: Ranks, workers: int) -> set[FrameKey]:
        """The frames in the journal whose data has not changed. The ranks share the reading.

        A frame that had a damaged file does not count, since the file may have been repaired.
        Neither does one from a release in which the command had other operating points.
        """
        places = ranks.from_leader(journal.index)
        if not places:
            return set()
        share = _share([key for key in self.keys if key in places], ranks)
        frames, dataset = self.evaluator.stream(share, self.points, workers), self.evaluator.dataset
        fresh: dict[FrameKey, bool] = {}
        for loaded in progress(frames, "Verifying", len(share), "frame", shown=ranks.leads):
            entry = journal.read(*places[loaded.key])
            missing = self.points[len(entry["records"]) :]
            if entry["skipped"] or any(p.radio.protocol.sends != "nothing" for p in missing):
                continue
            fresh[loaded.key] = is_fresh(dataset, loaded, self.points, entry, self.shown)
            if fresh[loaded.key] and "truth" not in entry:
                journal.append(loaded.key, self._completed(entry, loaded))
        fresh = {key: same for part in ranks.gather(fresh) for key, same in part.items()}
        done = {key for key, same in fresh.items() if same}
        if changed := len(fresh) - len(done):
            if ranks.leads:
                log.warning(
                    "The data of %d finished frame(s) has changed, so they are evaluated again.",
                    changed,
                )
            if self._needs_occupancy():  # that mask makes each frame depend on all the others
                return set()
        return done

    def _completed(self, entry: Entry, loaded: LoadedFrame) -> Entry:
        """An earlier release's entry with what it lacks, such as the ego-only reference points."""
        records = entry["records"]
        if missing := self.points[len(records) :]:
            records = [*records, *map(make_record, self.evaluator.run(loaded, missing))]
        for point, record in zip(self.points, records, strict=True):
            agents = loaded.views[point.view][0].first(point.max_agents).agents
            record["helpers_in_range"] = len(agents) - 1
        return self._with_checksums(entry | {"format": FORMAT, "records": records}, loaded)

    def _with_checksums(self, entry: Entry, loaded: LoadedFrame) -> Entry:
        dataset, shown = self.evaluator.dataset, self.points[self.shown]
        frame = loaded.views[shown.view][0].first(shown.agents_read)
        return entry | {
            "inputs": input_checksum(dataset, loaded, self.points, entry),
            "truth": truth_checksum(frame.ground_truth(dataset.settings.truth_range_m)[0]),
        }

    def _needs_occupancy(self) -> bool:
        return any(point.radio.protocol.needs_occupancy for point in self.points)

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
        missing, rule = len(self.keys) - tallies[0].frames, self.evaluator.dataset.settings
        return Totals(tallies, skipped_files(skipped), missing, warnings, rule.protocol_name)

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
        return self._with_checksums(entry, loaded)


def _share(keys: Sequence[FrameKey], ranks: Ranks) -> Sequence[FrameKey]:
    """This rank's frames. They are consecutive, since the egos of one instant share their files."""
    return keys[len(keys) * ranks.rank // ranks.count : len(keys) * (ranks.rank + 1) // ranks.count]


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
