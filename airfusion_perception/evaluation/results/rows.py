"""Metrics as table rows: flat, averaged over seeds, and as paired differences."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np

from airfusion_perception.evaluation.metrics.interval import Difference
from airfusion_perception.evaluation.metrics.matches import ByThreshold

Row = dict[str, Any]
DIFFERENCE_COLUMNS = ["a", "b", "iou", "difference", "low", "high", "verdict"]
_KINDS_OF_AP = ("ap", "ap_opv2v", "ap_3d")


def flat_metrics(metrics: Mapping[str, Any]) -> Row:
    """The APs as columns such as `ap_0.7` and `ap_0.7_low`, and then all single values."""
    pairs = list(product(_KINDS_OF_AP, metrics["ap"]))
    row = {f"{kind}_{iou}": metrics[kind][iou] for kind, iou in pairs}
    for kind, iou in pairs:
        low, high = (metrics[f"{kind}_interval"] or {}).get(iou, (None, None))
        row |= {f"{kind}_{iou}_low": low, f"{kind}_{iou}_high": high}
    return row | {
        name: value
        for name, value in metrics.items()
        if not (isinstance(value, dict | list) or name.endswith("_interval"))
    }


def mean_over_seeds(seeds: Sequence[Row], with_spread: Callable[[str], bool]) -> Row:
    """The mean of each column. Those `with_spread` get the sample deviation as `<name>_std`."""
    row: Row = {}
    for name in seeds[0]:
        values = [seed[name] for seed in seeds if seed[name] is not None]
        same = len(set(values)) == 1
        row[name] = (values[0] if same else float(np.mean(values))) if values else None
        if with_spread(name):
            spread = None if len(values) < 2 else 0.0 if same else float(np.std(values, ddof=1))
            row[f"{name}_std"] = spread
    return row


def difference_rows(results: Mapping[str, ByThreshold]) -> list[Row]:
    """A row for each pair of named results and each IoU. All must have the same ground truth."""
    rows = []
    for a, b in combinations(results, 2):
        for iou in results[a]:
            found = Difference.of(results[a][iou], results[b][iou])
            values = a, b, float(iou), found.difference, found.low, found.high, found.verdict
            rows.append(dict(zip(DIFFERENCE_COLUMNS, values, strict=True)))
    return rows
