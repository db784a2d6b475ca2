"""The tables of a pass over several operating points: by point, by seed, and pair by pair."""

import shlex
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from airfusion_perception.evaluation.inference.evaluator import OperatingPoint
from airfusion_perception.evaluation.metrics.interval import Bootstrap
from airfusion_perception.evaluation.metrics.matches import ByThreshold
from airfusion_perception.evaluation.metrics.tally import Tally, log2_bytes
from airfusion_perception.evaluation.results.rows import (
    Row,
    difference_rows,
    flat_metrics,
    mean_over_seeds,
)
from airfusion_perception.evaluation.running.runner import Totals
from airfusion_perception.model.base import CooperativeModel

TABLES = ("results", "ego_alone", "seeds", "differences")
_WITH_SPREAD = ("snr_db", "aircomp_mse", "airtime_ms", "control_ms", "total_ms")
_AXES: dict[str, Callable[[OperatingPoint], object]] = {
    "checkpoint": lambda point: point.checkpoint,
    "power_dbm": lambda point: point.radio.power_dbm,
    "max_agents": lambda point: point.max_agents,
    "link.deadline_ms": lambda point: point.radio.link.deadline_ms,
}
_OF_THE_RADIO = ("power_dbm", "link.deadline_ms")


def reference_points(points: Sequence[OperatingPoint]) -> list[OperatingPoint]:
    """A point of the ego alone for each model and ground truth that has none, for the verdicts."""
    covered = {(p.checkpoint, p.agents_read) for p in points if p.radio.protocol.sends == "nothing"}
    references = []
    for point in points:
        if (case := (point.checkpoint, point.agents_read)) not in covered:
            covered.add(case)
            references.append(replace(point.alone(), variant=""))
    return references


def sweep_tables(
    points: Sequence[OperatingPoint], totals: Totals, models: Mapping[str, CooperativeModel]
) -> dict[str, list[Row]]:
    """The `TABLES` of a pass over `points` and then over their `reference_points`.

    `results` has the mean over the seeds of each of `points`, and `ego_alone` the same for the
    reference points, if there are any. `models` has the model for each point's `checkpoint`.
    """
    everything = [*points, *reference_points(points)]
    groups: dict[OperatingPoint, dict[int, Tally]] = defaultdict(dict)
    for point, tally in zip(everything, totals.tallies, strict=True):
        groups[replace(point, seed=0)][point.seed] = tally
    asked, varying = {replace(point, seed=0) for point in points}, _varying_axes(points)
    tables: dict[str, list[Row]] = defaultdict(list)
    by_truth: dict[int, dict[str, ByThreshold]] = defaultdict(dict)
    for point, tallies in groups.items():
        name = _name(point, varying)
        first, last = _setting_columns(point, models[point.checkpoint].scores_voxels)
        last |= {"dataset_protocol": totals.protocol, "name": name}
        seeds = {seed: flat_metrics(tally.metrics()) for seed, tally in tallies.items()}
        mean = mean_over_seeds(list(seeds.values()), _has_spread)
        mean["log2_payload_bytes"] = log2_bytes(mean["payload_bytes"])
        tables["results" if point in asked else "ego_alone"].append(
            first | {"seeds": len(seeds)} | mean | last
        )
        if point in asked:
            tables["seeds"] += [first | {"seed": seed} | row | last for seed, row in seeds.items()]
        resampled = [tally.matches.bootstraps() for tally in tallies.values()]
        by_truth[point.agents_read].setdefault(
            name, {iou: Bootstrap.mean([seed[iou] for seed in resampled]) for iou in resampled[0]}
        )
    tables["differences"] = [row for named in by_truth.values() for row in difference_rows(named)]
    return dict(tables)


def _setting_columns(point: OperatingPoint, scored: bool) -> tuple[Row, Row]:
    """The columns that stand before a row's metrics, and those that follow them."""
    radio, scheme = point.radio, point.radio.protocol
    has_radio = scheme.family != "no radio"
    first = {
        **({"checkpoint": point.checkpoint} if point.checkpoint else {}),
        "scheme": radio.scheme,
        "power_dbm": radio.power_dbm,
        "max_agents": point.max_agents,
        "variant": point.variant,
    }
    return first, {
        "deadline_ms": radio.medium_settings(scored).deadline_ms if has_radio else None,
        "family": scheme.family,
        "ideal_link": radio.idealised,
        "sends": scheme.sends,
        "truth_agents": point.agents_read,
    }


def _has_spread(column: str) -> bool:
    return (column.startswith("ap_") and column[-1].isdigit()) or column in _WITH_SPREAD


def _variant_settings(point: OperatingPoint) -> dict[str, str]:
    """The words of a point's variant, by the name of the setting in each."""
    return {word.partition("=")[0].lstrip("+"): word for word in shlex.split(point.variant)}


def _varying_axes(points: Sequence[OperatingPoint]) -> list[str]:
    """The settings that have several values, not counting those that variants give."""
    return [
        name
        for name, value_of in _AXES.items()
        if len({value_of(p) for p in points if name not in _variant_settings(p)}) > 1
    ]


def _name(point: OperatingPoint, varying: Sequence[str]) -> str:
    """The scheme and the settings that tell its result from others, such as `late power_dbm=0`.

    Settings of the radio are left out for a scheme that has none. So its rows at several powers,
    which are the same result, have the same name.
    """
    values = {name: _AXES[name](point) for name in varying}
    words = {n: f"{n}={v:.12g}" if isinstance(v, float) else f"{n}={v}" for n, v in values.items()}
    unused = {"scheme", *(_OF_THE_RADIO if point.radio.protocol.family == "no radio" else ())}
    if point.radio.protocol.sends == "nothing" and point.truth_agents:
        unused.add("max_agents")
    words |= _variant_settings(point)
    return " ".join([point.radio.scheme, *(words[name] for name in words if name not in unused)])
