"""The training loop."""

import copy
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.progress import progress
from airfusion_perception.data.pillars import join_pillars
from airfusion_perception.fusion.received import ReceivedFeatures
from airfusion_perception.model.checkpoint import load_checkpoint, save_checkpoint
from airfusion_perception.model.detector import Detector
from airfusion_perception.model.heads import AnchorHead
from airfusion_perception.training.losses import Losses, detection_losses, selection_loss
from airfusion_perception.training.optimiser import Optimiser
from airfusion_perception.training.samples import Batches, Sample
from airfusion_perception.training.settings import TrainSettings
from airfusion_perception.training.targets import make_targets

STATE, LAST, BEST = "state.safetensors", "last.safetensors", "best.safetensors"
_CALIBRATION_SAMPLES = 16


class Objective(nn.Module):
    """A batch through encoder, link and RPN to its losses: one forward pass, as DDP needs."""

    def __init__(self, model: Detector, settings: TrainSettings) -> None:
        super().__init__()
        self.model = model
        # A vehicle of which nothing reached the ego could only teach it to guess.
        self._only_known = settings.targets == "delivered" and model.config.fuse_at == "pillars"

    def forward(self, batch: list[Sample]) -> Losses:
        model, grid = self.model, batch[0].pillars.grid
        values, logits = model.encode(join_pillars([sample.pillars for sample in batch]))
        sizes = [len(sample.pillars.cell) for sample in batch]
        scores = [None] * len(batch) if logits is None else logits.detach().cpu().split(sizes)
        rows, targets = [], []
        for sample, features, score in zip(batch, values.split(sizes), scores, strict=True):
            voxels = model.voxels(sample.pillars, (features, score))
            medium = sample.radio.medium(sample.site, sample.seed, model.scores_voxels)
            agents = model.agents(voxels, sample.pillars.grid)
            received = sample.radio.protocol.exchange(agents, medium).received
            assert isinstance(received, ReceivedFeatures)
            rows.append(model.receive(received))
            boxes = sample.boxes_known(received.cell) if self._only_known else sample.boxes
            on_whole = make_targets(model.head, sample.whole, boxes)
            targets.append(on_whole.within(model.head, sample.whole, sample.pillars.grid))
        losses = detection_losses(
            model.propose(rows, grid), targets, isinstance(model.head, AnchorHead)
        )
        if logits is not None:
            on_vehicle = np.concatenate([sample.on_vehicle.any(axis=1) for sample in batch])
            losses["selection"] = selection_loss(
                logits, torch.as_tensor(on_vehicle, device=model.device)
            )
        return losses


def train(
    model: Detector, batches: Batches, validate: Callable[[Detector], float | None], folder: Path
) -> float | None:
    """Train, or go on from the state in `folder`. Returns the best validation AP."""
    settings, ranks = batches.settings, batches.ranks
    model.before_link().requires_grad_(not settings.freeze_encoder)
    optimiser = Optimiser(model, settings)
    start, best = 0, None
    if (folder / STATE).exists():
        saved, notes, tensors = load_checkpoint(folder / STATE)
        model.load_state_dict(saved.state_dict())
        optimiser.restore(tensors)
        start, best = notes["step"], notes["best_ap"]
    elif not settings.freeze_encoder:
        _calibrate(model, batches)
    objective: nn.Module = Objective(model, settings)
    if ranks.count > 1:
        objective = DistributedDataParallel(objective)
    steps = range(start, settings.steps)
    # A process that is forked after CUDA or NCCL has started can hang.
    fresh_workers = settings.workers and model.device.type == "cuda"
    loader = DataLoader(
        batches,
        None,
        sampler=steps,
        num_workers=settings.workers,
        collate_fn=list,
        multiprocessing_context="spawn" if fresh_workers else None,
    )
    curves = (
        SummaryWriter(str(folder / "tensorboard"), purge_step=start + 1) if ranks.leads else None
    )
    batches_due = progress(
        loader, "Training", settings.steps, done=start, unit="step", shown=ranks.leads
    )

    for step, batch in zip(steps, batches_due, strict=True):
        model.train().before_link().train(not settings.freeze_encoder)
        for norm in model.norms() if settings.freeze_norms else ():
            norm.eval()
        losses = objective(batch)
        loss = torch.stack(list(losses.values())).sum()
        loss.backward()
        # The gradients are averaged over the ranks by now, so all ranks stop together.
        if not optimiser.clip().isfinite():
            raise InputError(
                f"The loss or its gradient is not finite at step {step + 1}. Nothing saved in "
                f"{folder} is affected. Lower train.learning_rate, or try precision=fp32."
            )
        optimiser.step(step)

        done = step + 1
        validating = done % settings.validate_every == 0 or done == settings.steps
        if validating:
            if not settings.freeze_encoder:
                _calibrate(model, batches)
            ap = ranks.from_leader(lambda: validate(copy.deepcopy(model).for_inference()))
            improved = best is None or (ap is not None and ap >= best)
            best = ap if improved else best
            if curves:
                for name in (LAST, BEST) if improved else (LAST,):
                    save_checkpoint(folder / name, model, {"step": done, "validation_ap": ap})
                curves.add_scalar("validation/ap_0.7", np.nan if ap is None else ap, done)
        if curves and (validating or done % settings.save_every == 0):
            save_checkpoint(
                folder / STATE, model, {"step": done, "best_ap": best}, optimiser.state()
            )
        if curves and (validating or done % 10 == 0):
            for name, value in losses.items():
                curves.add_scalar(f"loss/{name}", value.item(), done)
            curves.add_scalar("learning_rate", optimiser.learning_rate(step), done)
            batches_due.set_postfix(loss=loss.item(), best_ap=best, refresh=False)
    if curves:
        curves.close()
    return best


@torch.no_grad()
def _calibrate(model: Detector, batches: Batches) -> None:
    """mu and sigma from the voxels of fixed training samples that would be sent."""
    samples = [batches.sample(number) for number in range(_CALIBRATION_SAMPLES)]
    voxels = model.eval().voxels(join_pillars([sample.pillars for sample in samples]))
    sent = None if voxels.score is None else voxels.score >= batches.radio.link.threshold
    model.statistics.calibrate(
        (voxels.take(sent) if sent is not None and sent.any() else voxels).values
    )
