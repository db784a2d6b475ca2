"""A small model, and its training samples."""

import pickle

from airfusion_perception.common.ranks import Ranks
from airfusion_perception.data.dataset import Dataset
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import build_model
from airfusion_perception.runs.schema import Train
from airfusion_perception.training.samples import Batches


def prepare(split, *words):
    small = "dataset=opv2v", f"dataset.root={split}", "grid.range_m=[-32,-16,-3,32,16,1]"
    settings = Invocation("train", (*small, *words)).settings(Train)
    config = settings.model.replace(
        grid=settings.model.grid.replace(range_m=settings.grid.range_m),
        stages=[{"width": 16, "layers": 0, "up_width": 16}],
    )
    data = Dataset(split, settings.dataset)
    model, radio = build_model(config), settings.point().radio
    batches = Batches(data, data.keys, model.sample_format(), radio, settings.train, 0, Ranks())
    # As a loader that is not forked gets it
    return model, pickle.loads(pickle.dumps(batches))
