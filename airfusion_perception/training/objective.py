"""A batch through the encoder, the link and the RPN to its losses."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from airfusion_perception.data.pillars import join_pillars
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.encoders import Encoded
from airfusion_perception.model.heads import AnchorHead
from airfusion_perception.training.link import through_link
from airfusion_perception.training.losses import (
    Losses,
    detection_losses,
    guess_loss,
    selection_loss,
)
from airfusion_perception.training.planning import Planner, plan_here
from airfusion_perception.training.samples import Sample
from airfusion_perception.training.settings import TrainSettings


class Objective(nn.Module):
    """All of a step's forward pass in one module, as DDP needs."""

    def __init__(
        self, model: Detector, settings: TrainSettings, planner: Planner = plan_here
    ) -> None:
        super().__init__()
        self.model, self._planner = model, planner if settings.plan_ahead else None
        # A vehicle of which nothing reached the ego could only teach it to guess.
        self._only_known = settings.targets == "delivered" and model.config.fuse_at == "pillars"

    def forward(self, batch: list[Sample]) -> Losses:
        model, sparse = self.model, self.model.config.sparse
        values, logits, boxes = model.encode(join_pillars([sample.pillars for sample in batch]))
        sizes = [len(sample.pillars.cell) for sample in batch]
        on_host = None if logits is None else logits.detach().cpu().split(sizes)
        frames = [
            model.voxels(sample.pillars, Encoded(own, on_host[i] if on_host else None))
            for i, (sample, own) in enumerate(zip(batch, values.split(sizes), strict=True))
        ]
        rows, targets, arrived = [], [], through_link(model, batch, frames, self._planner)
        for sample, received in zip(batch, arrived, strict=True):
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
            if boxes is not None:
                losses["guess"] = _guess_loss(batch, boxes, weights)
        return losses


def _guess_loss(batch: list[Sample], guesses: torch.Tensor, weights: NDArray) -> torch.Tensor:
    """Each pillar on a vehicle should guess the box that its cell votes for."""
    cells = batch[0].pillars.grid.cells
    pillar = np.concatenate([i * cells + s.pillars.cell for i, s in enumerate(batch)])
    vote = np.concatenate([i * cells + s.targets.index for i, s in enumerate(batch)])
    rows = np.flatnonzero((weights > 0) & np.isin(pillar, vote))
    codes = np.concatenate([s.targets.codes for s in batch])[np.searchsorted(vote, pillar[rows])]
    chosen = guesses.index_select(0, torch.as_tensor(rows, device=guesses.device))
    return guess_loss(chosen, *(torch.as_tensor(a).to(guesses) for a in (codes, weights[rows])))
