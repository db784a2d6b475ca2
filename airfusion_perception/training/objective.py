"""A batch through the encoder, the link and the RPN to its losses."""

import numpy as np
import torch
from torch import nn

from airfusion_perception.data.pillars import join_pillars
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.heads import AnchorHead
from airfusion_perception.training.link import through_link
from airfusion_perception.training.losses import Losses, detection_losses, selection_loss
from airfusion_perception.training.samples import Sample
from airfusion_perception.training.settings import TrainSettings


class Objective(nn.Module):
    """All of a step's forward pass in one module, as DDP needs."""

    def __init__(self, model: Detector, settings: TrainSettings) -> None:
        super().__init__()
        self.model = model
        # A vehicle of which nothing reached the ego could only teach it to guess.
        self._only_known = settings.targets == "delivered" and model.config.fuse_at == "pillars"

    def forward(self, batch: list[Sample]) -> Losses:
        model, sparse = self.model, self.model.config.sparse
        values, logits = model.encode(join_pillars([sample.pillars for sample in batch]))
        sizes = [len(sample.pillars.cell) for sample in batch]
        scores = [None] * len(batch) if logits is None else logits.detach().cpu().split(sizes)
        frames = [
            model.voxels(sample.pillars, encoded)
            for sample, encoded in zip(
                batch, zip(values.split(sizes), scores, strict=True), strict=True
            )
        ]
        rows, targets = [], []
        for sample, received in zip(batch, through_link(model, batch, frames), strict=True):
            rows.append(model.receive(received))
            wanted = sample.targets
            if sparse:
                wanted = wanted.votes_at(rows[-1][0])
            elif self._only_known:
                wanted = wanted.take(np.isin(wanted.box, sample.boxes_known(received.cell)))
            targets.append(wanted)
        proposals = model.propose(rows, batch[0].pillars.grid)
        losses = detection_losses(proposals, targets, isinstance(model.head, AnchorHead))
        if logits is not None:
            weights = np.concatenate([sample.vehicle_weights(sparse) for sample in batch])
            losses["selection"] = selection_loss(logits, torch.as_tensor(weights).to(logits))
        return losses
