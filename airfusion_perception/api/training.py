"""`train`."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from airfusion_perception.api.arguments import make_call
from airfusion_perception.api.frames import Frame, Frames
from airfusion_perception.api.model import Model, load_model
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.ranks import Ranks, join_ranks
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.evaluation.evaluator import Evaluator, OperatingPoint
from airfusion_perception.model.checkpoint import take_over
from airfusion_perception.model.detector import Detector
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.radio_checks import check_radios
from airfusion_perception.runs.resources import (
    NOTHING_OPENED,
    Opened,
    Placed,
    dataset_root,
    open_checkpoint,
)
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Train
from airfusion_perception.training.loop import BEST, LAST, STATE
from airfusion_perception.training.loop import train as run_loop
from airfusion_perception.training.samples import Batches
from airfusion_perception.training.settings import FINE_TUNING, TrainSettings
from airfusion_perception.training.validation import validation_ap

log = logging.getLogger(__name__)
_REMEMBERED_LABELS = 50_000  # all of OPV2V's, so that each is parsed once


def train(
    model: Model | None = None, frames: Frames | Iterable[Frame] | None = None, /, **settings: Any
) -> Model:
    """Train a detector through the channel, as `airfusion train` does.

    The weights, the state and the curves go to `output_dir`, by default a new folder under
    `outputs/`. The same call with that folder resumes an interrupted run.

    Args:
        model: The weights to start from, which stay as they are. Without them the setting
            `checkpoint` holds, or else `model=` names a network to train from the start.
        frames: Labelled frames from `open_dataset` or `make_frame`. Without them the setting
            `dataset` holds, whose default is 1,600 simulated streets (4 GB).
        **settings: Those of `airfusion train`. A `train.` setting needs no prefix, as in
            `steps=500`. `power_dbm=(-25, 0)` is the range that each sample's power is drawn from.

    Returns:
        The weights with the best validation AP.

    Raises:
        ValueError: If a setting is wrong, a frame has no labels, or the loss is not finite.

    Examples:
        >>> import airfusion_perception as af
        >>> frames = af.open_dataset("simulated", simulation={"scenes": 1})
        >>> robust = af.train(
        ...     af.load_model("paper"), frames, freeze_encoder=True, power_dbm=(-27, -7),
        ...     steps=2, batch_size=2, validation={"frames": 1}, output_dir="outputs/robust",
        ... )
        >>> robust.checkpoint
        '.../outputs/robust/best.safetensors'
    """
    named = {_full_name(name, value): value for name, value in settings.items()}
    call, opened = make_call("train", model, frames, named)
    folder = run_training(call, opened)[0]
    where = {name: value for name, value in call.given or () if name in ("device", "precision")}
    return load_model(folder / BEST, **where)


def run_training(
    call: Invocation, opened: Opened = NOTHING_OPENED
) -> tuple[Path, Ranks, float | None]:
    """The run's folder, this process's rank, and the best validation AP."""
    settings = call.settings(Train)
    if settings.checkpoint:
        if call.sets("model"):
            raise InputError("A checkpoint brings its own model config, so leave `model` out.")
        settings = settings.replace(model=None)
    placed = _first_model(settings, opened)
    model, radio = placed.model, settings.point().radio
    if settings.checkpoint and model.config.encoder == "opencood":
        given = settings.train.model_dump(exclude_unset=True)
        settings = settings.replace(train=settings.train.replace(**FINE_TUNING | given))
    if settings.train.only_second_stage and not model.second_stage:
        raise InputError("train.only_second_stage needs a model that has one, such as model=wary.")
    points = _validation_points(settings)
    for warning in check_radios(call, model, [points[0].radio]):
        log.warning(warning)
    products = (BEST, LAST, STATE, "tensorboard")
    with (
        join_ranks(model.device) as ranks,
        run_folder(call, settings, products, ranks, placed, opened) as folder,
    ):
        dataset, keys = opened.frames(settings.dataset)
        dataset.labels.reserve(_REMEMBERED_LABELS)
        dataset.require_labels()
        for warning in survey(dataset, keys, model.config.grid):
            log.warning(warning)
        keys = list(keys[: settings.frames])
        held_out, held_out_keys = _held_out(dataset, keys, settings)
        batches = Batches(dataset, keys, model.config, radio, settings.train, settings.seed, ranks)

        def validate(trained: Detector) -> float | None:
            evaluator = Evaluator(trained, held_out, merge_clouds=settings.train.merge_clouds)
            return validation_ap(evaluator, held_out_keys, points)

        best = run_loop(model, batches, validate, folder)
        ranks.gather(None)  # every rank may load what the leader saves
    return folder, ranks, best


def _full_name(name: str, value: Any) -> str:
    is_range = name == "power_dbm" and np.ndim(value) > 0
    bare = name in TrainSettings.model_fields and name not in Train.model_fields
    return f"train.{name}" if is_range or bare else name


def _first_model(settings: Train, opened: Opened) -> Placed:
    if settings.checkpoint:
        if settings.train.warm_start:
            raise InputError(
                "checkpoint and train.warm_start both name weights to start from. Set one to null."
            )
        return opened.checkpoint(settings).for_training(settings)
    if settings.train.freeze_encoder or settings.model is None:
        raise InputError(
            "train.freeze_encoder=true and model=null need weights to start from: set checkpoint."
        )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed_of(settings.seed, "weights").integer())
        model = Detector(settings.model)
        if name := settings.train.warm_start:
            take_over(model, open_checkpoint(name), name)
    return Placed.of(model, settings)


def _validation_points(settings: Train) -> list[OperatingPoint]:
    """At `power_dbm`, and at the middle of the training range if there is a channel."""
    radio = settings.point().radio
    if (sends := radio.protocol.sends) in ("boxes", "points"):
        raise InputError(
            f"scheme={radio.scheme} sends {sends}, so it has nothing of its own to train. Use "
            "scheme=ego_only for late fusion, and train.merge_clouds=true for early fusion."
        )
    radios = [radio.replace(channel=radio.channel.ideal())]
    if radio.protocol.family != "no radio":
        radios.append(radios[0].replace(power_dbm=sum(settings.train.power_dbm) / 2))
    return [
        OperatingPoint(radio, settings.seed, settings.dataset.max_agents, HelperErrors())
        for radio in radios
    ]


def _held_out(
    dataset: Dataset, keys: Sequence[FrameKey], settings: Train
) -> tuple[Dataset, list[FrameKey]]:
    """The data set and the frames to validate on."""
    source, wanted = settings.dataset.replace(ego="first", split=None), settings.validation
    if wanted.root:
        held_out = Dataset(Path(wanted.root).expanduser(), source)
    elif source.simulation:
        others = source.simulation.replace(
            series=f"{source.simulation.series[:30]}-check",
            scenes=wanted.frames,
            frames_per_scene=1,
        )
        held_out = Dataset(dataset_root(source.replace(simulation=others)), source)
    elif found := dataset.validation_split():
        held_out = Dataset(found[0], source.replace(split=found[1]))
    else:
        log.warning(
            "There is no validate split, so validation uses training frames. Set validation.root."
        )
        return dataset, spread_frames(keys, wanted.frames)
    return held_out, spread_frames(held_out.keys, wanted.frames)
