"""One id for each vehicle, in recordings whose agents number their labels separately."""

from collections.abc import Sequence

import numpy as np

from airfusion_perception.data.annotation import Annotation
from airfusion_perception.geometry.boxes import upright_boxes
from airfusion_perception.geometry.overlap import iou_matrix

MERGE_IOU = 0.5
_NEAR_M = 3.0  # two labels of one vehicle have their centres closer than this
_MAX_HEIGHT_OFFSET_M = 1.5  # or one of them is on a bridge
_MIN_MATCHES = 3


def shared_ids(labels: Sequence[Annotation]) -> list[tuple[str, ...]]:
    """For each agent, the ids of its boxes such that equal ids mean the same vehicle.

    A box takes the id of an earlier agent's box that it clearly overlaps. Consistent ids are
    returned unchanged, and an agent's result does not depend on the agents after it.
    """
    known: dict[str, np.ndarray] = {}  # the first box of each vehicle, in the world
    result = []
    for number, label in enumerate(labels):
        boxes = upright_boxes(label.poses, label.sizes)
        ids = _match(label.ids, boxes, known, number) if known and label.ids else label.ids
        for name, box in zip(ids, boxes, strict=True):
            known.setdefault(name, box)
        result.append(ids)
    return result


def _match(
    ids: tuple[str, ...], boxes: np.ndarray, known: dict[str, np.ndarray], agent: int
) -> tuple[str, ...]:
    names, others = list(known), np.array(list(known.values()))
    offsets = boxes[:, None, :3] - others[:, :3]
    near = np.hypot(offsets[..., 0], offsets[..., 1]) < _NEAR_M
    near &= np.abs(offsets[..., 2]) < _MAX_HEIGHT_OFFSET_M
    same_id = np.array(ids)[:, None] == np.array(names)
    # A box that is where its id says is settled, even if it overlaps another, as after a crash.
    settled = near & same_id
    rows, columns = np.flatnonzero(~settled.any(axis=1)), np.flatnonzero(~settled.any(axis=0))
    candidates = near[np.ix_(rows, columns)]
    if not candidates.any():
        return ids
    iou = iou_matrix(boxes[rows], others[columns]) * candidates
    matches = {
        rows[row]: names[columns[column]]
        for row, column in enumerate(iou.argmax(axis=1))
        if iou[row, column] > MERGE_IOU and iou[:, column].argmax() == row
    }
    agreeing = len(matches) + settled.sum()
    if not matches or agreeing < min(_MIN_MATCHES, len(ids), len(names)):
        # The poses may be wrong, and the overlap a coincidence. Only unknown ids are replaced.
        matches = {
            r: name for r, name in matches.items() if ids[r] not in known and name not in ids
        }
        return tuple(matches.get(row, name) for row, name in enumerate(ids))
    # The agent has its own numbering, so an id that is known at another place is another vehicle.
    renamed = {row: f"{ids[row]} of agent {agent}" for row in rows if ids[row] in known} | matches
    return tuple(renamed.get(row, name) for row, name in enumerate(ids))
