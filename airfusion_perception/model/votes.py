"""The RPN of a sparse model, in which each voxel that the ego has votes for a box."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F

from airfusion_perception.geometry.grid import Grid
from airfusion_perception.model.heads import DenseHead
from airfusion_perception.model.receivers import Rows
from airfusion_perception.model.sparse import Sites, SparseBackbone

_NO_VEHICLE = -30.0  # the logit of an empty cell


def propose_sparsely(
    backbone: SparseBackbone, head: DenseHead, frames: Sequence[Rows], grid: Grid
) -> torch.Tensor:
    """Each frame's rows -> [B, cells, 1 + code]. Rows of the same cell are added first."""
    rows = torch.cat([rows for _, rows in frames])
    numbers = np.concatenate([i * grid.cells + cell for i, (cell, _) in enumerate(frames)])
    number, site = (
        torch.as_tensor(array, device=rows.device)
        for array in np.unique(numbers, return_inverse=True)
    )
    sites = Sites((len(frames), grid.height, grid.width), number)
    features = backbone(rows.new_zeros(len(number), rows.shape[1]).index_add_(0, site, rows), sites)
    votes = head.on_rows(F.pad(features, (0, 0, 0, sites.size - len(number))))[: len(number)]
    proposals = votes.new_zeros(len(frames) * grid.cells, votes.shape[1])
    proposals[:, 0] = _NO_VEHICLE
    return proposals.index_copy_(0, number, votes).view(len(frames), grid.cells, -1)
