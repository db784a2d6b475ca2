"""The forward pass of a training step: the encoder, the link, and the ego's losses."""

from torch import nn

from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.model.labels import Losses
from airfusion_perception.training.link import through_link
from airfusion_perception.training.planning import Planner, plan_here
from airfusion_perception.training.samples import Batch
from airfusion_perception.training.settings import TrainSettings


class Objective(nn.Module):
    """A step's whole forward pass in one module, as `DistributedDataParallel` needs."""

    def __init__(
        self, model: CooperativeModel, settings: TrainSettings, planner: Planner = plan_here
    ) -> None:
        super().__init__()
        self.model, self._planner = model, planner if settings.plan_ahead else None
        self._options = settings.loss_options

    def forward(self, batch: Batch) -> Losses:
        model, samples = self.model, batch.samples
        encoded = model.encode_frames(batch.pillars, [sample.pillars for sample in samples])
        received = through_link(model, samples, encoded.voxels, self._planner)
        return model.losses(encoded, received, samples, self._options)
