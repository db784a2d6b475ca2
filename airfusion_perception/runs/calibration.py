"""Measures the feature statistics of a model that was not trained here."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

import safetensors.torch
import torch

from airfusion_perception.common.files import cache_home, write_bytes
from airfusion_perception.common.seeds import Seed
from airfusion_perception.data.dataset import Dataset, DatasetSettings, HelperErrors
from airfusion_perception.data.index import FrameKey, spread_frames
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.simulation import simulator_available
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.simulation.writer import cached_split

UserFrames = Callable[[], tuple[Dataset, Sequence[FrameKey]]]  # opens the frames of the run
_SCENES = SimulationSettings(series="calibration", scenes=4)
log = logging.getLogger(__name__)


@torch.no_grad()
def calibrate(model: CooperativeModel, user_frames: UserFrames | None = None) -> CooperativeModel:
    """Measure on four simulated frames, so that results do not depend on which frames are scored.

    Where the simulator cannot run, four of the user's frames take their place.
    """
    key, model.calibrated = model.eval().calibration_key(), True
    cached = cache_home() / "statistics" / f"{key}.safetensors"
    with suppress(OSError, RuntimeError, safetensors.SafetensorError):
        if key:
            model.statistics.load_state_dict(safetensors.torch.load_file(cached))
            return model
    if user_frames is None or simulator_available():
        dataset = Dataset(cached_split(_SCENES), DatasetSettings())
    else:
        log.warning(
            "The simulator is not available, so the features' statistics are measured on %d "
            "frames of your data set.",
            _SCENES.scenes,
        )
        dataset, key = user_frames()[0], None
    keys = spread_frames(dataset.keys, _SCENES.scenes)
    frames = [dataset.read(each, Seed(), HelperErrors()).frame for each in keys]
    if any(frames):
        model.statistics.calibrate(model.typical_features(filter(None, frames)))
    with suppress(OSError):  # the cache may be read-only
        if key:
            write_bytes(cached, safetensors.torch.save(model.statistics.on_host().state_dict()))
    return model
