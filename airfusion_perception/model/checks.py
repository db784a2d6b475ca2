"""Checks of what users' networks return. Each error names the method and what it should return."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.geometry.detections import Detections


def method_name(module: object, method: str) -> str:
    return f"{type(module).__name__}.{method}"


def check_tensor(value: Any, shape: Sequence[int | str], method: str, what: str) -> torch.Tensor:
    """Require a floating-point tensor of this `shape`, in which a letter allows any length."""
    fits = (
        isinstance(value, torch.Tensor)
        and value.is_floating_point()
        and value.ndim == len(shape)
        and all(isinstance(n, str) or n == got for n, got in zip(shape, value.shape, strict=True))
    )
    if not fits:
        raise InputError(
            f"{method} has to return {what} as a floating-point tensor of shape "
            f"[{', '.join(map(str, shape))}], but it returned {_describe(value)}."
        )
    return value


def require_finite(finite: Any, method: str, what: str) -> None:
    if not finite:
        raise InputError(
            f"{method} has to return finite {what}, but it returned NaN or infinity. If this "
            "began during training, lower train.learning_rate."
        )


def check_loss(loss: Any, method: str) -> torch.Tensor:
    check_tensor(loss, (), method, "the loss, a scalar,")
    if torch.is_grad_enabled() and not loss.requires_grad:
        raise InputError(
            f"{method} has to return a loss with a gradient, but its result does not depend on any "
            "trainable parameter. Compute it from the output, without detach(), item() or NumPy."
        )
    return loss.float()


def check_detections(pairs: Any, frames: int, method: str) -> list[Detections]:
    """The pairs of boxes and scores that `decode` returned, on the host and best first."""
    if not isinstance(pairs, list | tuple) or len(pairs) != frames or not all(map(_is_pair, pairs)):
        raise InputError(
            f"{method} has to return a list of {frames} pair(s) (boxes [n, 7], scores [n]), one "
            f"for each frame, but it returned {_describe(pairs)}."
        )
    for boxes, scores in pairs:
        check_tensor(boxes, ("n", 7), method, "each frame's boxes")
        check_tensor(scores, (len(boxes),), method, "each frame's scores")
    tables = [torch.column_stack([b.double(), s.to(b.device).double()]) for b, s in pairs]
    table = torch.cat(tables).detach().cpu().numpy()
    require_finite(np.isfinite(table).all(), method, "boxes and scores")
    return [
        Detections(rows[:, :7], rows[:, 7]).take(np.argsort(-rows[:, 7], kind="stable"))
        for rows in np.split(table, np.cumsum(list(map(len, tables)))[:-1])
    ]


def _is_pair(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2


def _describe(value: Any) -> str:
    if isinstance(value, torch.Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {list(value.shape)}"
    if isinstance(value, list | tuple):
        first = f", of which the first is {_describe(value[0])}" if value else ""
        return f"a {type(value).__name__} of {len(value)} item(s){first}"
    return "None" if value is None else f"an object of type {type(value).__name__}"
