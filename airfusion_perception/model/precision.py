"""Isolation from the precision that a calling program has set up for its own tensors."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def default_precision() -> Iterator[None]:
    """Within this block the default dtype is float32 and autocast is off."""
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        torch.set_default_dtype(dtype)
