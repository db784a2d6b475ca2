"""Late fusion: helpers send their boxes digitally, best first, and the ego merges them."""

import numpy as np

from airfusion_perception.fusion.arrival import Occasion
from airfusion_perception.fusion.digital import send_items
from airfusion_perception.fusion.link import LinkReport, Radio
from airfusion_perception.geometry.overlap import suppress
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.heads import Detections

BOX_BITS = 8 * 16  # seven numbers and a score, in fixed point
_BOX_STEPS = np.array([0.01] * 6 + [0.001])  # metres and radians
_SCORE_STEP = 2.0**-16


def fuse_boxes(
    found: list[Detections], model: Detector, radio: Radio, occasion: Occasion
) -> tuple[Detections, LinkReport]:
    own, *helpers = found
    offered = np.array([0, *(len(helper.scores) for helper in helpers)])
    arrived, report = send_items(
        offered, BOX_BITS, radio, occasion, radio.link.budget_ms(has_scores=True)
    )
    boxes, scores = [own.boxes], [own.scores]
    for helper, count in zip(helpers, arrived[1:], strict=True):
        boxes.append(np.round(helper.boxes[:count] / _BOX_STEPS) * _BOX_STEPS)
        scores.append(np.round(helper.scores[:count] / _SCORE_STEP) * _SCORE_STEP)
    merged = Detections(np.concatenate(boxes), np.concatenate(scores))
    return merged.take(suppress(merged.boxes, merged.scores, model.config.nms_iou)), report
