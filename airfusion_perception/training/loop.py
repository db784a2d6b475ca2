"""The training loop."""

import copy
import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import torch
from torch.nn.parallel import DistributedDataParallel

from airfusion_perception.common.errors import InputError
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.checkpoint import (
    Weights,
    load_weights,
    read_checkpoint,
    save_checkpoint,
)
from airfusion_perception.training.loader import load
from airfusion_perception.training.monitor import Monitor
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.optimiser import Optimiser
from airfusion_perception.training.planning import planner
from airfusion_perception.training.samples import Batches
from airfusion_perception.training.settings import Phase, TrainSettings
from airfusion_perception.training.stopping import DeferredStop

STATE, LAST, BEST = "state.safetensors", "last.safetensors", "best.safetensors"
# From a model to its AP and the score threshold that gave it
Validate = Callable[[CooperativeModel], tuple[float | None, float]]
_CALIBRATION_SAMPLES = 16
log = logging.getLogger(__name__)


class Trainer:
    """Trains a model in `folder`, from the start or from the state that it finds there."""

    def __init__(
        self, model: CooperativeModel, batches: Batches, validate: Validate, folder: Path
    ) -> None:
        self.model, self.batches, self.validate, self.folder = model, batches, validate, folder
        self.ranks = batches.ranks
        self.done, self.validated = 0, True  # steps, and whether a validation due then has run
        self.best: float | None = None
        self.monitor: Monitor | None = None

    def run(self) -> float | None:
        """Returns the best validation AP of the last phase."""
        settings, state = self.batches.settings, self._resume()
        with ExitStack() as stack:
            on_gpu = self.model.device.type == "cuda"
            stack.enter_context(torch.random.fork_rng([self.model.device] if on_gpu else []))
            stack.enter_context(torch.enable_grad())
            if self.ranks.leads:
                monitor = Monitor(self.folder, self.done, settings.steps)
                self.monitor = stack.enter_context(closing(monitor))
            for phase in settings.phases():
                if self.done < phase.steps.stop + (not self.validated):
                    self._run_phase(phase, state if self.done > phase.steps.start else None)
        return self.best

    def _resume(self) -> Weights | None:
        """Load the saved state if there is one, and return the optimiser's part of it."""
        if not (self.folder / STATE).exists():
            if self.batches.settings.trains_encoder:
                self._calibrate()
            return None
        stored = read_checkpoint(self.folder / STATE)
        load_weights(self.model, stored.weights, self.folder / STATE)
        self.done, self.best = stored.notes["step"], stored.notes["best_ap"]
        self.validated = stored.notes.get("validated", True)
        return stored.training

    def _run_phase(self, phase: Phase, state: Weights | None) -> None:
        settings, model = phase.settings, self.model
        self._set_training_mode(settings)
        if self.monitor and settings.only_second_stage:
            self.monitor.say(f"From step {phase.steps.start + 1} on, the second stage is trained.")
        optimiser = Optimiser(model, settings, phase.steps)
        if state is None:
            self.best = None  # a model that lacks this phase's training is not a candidate
        else:
            optimiser.restore(state)
        if not self.validated:
            self._validate(settings, optimiser)
        # A process that is forked after CUDA or NCCL has started can hang.
        workers = int(settings.workers)
        start_method = "spawn" if workers and model.device.type == "cuda" else None
        steps = range(self.done, phase.steps.stop)
        with (
            DeferredStop() as signals,
            planner(min(workers, settings.batch_size), start_method) as plan,
            closing(load(self.batches.with_settings(settings), steps, start_method)) as loader,
        ):
            objective: torch.nn.Module = Objective(model, settings, plan)
            if self.ranks.count > 1:
                unused = bool(model.config.classes())
                objective = DistributedDataParallel(objective, find_unused_parameters=unused)
            for batch in loader:
                # For dropout and the like, so that a resumed run draws the same numbers
                torch.manual_seed(batch.seed.integer())
                losses = objective(batch)
                learning_rate = self._update(torch.stack(list(losses.values())).sum(), optimiser)
                self.done += 1
                self.validated = self.done % settings.validate_every > 0 and self.done < steps.stop
                if self.monitor:
                    samples = len(batch.samples) * self.ranks.count
                    self.monitor.step(self.done, samples, losses, learning_rate, not self.validated)
                stopping = any(self.ranks.gather(signals.requested))
                if stopping or not self.validated or self.done % settings.save_every == 0:
                    self._save_state(optimiser)
                if stopping:
                    self.ranks.gather(None)  # a launcher may kill all ranks once one has ended
                    break
                if not self.validated:
                    self._validate(settings, optimiser)
            else:
                stopping = False
        if stopping or (signals.requested and self.ranks.count == 1):
            signals.stop()
        if self.ranks.leads and steps and not settings.freeze_encoder:
            _warn_of_untrained(optimiser.without_gradient())

    def _update(self, loss: torch.Tensor, optimiser: Optimiser) -> float:
        """One step of the optimiser. Returns its learning rate."""
        loss.backward()
        # The gradients are averaged over the ranks by now, so all ranks stop together.
        if not optimiser.clip().isfinite():
            raise InputError(
                f"The loss or its gradient is not finite at step {self.done + 1}. Nothing saved in "
                f"{self.folder} is affected. Lower train.learning_rate, or try precision=fp32."
            )
        optimiser.step(self.done)
        return optimiser.learning_rate(self.done)

    def _validate(self, settings: TrainSettings, optimiser: Optimiser) -> None:
        model = self.model
        if settings.trains_encoder:
            self._calibrate()
            self._set_training_mode(settings)
        ap, threshold = self.ranks.from_leader(lambda: self.validate(_copy(model).for_inference()))
        model.config = model.config.replace(score_threshold=threshold)
        improved = self.best is None or (ap is not None and ap >= self.best)
        self.best, self.validated = ap if improved else self.best, True
        if self.monitor:
            for name in (LAST, BEST) if improved else (LAST,):
                save_checkpoint(self.folder / name, model, {"step": self.done, "validation_ap": ap})
            self.monitor.validated(self.done, ap, threshold)
        self._save_state(optimiser)

    def _save_state(self, optimiser: Optimiser) -> None:
        if self.ranks.leads:
            notes = {"step": self.done, "best_ap": self.best, "validated": self.validated}
            save_checkpoint(self.folder / STATE, self.model, notes, optimiser.state())

    def _set_training_mode(self, settings: TrainSettings) -> None:
        self.model.prepare_training(settings.trains_encoder, settings.only_second_stage)
        for norm in self.model.norms() if settings.freeze_norms else ():
            norm.eval()

    @torch.no_grad()
    def _calibrate(self) -> None:
        """Measure the features' statistics on the voxels that fixed samples would send."""
        model, batches = self.model.eval(), self.batches
        frames = [model.voxels(batches.sample(n).pillars) for n in range(_CALIBRATION_SAMPLES)]
        threshold = batches.radio.link.threshold
        sent = [v if v.score is None else v.take(v.score >= threshold) for v in frames]
        chosen = sent if any(len(voxels.cell) for voxels in sent) else frames
        model.statistics.calibrate(torch.cat([voxels.values for voxels in chosen]))
        model.calibrated = True


def _copy(model: CooperativeModel) -> CooperativeModel:
    """A deep copy, also of a user's network that has kept a tensor of its last forward pass."""
    kept = [value for module in model.modules() for value in vars(module).values()]
    results = [value for value in kept if isinstance(value, torch.Tensor) and not value.is_leaf]
    return copy.deepcopy(model, {id(tensor): tensor.detach() for tensor in results})


def _warn_of_untrained(parameters: list[str]) -> None:
    if parts := list(dict.fromkeys(name.rpartition(".")[0] or name for name in parameters)):
        more = f" and {len(parts) - 5} more" if len(parts) > 5 else ""
        log.warning(
            "These layers got no gradient, so this run has not trained them: %s%s.",
            ", ".join(part.removeprefix("network.") for part in parts[:5]),
            more,
        )
