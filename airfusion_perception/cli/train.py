"""`airfusion train`."""

import logging
from pathlib import Path

import torch

from airfusion_perception.cli.config import Invocation
from airfusion_perception.cli.radio_checks import check_radios
from airfusion_perception.cli.resources import dataset_root, open_checkpoint, open_dataset, set_up
from airfusion_perception.cli.run_folder import run_folder
from airfusion_perception.cli.schema import Train
from airfusion_perception.common.devices import choose_device
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.ranks import join_ranks
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.data.survey import survey
from airfusion_perception.evaluation.evaluator import Evaluator, OperatingPoint
from airfusion_perception.model.detector import Detector
from airfusion_perception.training.loop import BEST, LAST, STATE, train
from airfusion_perception.training.samples import Batches
from airfusion_perception.training.settings import FINE_TUNING
from airfusion_perception.training.validation import validation_ap

log = logging.getLogger(__name__)
_REMEMBERED_LABELS = 50_000  # all of OPV2V's, so that each is parsed once


def run(call: Invocation) -> None:
    settings = call.settings(Train)
    if settings.checkpoint:
        if call.sets("model"):
            raise InputError("A checkpoint brings its own model config, so leave `model` out.")
        settings = settings.replace(model=None)
    device = choose_device(settings.device)
    model = set_up(_first_model(settings), settings, device)
    if settings.checkpoint and model.config.encoder == "opencood":
        given = settings.train.model_dump(exclude_unset=True)
        settings = settings.replace(train=settings.train.replace(**FINE_TUNING | given))
    points = _validation_points(settings)
    for warning in check_radios(call, model, [points[0].radio]):
        log.warning(warning)
    products = (BEST, LAST, STATE, "tensorboard")
    with join_ranks(device) as ranks, run_folder(call, settings, products, ranks, model) as folder:
        dataset = open_dataset(settings.dataset, _REMEMBERED_LABELS)
        dataset.require_labels()
        for warning in survey(dataset, dataset.keys, model.config.grid):
            log.warning(warning)
        keys, held_out, held_out_keys = _split(dataset, settings)
        batches = Batches(
            dataset,
            keys,
            model.config,
            settings.point().radio,
            settings.train,
            settings.seed,
            ranks,
        )

        def validate(trained: Detector) -> float | None:
            evaluator = Evaluator(trained, held_out, merge_clouds=settings.train.merge_clouds)
            return validation_ap(evaluator, held_out_keys, points)

        best = train(model, batches, validate, folder)
        if ranks.leads:
            print(f"Best validation AP@0.7: {'none' if best is None else f'{best:.3f}'}, in {BEST}")


def _first_model(settings: Train) -> Detector:
    if settings.checkpoint:
        return open_checkpoint(settings.checkpoint)
    if settings.train.freeze_encoder or settings.model is None:
        raise InputError(
            "train.freeze_encoder=true and model=null need weights to start from: set checkpoint."
        )
    torch.manual_seed(seed_of(settings.seed, "weights").integer())
    return Detector(settings.model)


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


def _split(dataset: Dataset, settings: Train) -> tuple[list[FrameKey], Dataset, list[FrameKey]]:
    """The training frames, and the data set and frames to validate on."""
    source, wanted = settings.dataset.replace(ego="first", split=None), settings.validation
    keys = dataset.keys[: settings.frames]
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
        return keys, dataset, spread_frames(keys, wanted.frames)
    return keys, held_out, spread_frames(held_out.keys, wanted.frames)
