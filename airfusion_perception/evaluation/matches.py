"""Which detections of a frame are hits, as a small record, and the APs of many such records."""

import base64
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError
from airfusion_perception.evaluation.ap import (
    IOU_THRESHOLDS,
    average_precision,
    match,
    precision_recall,
)
from airfusion_perception.evaluation.interval import ap_interval
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.overlap import iou_matrix

BAND_EDGES_M = (0, 30, 50)
BANDS = (*(f"{low}-{high}" for low, high in pairwise(BAND_EDGES_M)), f"{BAND_EDGES_M[-1]}+")


def pack(values: NDArray, dtype: str) -> str:
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def match_record(found: Detections, truth: NDArray, dropped: int, labelled: bool) -> dict[str, Any]:
    """All that AP needs of one frame, as JSON values. `dropped` true boxes were out of range."""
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
    return {
        "scores": pack(found.scores, "<f8"),
        "hits": pack(np.packbits(hits, axis=0, bitorder="little"), "u1"),
        "bands": pack(band, "u1"),
        "boxes": np.bincount(truth_band, minlength=len(BANDS)).tolist(),
        "boxes_out_of_range": dropped,
    }


class Matches:
    """Takes each frame's `match_record` in the data set's order."""

    def __init__(self) -> None:
        self.frames = 0
        self._dropped = 0
        self._scenarios: dict[str, int] = {}
        self._boxes: list[NDArray] = []  # of each scenario, by band
        self._detections = {name: bytearray() for name in ("scores", "hits", "bands")}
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
            packed += base64.b64decode(record[name])
        new = len(self._detections["bands"]) - len(self._scenario) // 4
        self._scenario += np.full(new, number, "<i4").tobytes()

    def metrics(self) -> dict[str, Any]:
        """Each table of APs has one of 95 % intervals beside it, or None for too few scenarios."""
        hits, bands, by_score = self._hits()
        scenario = np.frombuffer(bytes(self._scenario), "<i4")
        boxes = np.array(self._boxes, int).reshape(-1, len(BANDS))
        every, in_band = hits[: len(IOU_THRESHOLDS)], hits[len(IOU_THRESHOLDS) :]
        ap, interval = _tables(every[:, by_score], scenario[by_score], boxes.sum(axis=1))
        ap_opv2v, opv2v_interval = _tables(every, scenario, boxes.sum(axis=1))
        by_distance = {}
        for number, name in enumerate(BANDS):
            rows = by_score[bands[by_score] == number]
            by_distance[name] = _tables(in_band[:, rows], scenario[rows], boxes[:, number])
        return {
            "frames": self.frames,
            "scenarios": int(boxes.any(axis=1).sum()),
            "boxes": self.boxes,
            "ap": ap,
            "ap_interval": interval,
            "ap_opv2v": ap_opv2v,
            "ap_opv2v_interval": opv2v_interval,
            "ap_by_distance": {name: tables[0] for name, tables in by_distance.items()},
            "ap_by_distance_interval": {name: tables[1] for name, tables in by_distance.items()},
            "boxes_by_distance": dict(zip(BANDS, boxes.sum(axis=0).tolist(), strict=True)),
            "boxes_out_of_range": self._dropped,
        }

    def curves(self) -> dict[str, list[float]]:
        """The interpolated precision at recall 0, 0.005, ..., 1, for each threshold."""
        hits, _, by_score = self._hits()
        curves = {}
        for threshold, row in zip(IOU_THRESHOLDS, hits, strict=False):
            precision, recall = precision_recall(row[by_score], max(self.boxes, 1))
            at = np.searchsorted(recall, np.linspace(0, 1, 201))
            curves[str(threshold)] = np.r_[precision, 0][at].round(4).tolist()
        return curves

    def warnings(self) -> list[str]:
        if not self.frames or self.boxes:
            return []
        where = f"; {self._dropped} are outside dataset.truth_range_m" if self._dropped else ""
        return [f"There is no AP, since no frame has a true box to score{where}."]

    def _hits(self) -> tuple[NDArray, NDArray, NDArray]:
        scores, hits, bands = (bytes(packed) for packed in self._detections.values())
        bits = np.unpackbits(
            np.frombuffer(hits, "u1")[None], 0, 2 * len(IOU_THRESHOLDS), bitorder="little"
        )
        by_score = np.argsort(-np.frombuffer(scores, "<f8"), kind="stable")
        return bits.astype(bool), np.frombuffer(bands, "u1"), by_score


def skipped_files(reasons: dict[str, str]) -> list[dict[str, str]]:
    """Each damaged file's path and reason, as the result files list them."""
    return [{"path": path, "reason": reason} for path, reason in reasons.items()]


def require_frames(frames: int, skipped: list[dict[str, str]]) -> None:
    """A run that left out every frame has failed."""
    if not frames:
        first = skipped[0]
        raise InputError(f"No frame has a readable ego. {first['path']}: {first['reason']}.")


def _tables(hits: NDArray, scenario: NDArray, boxes: NDArray) -> tuple[dict, dict | None]:
    """The APs and their intervals, from `hits` [thresholds, N] and each scenario's boxes."""
    rows = {str(threshold): row for threshold, row in zip(IOU_THRESHOLDS, hits, strict=True)}
    intervals = {name: ap_interval(row, scenario, boxes) for name, row in rows.items()}
    aps = {name: average_precision(row, int(boxes.sum())) for name, row in rows.items()}
    return aps, intervals if all(intervals.values()) else None
