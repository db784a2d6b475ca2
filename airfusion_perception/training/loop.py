"""The training loop."""

import copy
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.progress import progress
from airfusion_perception.data.pillars import join_pillars
from airfusion_perception.model.checkpoint import load_checkpoint, save_checkpoint
from airfusion_perception.model.detector import Detector
from airfusion_perception.training.loader import load
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.optimiser import Optimiser
from airfusion_perception.training.planning import planner
from airfusion_perception.training.samples import Batches
from airfusion_perception.training.settings import TrainSettings

STATE, LAST, BEST = "state.safetensors", "last.safetensors", "best.safetensors"
_CALIBRATION_SAMPLES = 16


def train(
    model: Detector, batches: Batches, validate: Callable[[Detector], float | None], folder: Path
) -> float | None:
    """Train, or go on from the state in `folder`. Returns the best validation AP."""
    settings = batches.settings
    # A process that is forked after CUDA or NCCL has started can hang.
    start_method = "spawn" if settings.workers and model.device.type == "cuda" else None
    with planner(min(settings.workers, settings.batch_size), start_method) as plan:
        return _train(Objective(model, settings, plan), batches, validate, folder, start_method)


def _train(
    objective: Objective,
    batches: Batches,
    validate: Callable[[Detector], float | None],
    folder: Path,
    start_method: str | None,
) -> float | None:
    model, settings, ranks = objective.model, batches.settings, batches.ranks
    model.requires_grad_(not settings.only_second_stage)
    model.before_link().requires_grad_(settings.trains_encoder)
    if model.second_stage:
        model.second_stage.requires_grad_(settings.only_second_stage)
    optimiser = Optimiser(model, settings)
    start, best = 0, None
    if (folder / STATE).exists():
        saved, notes, tensors = load_checkpoint(folder / STATE)
        model.load_state_dict(saved.state_dict())
        optimiser.restore(tensors)
        start, best = notes["step"], notes["best_ap"]
    elif settings.trains_encoder:
        _calibrate(model, batches)
    losses_of = DistributedDataParallel(objective) if ranks.count > 1 else objective
    steps = range(start, settings.steps)
    loader = load(batches, steps, start_method)
    curves = (
        SummaryWriter(str(folder / "tensorboard"), purge_step=start + 1) if ranks.leads else None
    )
    batches_due = progress(
        loader, "Training", settings.steps, done=start, unit="step", shown=ranks.leads
    )

    _set_training_mode(model, settings)
    for step, batch in zip(steps, batches_due, strict=True):
        losses = losses_of(batch)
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
            if settings.trains_encoder:
                _calibrate(model, batches)
                _set_training_mode(model, settings)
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


def _set_training_mode(model: Detector, settings: TrainSettings) -> None:
    model.train().before_link().train(settings.trains_encoder)
    for norm in model.norms() if settings.freeze_norms else ():
        norm.eval()


@torch.no_grad()
def _calibrate(model: Detector, batches: Batches) -> None:
    """mu and sigma from the voxels of fixed training samples that would be sent."""
    samples = [batches.sample(number) for number in range(_CALIBRATION_SAMPLES)]
    voxels = model.eval().voxels(join_pillars([sample.pillars for sample in samples]))
    sent = None if voxels.score is None else voxels.score >= batches.radio.link.threshold
    model.statistics.calibrate(
        (voxels.take(sent) if sent is not None and sent.any() else voxels).values
    )
