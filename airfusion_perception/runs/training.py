"""Sets up a training run from its settings: the model, the data, the validation and the folder."""

import logging
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.ranks import Ranks, join_ranks
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.checks.survey import survey
from airfusion_perception.data.dataset import Dataset, HelperErrors
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.checkpoint import load_weights, read_checkpoint
from airfusion_perception.model.config import SLOTS, ModelConfig, PluginConfig
from airfusion_perception.model.precision import default_precision
from airfusion_perception.runs.composing import groups_of
from airfusion_perception.runs.config import Invocation, split_override
from airfusion_perception.runs.models import Placed, build_model, find_checkpoint, open_checkpoint
from airfusion_perception.runs.radio_checks import check_radios
from airfusion_perception.runs.resources import NOTHING_OPENED, Opened, dataset_root
from airfusion_perception.runs.run_folder import run_folder
from airfusion_perception.runs.schema import Train
from airfusion_perception.training.loop import BEST, LAST, STATE, Trainer
from airfusion_perception.training.samples import Batches
from airfusion_perception.training.settings import FINE_TUNING
from airfusion_perception.training.validation import validation_ap

log = logging.getLogger(__name__)
_CACHED_LABELS = 50_000  # all of OPV2V's, so that each file is parsed once
# The `train.` settings that shape the built-in detector's crops and losses
_BUILT_IN_ONLY = (
    "crop_m",
    "background_share",
    "far_crop_share",
    "targets",
    "score_weight",
    "iou_exponent",
    "balanced_scores",
)


@dataclass(frozen=True)
class TrainingResult:
    folder: Path
    ranks: Ranks
    model: CooperativeModel  # with the last weights
    best_ap: float | None


@default_precision()
def run_training(call: Invocation, opened: Opened = NOTHING_OPENED) -> TrainingResult:
    """Train, or resume. Everything that can be refused is checked before a folder is made."""
    settings = _without_default_model(call, call.settings(Train))
    placed = _first_model(settings, opened)
    model, radio = placed.model, settings.point().radio
    settings, points = _adapted(settings, model), _validation_points(settings)
    warnings = check_radios(call, model, [points[0].radio]) + _model_warnings(call, settings, model)
    with (
        join_ranks(model.device) as ranks,
        run_folder(
            call, settings, (BEST, LAST, STATE, "tensorboard"), ranks, placed, opened
        ) as out,
    ):
        if ranks.leads:
            print(_announcement(call, settings, model), file=sys.stderr)
            for warning in warnings:
                log.warning(warning)
        dataset, keys = opened.frames(settings.dataset)
        dataset.labels.reserve(_CACHED_LABELS)
        dataset.require_labels()
        if ranks.leads:
            for warning in (*survey(dataset, keys, model.config.grid), *_split_warnings(dataset)):
                log.warning(warning)
        keys = list(keys[: settings.frames])
        held_out, held_out_keys = _held_out(dataset, keys, settings)
        plan = settings.train.for_run(bool(settings.dataset.simulation), model.device.type != "cpu")
        batches = Batches(dataset, keys, model.sample_format(), radio, plan, settings.seed, ranks)

        def validate(trained: CooperativeModel) -> tuple[float | None, float]:
            evaluator = Evaluator(trained, held_out, merge_clouds=plan.merge_clouds)
            choose = plan.choose_threshold and not settings.score_threshold
            return validation_ap(evaluator, held_out_keys, points, choose)

        best = Trainer(model, batches, validate, out).run()
        ranks.gather(None)  # every rank may load what the leader saves
    return TrainingResult(out, ranks, model, best)


def _without_default_model(call: Invocation, settings: Train) -> Train:
    """A checkpoint brings its own config. Of `model`, only what the user has named remains."""
    if not settings.checkpoint:
        return settings
    chosen = dict(map(split_override, call.overrides)).get("model")
    if chosen not in (None, "null") and "_target_" not in settings.named():
        raise InputError("A checkpoint brings its own model config, so leave `model` out.")
    named = settings.named().items()
    given = {
        name: value for name, value in named if name == "_target_" or call.sets(f"model.{name}")
    }
    return settings.replace(model=given or None)


def _first_model(settings: Train, opened: Opened) -> Placed:
    if settings.checkpoint:
        if settings.train.warm_start:
            raise InputError(
                "checkpoint and train.warm_start both name weights to start from. Set one to null."
            )
        source = opened.checkpoint(settings)
        frames = None if settings.train.trains_encoder else partial(opened.frames, settings.dataset)
        placed = source.for_training(settings, frames)
        # A new instance has other random weights, and still has to resume the same run.
        return replace(placed, sha256=None) if source.in_memory else placed
    if (settings.train.freeze_encoder and not settings.train.warm_start) or settings.model is None:
        raise InputError(
            "train.freeze_encoder=true and model=null need weights to start from: set checkpoint."
        )
    config = _plugin_config(settings.model) if isinstance(settings.model, dict) else settings.model
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed_of(settings.seed, "weights").integer())
        model = build_model(config)
    if name := settings.train.warm_start:
        warm_start(model, name)
    return Placed.of(model, settings, None)


def _plugin_config(values: dict[str, Any]) -> PluginConfig:
    arguments = {name: value for name, value in values.items() if name != "_target_"}
    return PluginConfig.parse({"network": values["_target_"], "arguments": arguments}, "model.")


def warm_start(model: CooperativeModel, checkpoint: str) -> None:
    """Give `model` the weights of a checkpoint, except those of the parts that it replaces.

    Its other layers stay as they are.
    """
    path = find_checkpoint(checkpoint)
    if path.is_dir():
        trained, classes = open_checkpoint(checkpoint).state_dict(), {}
    else:
        stored = read_checkpoint(path)
        trained, classes = stored.weights, stored.config.classes()
    replaced = {slot for slot in SLOTS if (slot in model.config.classes()) != (slot in classes)}
    kept = {name: t for name, t in trained.items() if name.partition(".")[0] not in replaced}
    load_weights(model, model.state_dict() | kept, path)


def _adapted(settings: Train, model: CooperativeModel) -> Train:
    """The settings with the defaults that this kind of model needs."""
    train, config = settings.train, model.config
    given = train.model_dump(exclude_unset=True)
    if isinstance(config, PluginConfig):
        model.config = config.replace(pooling=settings.link.pooling or config.pooling)
        train = train.replace(**{"crops_per_frame": 1} | given | {"crop_m": None})
    elif settings.checkpoint and getattr(config, "encoder", None) == ModelConfig.OPENCOOD:
        train = train.replace(**FINE_TUNING | given)
    if train.only_second_stage and not model.second_stage:
        raise InputError("train.only_second_stage needs a model that has one, such as model=hardy.")
    if not model.second_stage:
        train = train.replace(second_stage_share=0)
    return settings.replace(train=train)


def _model_warnings(call: Invocation, settings: Train, model: CooperativeModel) -> list[str]:
    """Parts that this run would leave untrained, and settings that the model ignores."""
    found, phases = [], settings.train.phases()
    second = [phase.settings.only_second_stage for phase in phases]
    if model.second_stage and model.second_stage.untrained and not any(second):
        found.append(
            "This run leaves the model's second stage untrained. Set train.second_stage_share=0.15 "
            "to train it, or second_stage=false to leave it out."
        )
    if all(second) and not (settings.checkpoint or settings.train.warm_start):
        found.append(
            "This run trains only the second stage, and leaves the encoder, the backbone and the "
            "head at their random weights. Start from a checkpoint, or train them first."
        )
    if getattr(model.config, "sparse", False) and not model.scores_voxels:
        found.append(
            "This encoder gives no scores, so helpers send every voxel and no deadline applies. "
            "Set gives_scores in its class to keep the selection."
        )
    ignored = ["second_stage_share"] * (not model.second_stage)
    ignored += _BUILT_IN_ONLY * isinstance(model.config, PluginConfig)
    given = dict(map(split_override, call.overrides))
    return found + [
        f"train.{name}={given[f'train.{name}']} has no effect with this model."
        for name in ignored
        if given.get(f"train.{name}", "null") != "null"
    ]


def _split_warnings(dataset: Dataset) -> list[str]:
    """Warn of training on the test split, which is the default if the root is above the splits."""
    root = Path(dataset.settings.root or "")
    if dataset.settings.split or not dataset.settings.root:
        return []
    if any(
        scenario.folder.is_relative_to(root / "test") for scenario in dataset.scenarios.values()
    ):
        return [f"This run trains on the test split of {root}. Set dataset.split=train."]
    return []


def _announcement(call: Invocation, settings: Train, model: CooperativeModel) -> str:
    """Says which network is trained."""
    words = dict(map(split_override, call.overrides))
    size = f"{sum(parameter.numel() for parameter in model.parameters()):,} parameters"
    if settings.checkpoint:
        return f"Training {settings.checkpoint} ({size}) from its present weights."
    if name := words.get("model"):
        return f"Training model={name} ({size}) from random weights."
    if name := words.get("experiment"):
        return f"Training the model of experiment={name} ({size})."
    return (
        f"Training model={groups_of('train')['model']} ({size}) from random weights. This is not "
        "the default model's network. To train that one, add experiment=train_default."
    )


def _validation_points(settings: Train) -> list[OperatingPoint]:
    """Validation runs at `power_dbm`, and with a channel also in the middle of the power range."""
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
