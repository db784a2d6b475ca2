"""A batch through the encoder, the link and the RPN to its losses."""

import numpy as np
import torch
from torch import nn

from airfusion_perception.model.detector import Detector
from airfusion_perception.model.encoders import Encoded
from airfusion_perception.model.heads import AnchorHead
from airfusion_perception.training.batch import Batch
from airfusion_perception.training.link import through_link
from airfusion_perception.training.losses import (
    Losses,
    detection_losses,
    guess_loss,
    selection_loss,
)
from airfusion_perception.training.planning import Planner, plan_here
from airfusion_perception.training.second_stage import second_stage_losses
from airfusion_perception.training.settings import TrainSettings


class Objective(nn.Module):
    """All of a step's forward pass in one module, as DDP needs."""

    def __init__(
        self, model: Detector, settings: TrainSettings, planner: Planner = plan_here
    ) -> None:
        super().__init__()
        self.model, self._planner = model, planner if settings.plan_ahead else None
        self._settings = settings
        # A vehicle of which nothing reached the ego could only teach it to guess.
        self._only_known = settings.targets == "delivered" and model.config.fuse_at == "pillars"

    def forward(self, batch: Batch) -> Losses:
        model, settings, samples = self.model, self._settings, batch.samples
        values, logits, boxes = model.encode(batch.pillars)
        sizes = [len(sample.pillars.cell) for sample in samples]
        on_host = None if logits is None else logits.detach().cpu().split(sizes)
        frames = [
            model.voxels(sample.pillars, Encoded(own, on_host[i] if on_host else None))
            for i, (sample, own) in enumerate(zip(samples, values.split(sizes), strict=True))
        ]
        rows, targets, arrived = [], [], through_link(model, samples, frames, self._planner)
        if settings.only_second_stage:
            return second_stage_losses(model, batch, frames, arrived)
        for sample, received in zip(samples, arrived, strict=True):
            rows.append(model.receive(received))
            wanted = sample.targets
            if model.config.sparse:
                wanted = wanted.votes_at(rows[-1][0])
            elif self._only_known:
                wanted = wanted.take(np.isin(wanted.box, sample.boxes_known(received.cell)))
            targets.append(wanted)
        proposals = model.propose(rows, batch.pillars.grid)
        anchored = isinstance(model.head, AnchorHead)
        losses = detection_losses(
            proposals, targets, anchored, settings.iou_exponent, settings.balanced_scores
        )
        if logits is not None:
            weights = torch.as_tensor(batch.vehicle_weights).to(logits)
            losses["selection"] = selection_loss(logits, weights)
            if boxes is not None and batch.guesses:
                pillar, codes = (torch.as_tensor(a, device=boxes.device) for a in batch.guesses)
                guesses = boxes.index_select(0, pillar)
                losses["guess"] = guess_loss(guesses, codes.to(boxes), weights[pillar])
        return {
            name: loss * (settings.score_weight if name in ("score", "selection") else 1)
            for name, loss in losses.items()
        }
