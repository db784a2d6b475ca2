"""The way of one frame, from its pillars to the ego's boxes."""

from dataclasses import dataclass, replace

import numpy as np

from airfusion_perception.evaluation.late import fuse_boxes
from airfusion_perception.fusion.arrival import Occasion, Schedule
from airfusion_perception.fusion.link import LinkReport, Radio, Voxels
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.heads import Detections


@dataclass(frozen=True)
class Outcome:
    detections: Detections
    report: LinkReport
    schedule: Schedule | None = None


def perceive(model: Detector, voxels: Voxels, radio: Radio, occasion: Occasion) -> Outcome:
    """Send the agents' encoded voxels over the link, and detect in what the ego then has."""
    if radio.scheme == "late":
        return Outcome(
            *fuse_boxes(detect_alone(model, voxels, radio, occasion), model, radio, occasion)
        )
    fusion = model.fuse(voxels, radio, occasion)  # selection, blocks, channel, VoCa-PPA, the air
    detections = model.detect(model.receive(fusion, radio), model.config.grid)  # map, RPN, NMS
    report = fusion.arrival.report
    if report.airtime_ms:
        report = replace(report, error=fusion.block_errors(radio.block_voxels))
    return Outcome(detections, report, fusion.arrival.schedule)


def detect_alone(
    model: Detector, voxels: Voxels, radio: Radio, occasion: Occasion
) -> list[Detections]:
    """What each agent finds with no help, in the ego's grid."""
    alone = radio.replace(scheme="ego_only")
    views = (voxels.take(voxels.agent == k) for k in range(voxels.agents))
    return [
        perceive(model, replace(own, agent=np.zeros_like(own.agent)), alone, occasion).detections
        for own in views
    ]
