"""Readable names for the rows of a result, which users can replace through `labels`."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePath

from airfusion_perception.common.errors import InputError, nearest
from airfusion_perception.plots.text import Row

_SCHEMES = {
    "refined": "AirFusion (refined)",
    "greedy": "AirFusion (greedy)",
    "optimal": "AirFusion (optimal)",
    "vanilla": "AirFusion (vanilla)",
    "custom": "AirFusion (custom)",
    "lattice": "AirFusion (lattice)",
    "naive": "Naive AirComp",
    "digital": "Digital (dense)",
    "digital_sparse": "Digital (sparse)",
    "late": "Late fusion",
    "early": "Early fusion",
    "feedback_only": "Voxel lists only",
    "perfect": "Perfect link",
    "ego_only": "Ego alone",
}
_HAVE_COLUMNS = ("scheme", "power_dbm", "link.deadline_ms")


def has_radio(row: Row) -> bool:
    return row.get("family") != "no radio"


def is_ego_alone(row: Row) -> bool:
    return row.get("sends") == "nothing"


def is_run(row: Row) -> bool:
    """Whether the row is a whole run in a comparison, and not an operating point."""
    return "dataset_root" in row


def variant_words(row: Row) -> dict[str, str]:
    """The words of a row's variant, by the name of the setting in each."""
    words = shlex.split(row.get("variant", ""))
    return {word.partition("=")[0].lstrip("+"): word for word in words}


def condition_words(row: Row) -> tuple[str, ...]:
    """The words of its variant that change the channel or the data, and not the method."""
    return tuple(
        word
        for name, word in variant_words(row).items()
        if name.partition(".")[0] in ("channel", "dataset", "score_at")
    )


def chosen_deadline_ms(row: Row) -> float | None:
    """A row's deadline, if the sweep varies it. Version 0.2's rows have no name that says so."""
    varied = "name" not in row or "link.deadline_ms=" in row["name"]
    return row.get("deadline_ms") if varied else None


class Names:
    """Names each of `rows` by its scheme and by the settings in which the rows differ.

    Args:
        rows: All rows of a result.
        labels: Other names for schemes, checkpoints, variants, runs, or a row's `name`.

    Raises:
        InputError: If a key of `labels` is none of those.
    """

    def __init__(self, rows: Sequence[Row], labels: Mapping[str, str]) -> None:
        self._labels = labels
        self._short = _last_parts({row["name"] for row in rows if is_run(row)})
        self._short |= _last_parts({row["checkpoint"] for row in rows if row.get("checkpoint")})
        self._varying = {
            column
            for column in ("checkpoint", "power_dbm", "max_agents")
            if len({row.get(column) for row in rows} - {None}) > 1
        }
        columns = ("scheme", "checkpoint", "variant", "name")
        known = {row[column] for row in rows for column in columns if row.get(column)}
        known |= set(self._short.values())
        for key in labels:
            if key not in known:
                raise InputError(
                    f"labels has '{key}', which is not in the results. {nearest(key, known)}"
                )

    def scheme(self, scheme: str) -> str:
        return self._labels.get(scheme, _SCHEMES.get(scheme, scheme.rpartition(".")[2]))

    def details(self, row: Row, without: Collection[str] = ()) -> str:
        """The settings that tell this row from others of its scheme, except those `without`."""
        parts = {}
        if "checkpoint" in self._varying and row.get("checkpoint"):
            parts["checkpoint"] = self._path(row["checkpoint"])
        if "power_dbm" in self._varying and has_radio(row) and "power_dbm" in row:
            parts["power_dbm"] = f"{row['power_dbm']:g} dBm".replace("-", "\N{MINUS SIGN}")
        if "max_agents" in self._varying and "max_agents" in row:
            named = not is_ego_alone(row) or "max_agents=" in row.get("name", "")
            parts["max_agents"] = f"K ≤ {row['max_agents']}" * named
        if (deadline_ms := chosen_deadline_ms(row)) is not None:
            parts["deadline_ms"] = f"{deadline_ms:g} ms"
        words = variant_words(row)
        shown = [w for name, w in words.items() if name not in _HAVE_COLUMNS and w not in without]
        if deadline_ms is None and has_radio(row) and "link.deadline_ms" in words:
            shown.append(words["link.deadline_ms"])
        parts["variant"] = self._labels.get(row.get("variant", ""), " ".join(shown))
        parts["ideal_link"] = "ideal link" if row.get("ideal_link") else ""
        return ", ".join(text for name, text in parts.items() if text and name not in without)

    def row(self, row: Row, without: Collection[str] = ()) -> str:
        """The whole name of a row."""
        if is_run(row):
            return self._path(row["name"])
        made = ", ".join(filter(None, [self.scheme(row["scheme"]), self.details(row, without)]))
        return (
            made
            if row.get("name") == row["scheme"]
            else self._labels.get(row.get("name", ""), made)
        )

    def _path(self, path: str) -> str:
        return self._labels.get(path, self._labels.get(self._short[path], self._short[path]))


def _last_parts(paths: Collection[str]) -> dict[str, str]:
    """Each path shortened to as few of its last parts as keep all of them distinct."""
    for count in range(1, max((len(PurePath(path).parts) for path in paths), default=0)):
        short = {path: str(PurePath(*PurePath(path).parts[-count:])) for path in paths}
        if len(set(short.values())) == len(paths):
            return short
    return {path: path for path in paths}


DEFAULT_NAMES = Names([], {})
