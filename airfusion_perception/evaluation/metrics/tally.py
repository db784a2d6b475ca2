"""A frame's result as a small record, and the metrics of many records."""

import base64
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.evaluation.inference.evaluator import FrameResult
from airfusion_perception.evaluation.metrics.matches import Matches, match_record, pack

_AVERAGED = (
    "voxels_sent",
    "airtime_ms",
    "control_ms",
    "total_ms",
    "control_bits",
    "energy_mj",
    "helpers_left_out",
    "helpers_in_range",
    "helpers_heard",
    "payload_bytes",
    "channel_uses",
)
_SUMMED = (*_AVERAGED, "searched", "unproven")
_STEPS_PER_DB = 100  # blocks are counted in bins this fine, so memory does not grow with them


def make_record(result: FrameResult) -> dict[str, Any]:
    """All that the metrics need of one frame at one point, as JSON values."""
    found, report = result.perception.detections, result.perception.report
    helpers, analogue = set(range(1, len(result.frame.agents))), report.superposed is not None
    communicated = len(report.cells_sent) or report.ledger.total_ms
    return {
        **match_record(found, result.truth, result.truth_dropped, result.frame.labelled),
        "voxels_sent": len(report.cells_sent),
        "airtime_ms": report.airtime_ms,
        "control_ms": report.control_ms,
        "total_ms": report.ledger.total_ms,
        "control_bits": report.ledger.control_bits,
        "energy_mj": report.ledger.energy_mj,
        "helpers_left_out": len(report.left_out),
        "helpers_in_range": len(helpers),
        "helpers_heard": len(helpers - set(report.left_out)) if communicated else 0,
        "payload_bytes": None if analogue else report.ledger.payload_bytes,
        "channel_uses": report.ledger.channel_uses,
        "superposed": list(report.superposed or ()),  # empty for a digital scheme
        "searched": len(report.proven),
        "unproven": int((report.proven == 0).sum()),
        "solver_ms": report.solver_ms,
        "snr": pack(_binned(report.snr), "<i2"),
        "measured_snr": pack(_binned(report.measured_snr), "<i2"),
        "error": pack(_binned(report.error), "<i2"),
    }


class Tally:
    """Collects the records of one operating point, in the data set's order."""

    def __init__(self) -> None:
        self.frames = 0
        self.solver_ms = 0.0
        self.matches = Matches()
        self._sums = dict.fromkeys(_SUMMED, 0)
        self._longest = {"airtime_ms": 0.0, "total_ms": 0.0}
        self._unknown: set[str] = set()  # not applicable, or missing from an earlier format
        self._superposed: NDArray | None = None  # voxels: added up in the air, and received
        self._blocks: dict[str, Counter[int]] = {
            name: Counter() for name in ("snr", "measured_snr", "error")
        }

    def add(self, record: dict[str, Any], scenario: str = "") -> None:
        self.frames += 1
        self.solver_ms += record["solver_ms"]
        self.matches.add(record, scenario)
        self._unknown |= {name for name, value in record.items() if value is None}
        for name, longest in self._longest.items():
            self._longest[name] = max(longest, record[name])
        for name in _SUMMED:
            self._sums[name] += record[name] or 0
        if counts := record["superposed"]:
            self._superposed = np.add(counts, 0 if self._superposed is None else self._superposed)
        for name, bins in self._blocks.items():
            bins.update(np.frombuffer(base64.b64decode(record[name] or ""), "<i2").tolist())

    def metrics(self) -> dict[str, Any]:
        sums, frames = self._sums, max(self.frames, 1)
        snr_db, measured_db, error_db = (
            np.array(sorted(bins.items())).reshape(-1, 2).T for bins in self._blocks.values()
        )
        median_error_db = _median(*error_db)
        means = {name: None if name in self._unknown else sums[name] / frames for name in _AVERAGED}
        return {
            **self.matches.metrics(),
            "snr_db": _median(*snr_db),
            "snr_mean_db": _mean(snr_db[0] / _STEPS_PER_DB, snr_db[1]),
            "snr_measured_db": None if "measured_snr" in self._unknown else _median(*measured_db),
            "aircomp_mse": None if median_error_db is None else 10 ** (median_error_db / 10),
            "aircomp_mse_mean": _mean(10 ** (error_db[0] / _STEPS_PER_DB / 10), error_db[1]),
            "aircomp_mse_mean_db": _mean(error_db[0] / _STEPS_PER_DB, error_db[1]),
            **means,
            "log2_payload_bytes": log2_bytes(means["payload_bytes"]),
            "superposed_share": self._superposed_share(),
            "airtime_max_ms": self._longest["airtime_ms"],
            "total_max_ms": self._longest["total_ms"],
            "unproven_share": sums["unproven"] / sums["searched"] if sums["searched"] else None,
        }

    def _superposed_share(self) -> float | None:
        if self._superposed is None or "superposed" in self._unknown:
            return None
        return float(self._superposed[0] / max(self._superposed[1], 1))


def log2_bytes(payload_bytes: float | None) -> float | None:
    """The communication volume on Where2comm's scale. None if no bytes were sent."""
    return float(np.log2(payload_bytes)) if payload_bytes else None


def _binned(ratios: NDArray) -> NDArray:
    """In steps of 0.01 dB. Zero and infinity become -300 and 300 dB, which JSON can hold."""
    return np.round(
        10
        * _STEPS_PER_DB
        * np.log10(np.nan_to_num(ratios.astype(float), nan=np.inf).clip(1e-30, 1e30))
    )


def _median(bins: NDArray, counts: NDArray) -> float | None:
    if len(bins) == 0:
        return None
    middle = np.searchsorted(counts.cumsum(), [(counts.sum() + 1) // 2, counts.sum() // 2 + 1])
    return float(bins[middle].mean() / _STEPS_PER_DB)


def _mean(values: NDArray, counts: NDArray) -> float | None:
    return float(np.average(values, weights=counts)) if len(values) else None
