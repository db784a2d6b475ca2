"""Which scheme is best under which conditions, judged by the paired differences of AP@0.7."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from airfusion_perception.plots.names import (
    Names,
    chosen_deadline_ms,
    condition_words,
    has_radio,
    is_ego_alone,
    is_run,
)
from airfusion_perception.plots.text import Row, format_difference

_OPPOSITE = {"better": "worse", "worse": "better"}


class Differences:
    """The rows of differences.csv at IoU 0.7, which can be looked up in either order."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._pairs = {(row["a"], row["b"]): row for row in rows if row["iou"] == 0.7}

    def between(self, a: Row, b: Row) -> Row | None:
        """`a` minus `b`, or None if they were not compared."""
        pair = a.get("name"), b.get("name")
        if (found := self._pairs.get(pair[::-1])) is None:
            return self._pairs.get(pair)
        ends = {"difference": "difference", "low": "high", "high": "low"}
        negated = {new: found[old] and -found[old] for new, old in ends.items()}
        return negated | {"verdict": _OPPOSITE.get(found["verdict"], found["verdict"])}


@dataclass(frozen=True)
class Conditions:
    """What the rows of one contest have in common. None where it does not apply."""

    power_dbm: float | None = None
    helpers: float | None = None  # in range of the ego, as the mean over the frames
    deadline_ms: float | None = None
    words: tuple[str, ...] = ()  # the settings of the channel and the data that a variant changes

    def __str__(self) -> str:
        parts = [] if self.power_dbm is None else [f"at {self.power_dbm:g} dBm"]
        parts += [] if self.deadline_ms is None else [f"within {self.deadline_ms:g} ms"]
        if self.helpers is not None:
            average = "" if self.helpers == round(self.helpers) else " on average"
            parts.append(
                f"with {self.helpers:.3g} helper{'s' * (self.helpers != 1)} in range{average}"
            )
        text = " ".join(parts) + (f" ({' '.join(self.words)})" if self.words else "")
        return text[:1].upper() + text[1:]


@dataclass(frozen=True)
class Contest:
    """The row with the highest AP under some conditions, and its lead over each of the others."""

    conditions: Conditions
    leader: Row
    leads: list[tuple[Row, Row]]  # another row, and the leader minus that row

    @property
    def decided(self) -> bool:
        """Whether there were enough scenarios for intervals."""
        return all(lead["low"] is not None for _, lead in self.leads)

    @property
    def best(self) -> list[Row]:
        """The leader and the rows that tie with it."""
        return [self.leader, *(row for row, lead in self.leads if lead["verdict"] == "tie")]

    def sentence(self, names: Names) -> str:
        stated = ("power_dbm", "max_agents", "deadline_ms", *self.conditions.words)

        def name(row: Row) -> str:
            heard = row.get("helpers_heard")
            fewer = heard is not None and heard < (self.conditions.helpers or 0)
            note = f" with {heard:.3g} helpers heard on average" if fewer and has_radio(row) else ""
            return names.row(row, stated) + note

        start = f"{self.conditions}: " if str(self.conditions) else ""
        if not self.decided:
            rows = [self.leader, *(row for row, _ in self.leads)]
            aps = "; ".join(f"{name(row)} {row['ap_0.7']:.3f}" for row in rows)
            count = self.leader["scenarios"]
            start = start or "There are "
            return f"{start}too few scenarios ({count}) for a verdict. AP@0.7: {aps}."
        clauses = []
        for verdict, verb in (("tie", "ties with"), ("better", "is better than")):
            listed = [
                f"{name(row)} ({format_difference(lead)})"
                for row, lead in self.leads
                if lead["verdict"] == verdict
            ]
            clauses += [f"{verb} {'; '.join(listed)}"] if listed else []
        ap = f"AP@0.7 {self.leader['ap_0.7']:.3f}"
        return f"{start}{name(self.leader)} ({ap}) {'. It '.join(clauses)}."


def find_contests(tables: Mapping[str, list[Row]]) -> list[Contest]:
    """A contest for each power, number of helpers, deadline and channel, with the ego alone in it.

    The runs of a comparison form one contest. There is none without a table of `differences`.
    """
    differences = Differences(tables.get("differences", []))
    rows = tables.get("results") or tables.get("against_power", [])
    rows = [
        r for r in (*rows, *tables.get("ego_alone", [])) if "name" in r and r["ap_0.7"] is not None
    ]
    groups = {Conditions(): rows} if rows and is_run(rows[0]) else _by_conditions(rows)
    contests = []
    for conditions, group in groups.items():
        leader, *others = sorted(group, key=lambda row: (-row["ap_0.7"], row["total_ms"] or 0))
        leads = [(row, lead) for row in others if (lead := differences.between(leader, row))]
        contests += [Contest(conditions, leader, leads)] if leads else []
    return contests


def ego_alone_for(row: Row, rows: Sequence[Row]) -> Row | None:
    """The first of `rows` in which the ego is alone, with this row's model and ground truth."""
    same = () if is_run(row) else ("checkpoint", "truth_agents")
    alone = (other for other in rows if is_ego_alone(other))
    return next((other for other in alone if all(other.get(n) == row.get(n) for n in same)), None)


def _by_conditions(rows: Sequence[Row]) -> dict[Conditions, list[Row]]:
    """Rows with a perfect or an ideal link compete only where there are no others."""
    helped = [row for row in rows if not is_ego_alone(row) and row["helpers_in_range"]]
    groups: dict[Conditions, list[Row]] = defaultdict(list)
    for row in [row for row in helped if has_radio(row)] or helped:
        power_dbm, deadline_ms = (
            row["power_dbm"] if has_radio(row) else None,
            chosen_deadline_ms(row),
        )
        groups[
            Conditions(power_dbm, row["helpers_in_range"], deadline_ms, condition_words(row))
        ].append(row)
    for conditions, group in groups.items():
        # Two limits on the number of agents give the same result if the frames have fewer.
        limit = min(row["max_agents"] for row in group)
        group = [row for row in group if row["max_agents"] == limit]
        group = [row for row in group if not row["ideal_link"]] or group
        group += filter(None, [ego_alone_for(row, rows) for row in group])
        groups[conditions] = list({row["name"]: row for row in group}.values())
    return groups
