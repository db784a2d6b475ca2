"""The built-in detector's `Network` methods, for use on dense maps in a program of your own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from airfusion_perception.data.pillars import Pillars, voxelise
from airfusion_perception.features.received import ReceivedFeatures
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.model.labels import LossOptions
from airfusion_perception.model.maps import Maps
from airfusion_perception.model.network import Network

if TYPE_CHECKING:
    from airfusion_perception.model.detector import Detector


class DenseForm(Network):
    """Expresses `encode`, `loss` and `decode` through the detector's sparse parts.

    Dense maps carry no SNRs and no points. The receiver therefore treats all features as the
    ego's own, and the second stage does not run.
    """

    @property
    def _detector(self) -> "Detector":
        return cast("Detector", self)

    def encode(self, clouds: Sequence[torch.Tensor], sensors: Any = None) -> torch.Tensor:
        """`sensors` [K, 3] are the LiDARs' positions. By default all are at the origin."""
        model, config = self._detector, self._detector.config
        arrays = (cloud.detach().float().cpu().numpy() for cloud in clouds)
        parts = [voxelise(array, config.grid, config.max_points) for array in arrays]
        cell, count, points = map(np.concatenate, zip(*parts, strict=True))
        agent = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        origins = np.zeros((len(parts), 3)) if sensors is None else np.asarray(sensors, float)
        voxels = model.voxels(Pillars(config.grid, origins, agent, cell, count, points))
        grid = model.voxel_grid(config.grid)
        return Maps(
            grid, len(parts), voxels.values, voxels.agent * grid.cells + voxels.cell
        ).dense()

    def as_sparse(self, fused: Maps | torch.Tensor) -> Maps:
        """The receiver's maps for dense pooled features. `Maps` are passed through."""
        if isinstance(fused, Maps):
            return fused
        model, frames = self._detector, []
        for features in fused.unflatten(1, (model.config.grid.slices, -1)).movedim(2, -1):
            rows = features.flatten(0, 2)
            (index,) = rows.any(dim=1).nonzero(as_tuple=True)
            cell = index.cpu().numpy()
            frames.append(
                model.receive(ReceivedFeatures.alone(Voxels(1, 0 * cell, cell, rows[index])))
            )
        return Maps.from_rows(frames, model.config.grid)

    def loss(self, output: Any, boxes: Sequence[torch.Tensor]) -> torch.Tensor:
        head, grid = self._detector.head, output.grid
        make, every = head.target_maker(), np.arange(grid.cells)
        targets = [make(each.double().cpu().numpy(), every, grid, grid) for each in boxes]
        return torch.stack(list(head.batch_losses(output, targets, LossOptions()).values())).sum()

    def decode(self, output: Any) -> Sequence[tuple[torch.Tensor, torch.Tensor]]:
        model = self._detector
        found = map(model.suppress, model.head.find_boxes(output, model.config.score_threshold))
        like = model.statistics.ranges
        return [(like.new_tensor(each.boxes), like.new_tensor(each.scores)) for each in found]
