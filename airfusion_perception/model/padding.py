"""Padding for tensors with a row for each point or voxel, whose length changes every frame."""

import torch
from torch import nn


def padded_length(rows: int, least_step: int) -> int:
    """`rows`, rounded up to one of eight lengths in each octave.

    In bf16 a CPU compiles and keeps a kernel for each new shape, which takes time and fragments
    the heap.
    """
    return rows + -rows % max(1 << max(rows.bit_length() - 4, 0), least_step)


class RowLinear(nn.Linear):
    """A linear layer that pads its rows where a CPU runs it in bf16."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if not (input.is_cpu and torch.is_autocast_enabled("cpu")):
            return super().forward(input)
        padding = input.new_zeros(padded_length(len(input), 256) - len(input), input.shape[1])
        return super().forward(torch.cat([input, padding]))[: len(input)]
