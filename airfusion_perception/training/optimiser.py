"""Muon for the hidden weight matrices and AdamW for the rest, with a state of plain tensors."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from airfusion_perception.common.errors import InputError
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.training.settings import TrainSettings

_MAX_GRADIENT_NORM = 10.0
_NARROWEST_FOR_MUON = 16  # narrower matrices are input or output layers


def _as_matrix(tensor: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """`tensor` with a row for each entry of its first axis, in the memory order of `like`."""
    return (tensor if like.is_contiguous() else tensor.movedim(1, -1)).reshape(len(tensor), -1)


def _suits_muon(parameter: torch.Tensor) -> bool:
    if parameter.ndim < 2 or min(parameter.shape[:2]) < _NARROWEST_FOR_MUON:
        return False
    return parameter.is_contiguous() or parameter.movedim(1, -1).is_contiguous()


class _WithoutBf16(TorchFunctionMode):
    """torch's Muon always iterates in bf16. A CPU that lacks it then takes ten times as long."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        function = torch.Tensor.clone if function is torch.Tensor.bfloat16 else function
        return function(*args, **kwargs or {})


class Optimiser:
    """Updates the parameters that require a gradient, with one schedule over `steps`."""

    def __init__(self, model: CooperativeModel, settings: TrainSettings, steps: range) -> None:
        self._peak_rate, self._steps = settings.learning_rate, steps
        self._precision = nullcontext() if model.bf16 else _WithoutBf16()
        self._untouched = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self._trained = list(self._untouched.values())
        if not self._trained:
            raise InputError("The network has no parameter that requires a gradient.")
        hidden = list(map(_suits_muon, self._trained))
        # torch's Muon takes only matrices, so it gets views that share the kernels' memory.
        self._views = [
            (p, _as_matrix(p.detach(), p)) for p, h in zip(self._trained, hidden, strict=True) if h
        ]
        others = [p for p, h in zip(self._trained, hidden, strict=True) if not h]
        self._parts: dict[str, torch.optim.Optimizer] = {}
        if others:
            self._parts["adamw"] = torch.optim.AdamW(others, weight_decay=0.0, betas=(0.9, 0.99))
        if self._views:
            self._parts["muon"] = torch.optim.Muon(
                [view for _, view in self._views],
                weight_decay=settings.weight_decay,
                adjust_lr_fn="match_rms_adamw",
            )

    def learning_rate(self, step: int) -> float:
        """A short warm-up, then a straight line down to zero."""
        step, steps = step - self._steps.start, len(self._steps)
        return self._peak_rate * min((step + 1) / (1 + 0.02 * steps), 1 - step / steps)

    def clip(self) -> torch.Tensor:
        """Clip the gradient's norm, and return the norm before clipping."""
        return nn.utils.clip_grad_norm_(self._trained, _MAX_GRADIENT_NORM)

    def step(self, step: int) -> None:
        for parameter, view in self._views:
            view.grad = None if parameter.grad is None else _as_matrix(parameter.grad, parameter)
        for part in self._parts.values():
            part.param_groups[0]["lr"] = self.learning_rate(step)
            with self._precision:
                part.step()
        self._untouched = {name: p for name, p in self._untouched.items() if p.grad is None}
        for parameter in self._trained:
            parameter.grad = None

    def without_gradient(self) -> list[str]:
        """The names of the parameters that have had no gradient in any step so far."""
        return list(self._untouched)

    def state(self) -> dict[str, torch.Tensor]:
        return {
            f"{name}.{number}.{key}": tensor
            for name, part in self._parts.items()
            for number, entries in part.state_dict()["state"].items()
            for key, tensor in entries.items()
        }

    def restore(self, tensors: dict[str, torch.Tensor]) -> None:
        for name, part in self._parts.items():
            state: dict[int, dict[str, torch.Tensor]] = {}
            for path, tensor in tensors.items():
                owner, number, key = path.split(".")
                if owner == name:
                    state.setdefault(int(number), {})[key] = tensor
            part.load_state_dict(part.state_dict() | {"state": state})
