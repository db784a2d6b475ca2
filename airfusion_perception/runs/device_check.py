"""Runs the same frames and training steps on the CPU and on another device, and compares them."""

import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from airfusion_perception.common.ranks import Ranks
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.geometry.detections import Detections
from airfusion_perception.geometry.overlap import iou_matrix
from airfusion_perception.link.settings import LinkSettings, Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.radio.channels.base import Channel
from airfusion_perception.training.objective import Objective
from airfusion_perception.training.optimiser import Optimiser
from airfusion_perception.training.samples import Batch, Batches
from airfusion_perception.training.settings import TrainSettings

_REPEATS = 4  # frames, and steps of each kind. The first warms up and is not timed
_POWER_DBM = 80.0  # each device draws its own noise, so the noise has to be negligible
_CONFIDENT = 0.5  # a box with a lower score may fall on either side of the threshold


@dataclass(frozen=True)
class Run:
    """What one device computed, and its mean time for each kind of work in ms."""

    detections: list[Detections]
    losses: dict[str, NDArray]  # for each kind of step
    gradients: dict[str, NDArray]  # of the first step of each kind
    times_ms: dict[str, float]


@dataclass(frozen=True)
class Difference:
    name: str
    value: float
    limit: float

    @property
    def acceptable(self) -> bool:
        return bool(self.value <= self.limit)  # NaN is not


def run_on(
    model: CooperativeModel, dataset: Dataset, channel: Channel, device: torch.device, bf16: bool
) -> Run:
    """Detect in a few frames, and take a few steps of each training phase, on copies of `model`."""
    radio = Radio(scheme="refined", power_dbm=_POWER_DBM, link=LinkSettings(), channel=channel)
    points = [OperatingPoint(radio, 0, dataset.settings.max_agents, HelperErrors())]
    evaluator = Evaluator(copy.deepcopy(model).place(device, bf16).for_inference(), dataset)
    loaded = [evaluator.load(key, points) for key in dataset.keys[:_REPEATS]]
    results, frame_ms = _timed(lambda frame: next(iter(evaluator.run(frame, points))), loaded)
    run = Run([r.perception.detections for r in results], {}, {}, {"frame": frame_ms})

    samples = model.sample_format()
    schedule = TrainSettings(
        steps=2 * _REPEATS if model.second_stage else _REPEATS,
        second_stage_share=0.5 if model.second_stage else 0,
        batch_size=2,
        crop_m=None if samples.crops == "none" else 48,
        learning_rate=1e-4,
        power_dbm=(_POWER_DBM, _POWER_DBM),
    )
    for phase in schedule.phases():
        name = "second-stage step" if phase.settings.only_second_stage else "training step"
        batches = Batches(dataset, list(dataset.keys), samples, radio, phase.settings, 0, Ranks())
        step = _stepper(copy.deepcopy(model).place(device, bf16), phase.settings)
        steps, run.times_ms[name] = _timed(step, [Batch.of(batches[n]) for n in phase.steps])
        run.losses[name], run.gradients[name] = np.array([s[0] for s in steps]), steps[0][1]
    return run


def _stepper(
    model: CooperativeModel, settings: TrainSettings
) -> Callable[[Batch], tuple[float, NDArray]]:
    model.prepare_training(settings.trains_encoder, settings.only_second_stage)
    objective, optimiser = Objective(model, settings), Optimiser(model, settings, range(100))
    for module in model.modules():  # dropout would draw other masks on each device
        if isinstance(module, torch.nn.modules.dropout._DropoutNd):
            module.eval()

    def step(batch: Batch) -> tuple[float, NDArray]:
        loss = torch.stack(list(objective(batch).values())).sum()
        loss.backward()
        gradient = torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None])
        optimiser.step(0)
        return loss.item(), gradient.cpu().numpy()

    return step


def _timed(work: Callable[[Any], Any], inputs: list[Any]) -> tuple[list[Any], float]:
    """Each piece of work ends with a copy to the host, so the clock includes the device's time."""
    results, times = [], []
    for each in inputs:
        started = time.perf_counter()
        results.append(work(each))
        times.append(time.perf_counter() - started)
    return results, 1e3 * float(np.mean(times[1:] or times))


def differences(reference: Run, other: Run, bf16: bool) -> Iterator[Difference]:
    """How far `other` is from the CPU's fp32 results. The limits only allow for rounding."""
    slack = 5 if bf16 else 1
    both_ways = [
        *map(_best_ious, reference.detections, other.detections),
        *map(_best_ious, other.detections, reference.detections),
    ]
    ious = np.concatenate(both_ways)
    yield Difference("boxes, 1 - mean IoU", 1 - ious.mean() if len(ious) else 0.0, 0.02 * slack)
    for name, losses in reference.losses.items():
        relative = np.abs(other.losses[name] - losses).max() / np.abs(losses).max()
        yield Difference(f"{name}, relative loss", relative, 0.04 * slack)
        first, second = reference.gradients[name], other.gradients[name]
        cosine = first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30)
        yield Difference(f"{name}, 1 - cosine of gradients", max(1 - cosine, 0), 0.06 * slack)


def _best_ious(wanted: Detections, found: Detections) -> NDArray:
    confident = wanted.boxes[wanted.scores > _CONFIDENT]
    return iou_matrix(confident, found.boxes).max(axis=1, initial=0)
