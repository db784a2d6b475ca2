"""A pass over a data set: each frame goes through all operating points, and into the journal."""

import logging
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from airfusion_perception.common.prefetch import prefetch
from airfusion_perception.common.progress import progress
from airfusion_perception.common.ranks import Ranks
from airfusion_perception.data.annotation import Remark, remark_sentences
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.evaluation.metrics.matches import skipped_files
from airfusion_perception.evaluation.metrics.tally import Tally
from airfusion_perception.evaluation.running.entries import EntryMaker
from airfusion_perception.evaluation.running.journal import Entry, Journal
from airfusion_perception.evaluation.running.workers import Workers, count_processes, in_processes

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
    """A resumable pass, whose frames are shared among ranks and among their worker processes."""

    evaluators: Mapping[str, Evaluator]  # by `OperatingPoint.checkpoint`, on the same data set
    keys: Sequence[FrameKey]
    points: Sequence[OperatingPoint]
    folder: Path
    pictures: int = 0  # how many frames get a snapshot
    shown: int = 0  # the point whose snapshots and detections are kept

    def work(self, ranks: Ranks, workers: Workers) -> None:
        """Do this rank's share of the frames that are not in the journal. Waits for all ranks."""
        spread = enumerate(spread_frames(self.keys, self.pictures))
        snapshots = {key: self.folder / "frames" / f"frame_{n}.npz" for n, key in spread}
        maker = EntryMaker(self.evaluators, self.points, self.shown, snapshots)
        journal, threads = Journal(self.folder), 1 if workers == "auto" else workers
        done = self._finished(maker, journal, ranks, threads)
        share = _share([key for key in self.keys if key not in done], ranks)
        if share and maker.needs_occupancy:
            maker = maker.with_occupancy(self.keys, threads)
        on_cpu = all(own.model.device.type == "cpu" for own in self.evaluators.values())
        processes = count_processes(workers, len(share), len(self.points), on_cpu, ranks.count)

        each, before = len(self.points), len(done) // ranks.count
        title, unit = ("Frames", "frame") if each == 1 else ("Evaluations", "evaluation")
        total = (before + len(share)) * each
        with closing(_evaluate(maker, share, processes, threads)) as steps:
            for step in progress(steps, title, total, unit, before * each, shown=ranks.leads):
                if step:
                    journal.append(*step)
        ranks.gather(None)

    def entries(self) -> Iterator[Entry]:
        """The journal in the data set's order, whoever wrote it and when."""
        places = Journal(self.folder).index()
        return (Journal.read(*places[key]) for key in self.keys)

    def totals(self) -> Totals:
        """Add up the journal of a finished pass."""
        tallies = [Tally() for _ in self.points]
        skipped: dict[str, str] = {}
        remarks: list[Remark] = []
        for entry in self.entries():
            skipped |= entry["skipped"]
            remarks += (Remark(*remark) for remark in entry.get("remarks", ()))
            for tally, record in zip(tallies, entry["records"], strict=False):
                tally.add(record, entry["key"][0])
        warnings = remark_sentences(remarks) + tallies[self.shown].matches.warnings()
        protocol = next(iter(self.evaluators.values())).dataset.settings.protocol_name
        missing = len(self.keys) - tallies[0].frames
        return Totals(tallies, skipped_files(skipped), missing, warnings, protocol)

    def _finished(
        self, maker: EntryMaker, journal: Journal, ranks: Ranks, threads: int
    ) -> set[FrameKey]:
        """The frames in the journal whose data has not changed. The ranks share the reading."""
        places = ranks.from_leader(journal.index)
        if not places:
            return set()
        share = _share([key for key in self.keys if key in places], ranks)
        frames = zip(share, prefetch(maker.load, share, threads), strict=True)
        fresh: dict[FrameKey, bool] = {}
        for key, loaded in progress(frames, "Verifying", len(share), "frame", shown=ranks.leads):
            if maker.can_keep(entry := journal.read(*places[key])):
                fresh[key] = maker.is_fresh(entry, loaded)
                if fresh[key] and "truth" not in entry:
                    journal.append(key, maker.completed(entry, loaded))
        fresh = {key: same for part in ranks.gather(fresh) for key, same in part.items()}
        done = {key for key, same in fresh.items() if same}
        if changed := len(fresh) - len(done):
            if ranks.leads:
                log.warning(
                    "The data of %d finished frame(s) has changed, so they are evaluated again.",
                    changed,
                )
            if maker.needs_occupancy:  # that mask makes each frame depend on all the others
                return set()
        return done


def _evaluate(
    maker: EntryMaker, keys: Sequence[FrameKey], processes: int, threads: int
) -> Generator[tuple[FrameKey, Entry] | None, None, None]:
    """`EntryMaker.evaluate` for each frame: in worker processes, or here with loader threads."""
    if processes > 1:
        yield from in_processes(lambda key: maker.evaluate(maker.load(key)), keys, processes)
    else:
        for loaded in prefetch(maker.load, keys, threads):
            yield from maker.evaluate(loaded)


def _share(keys: Sequence[FrameKey], ranks: Ranks) -> Sequence[FrameKey]:
    """This rank's frames. They are consecutive, since the egos of one instant share their files."""
    return keys[len(keys) * ranks.rank // ranks.count : len(keys) * (ranks.rank + 1) // ranks.count]
