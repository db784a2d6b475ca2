"""Which detections of a frame are correct, as a small record, and the APs of many records."""

import base64
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.evaluation.metrics.ap import IOU_THRESHOLDS, match, precision_recall
from airfusion_perception.evaluation.metrics.interval import Bootstrap
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.overlap import iou_3d_matrix, iou_matrix

BAND_EDGES_M = (0, 30, 50)
BANDS = (*(f"{low}-{high}" for low, high in pairwise(BAND_EDGES_M)), f"{BAND_EDGES_M[-1]}+")
MATCH_FIELDS = ("scores", "hits", "hits_3d", "bands", "boxes", "boxes_out_of_range")
ByThreshold = dict[str, Bootstrap]  # for the IoU "0.3", "0.5" and "0.7"


def pack(values: NDArray, dtype: str) -> str:
    """An array as base64 text, which is shorter in JSON than a list of numbers."""
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def match_record(found: Detections, truth: NDArray, dropped: int, labelled: bool) -> dict[str, Any]:
    """All that AP needs of one frame, as JSON values under the names in `MATCH_FIELDS`.

    Args:
        found: The detections, best first.
        truth: The ground-truth boxes [N, 7].
        dropped: How many more labelled boxes were out of range.
        labelled: Whether the frame has labels at all.
    """
    if not labelled:  # its detections are neither right nor wrong
        found = found.take(np.arange(0))
    iou = iou_matrix(found.boxes, truth)
    band, truth_band = (
        np.digitize(np.hypot(*b[:, :2].T), BAND_EDGES_M[1:]) for b in (found.boxes, truth)
    )
    # One bit for each threshold, then one for each when only boxes of the same band may match
    hits = [
        match(m, t) >= 0 for m in (iou, iou * (band[:, None] == truth_band)) for t in IOU_THRESHOLDS
    ]
    iou_3d = iou_3d_matrix(found.boxes, truth, iou)
    hits_3d = [match(iou_3d, threshold) >= 0 for threshold in IOU_THRESHOLDS]
    return {
        "scores": pack(found.scores, "<f8"),
        "hits": pack(np.packbits(hits, axis=0, bitorder="little"), "u1"),
        "hits_3d": pack(np.packbits(hits_3d, axis=0, bitorder="little"), "u1"),
        "bands": pack(band, "u1"),
        "boxes": np.bincount(truth_band, minlength=len(BANDS)).tolist(),
        "boxes_out_of_range": dropped,
    }


class Matches:
    """Collects each frame's `match_record`, in the data set's order, and computes the APs."""

    def __init__(self) -> None:
        self.frames = 0
        self._dropped = 0
        self._scenarios: dict[str, int] = {}
        self._boxes: list[NDArray] = []  # of each scenario, by distance band
        self._detections = {name: bytearray() for name in ("scores", "hits", "hits_3d", "bands")}
        self._scenario = bytearray()  # of each detection

    @property
    def boxes(self) -> int:
        return int(np.sum(self._boxes))

    def add(self, record: dict[str, Any], scenario: str) -> None:
        self.frames += 1
        self._dropped += record["boxes_out_of_range"]
        number = self._scenarios.setdefault(scenario, len(self._scenarios))
        if number == len(self._boxes):
            self._boxes.append(np.zeros(len(BANDS), int))
        self._boxes[number] += record["boxes"]
        for name, packed in self._detections.items():
            packed += base64.b64decode(record[name] or "")
        new = len(self._detections["bands"]) - len(self._scenario) // 4
        self._scenario += np.full(new, number, "<i4").tobytes()

    def bootstraps(self) -> ByThreshold:
        """The metric `ap` with its resamples, from which paired differences are computed."""
        return self._bootstraps(self._bits("hits")[: len(IOU_THRESHOLDS)], self._by_score())

    def metrics(self) -> dict[str, Any]:
        """Each table of APs has one of 95 % intervals beside it, or None for too few scenarios."""
        hits, by_score = self._bits("hits")[: len(IOU_THRESHOLDS)], self._by_score()
        hits_3d = self._bits("hits_3d")[: len(IOU_THRESHOLDS)]
        kinds = {
            "ap": self._bootstraps(hits, by_score),
            "ap_opv2v": self._bootstraps(hits, np.arange(len(by_score))),
        }
        if hits_3d.shape == hits.shape:
            kinds["ap_3d"] = self._bootstraps(hits_3d, by_score)
        else:  # some records come from a release that did not match in 3D
            kinds["ap_3d"] = dict.fromkeys(kinds["ap"], Bootstrap(None, 0, None))
        scenarios = sum(bool(boxes.any()) for boxes in self._boxes)
        metrics: dict[str, Any] = {
            "frames": self.frames,
            "scenarios": scenarios,
            "boxes": self.boxes,
        }
        for name, table in kinds.items():
            metrics |= {name: _aps(table), f"{name}_interval": _intervals(table)}
        return metrics | {"boxes_out_of_range": self._dropped}

    def metrics_by_distance(self) -> dict[str, Any]:
        """The AP among the true and detected boxes of each distance band around the ego."""
        hits, by_score = self._bits("hits")[len(IOU_THRESHOLDS) :], self._by_score()
        bands = np.frombuffer(bytes(self._detections["bands"]), "u1")[by_score]
        tables = {
            name: self._bootstraps(hits, by_score[bands == number], slice(number, number + 1))
            for number, name in enumerate(BANDS)
        }
        boxes = np.reshape(self._boxes, (-1, len(BANDS))).sum(axis=0).tolist()
        return {
            "ap_by_distance": {name: _aps(table) for name, table in tables.items()},
            "ap_by_distance_interval": {name: _intervals(table) for name, table in tables.items()},
            "boxes_by_distance": dict(zip(BANDS, boxes, strict=True)),
        }

    def curves(self) -> dict[str, list[float]]:
        """The interpolated precision at recall 0, 0.005, ..., 1, for each threshold."""
        by_score, curves = self._by_score(), {}
        for threshold, row in zip(IOU_THRESHOLDS, self._bits("hits"), strict=False):
            precision, recall = precision_recall(row[by_score], max(self.boxes, 1))
            at = np.searchsorted(recall, np.linspace(0, 1, 201))
            curves[str(threshold)] = np.r_[precision, 0][at].round(4).tolist()
        return curves

    def warnings(self) -> list[str]:
        if not self.frames or self.boxes:
            return []
        where = f"; {self._dropped} are outside dataset.truth_range_m" if self._dropped else ""
        return [f"There is no AP, since no frame has a true box to score{where}."]

    def _bits(self, name: str) -> NDArray:
        """The bits of a packed field, as bool [8, detections]."""
        packed = np.frombuffer(bytes(self._detections[name]), "u1")
        return np.unpackbits(packed[None], 0, bitorder="little").astype(bool)

    def _by_score(self) -> NDArray:
        return np.argsort(-np.frombuffer(bytes(self._detections["scores"]), "<f8"), kind="stable")

    def _bootstraps(self, hits: NDArray, order: NDArray, bands: slice = slice(None)) -> ByThreshold:
        """The APs of the detections that `order` lists, against the true boxes of `bands`."""
        scenario = np.frombuffer(bytes(self._scenario), "<i4")[order]
        boxes = np.array(self._boxes, int).reshape(-1, len(BANDS))[:, bands].sum(axis=1)
        return {
            str(threshold): Bootstrap.of(row[order], scenario, boxes)
            for threshold, row in zip(IOU_THRESHOLDS, hits, strict=False)
        }


def skipped_files(reasons: dict[str, str]) -> list[dict[str, str]]:
    """Each damaged file's path and reason, as the result files list them."""
    return [{"path": path, "reason": reason} for path, reason in reasons.items()]


def require_frames(frames: int, skipped: list[dict[str, str]]) -> None:
    """Raise an `InputError` that names the first damaged file if no frame could be scored."""
    if not frames:
        first = skipped[0]
        raise InputError(f"No frame has a readable ego. {first['path']}: {first['reason']}.")


def _aps(table: ByThreshold) -> dict[str, float | None]:
    return {threshold: result.ap for threshold, result in table.items()}


def _intervals(table: ByThreshold) -> dict[str, list[float] | None] | None:
    intervals = {threshold: result.interval() for threshold, result in table.items()}
    return intervals if all(intervals.values()) else None
