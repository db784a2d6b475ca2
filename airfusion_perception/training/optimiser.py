"""Muon for the hidden weight matrices and AdamW for the rest, with a state of plain tensors."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from airfusion_perception.model.detector import Detector
from airfusion_perception.training.settings import TrainSettings

_MAX_GRADIENT_NORM = 10.0
_NARROWEST_FOR_MUON = 16  # narrower matrices read points or write outputs


def _as_matrix(tensor: torch.Tensor) -> torch.Tensor:
    """A view of a channels-last kernel, or of a matrix, with a row for each of its first axis."""
    return tensor.movedim(1, -1).view(len(tensor), -1)


class _WithoutBf16(TorchFunctionMode):
    """torch's Muon always iterates in bf16. A CPU that lacks it then takes ten times as long."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        function = torch.Tensor.clone if function is torch.Tensor.bfloat16 else function
        return function(*args, **kwargs or {})


class Optimiser:
    def __init__(self, model: Detector, settings: TrainSettings) -> None:
        self._settings = settings
        self._precision = nullcontext() if model.bf16 else _WithoutBf16()
        self._trained = [p for p in model.parameters() if p.requires_grad]
        hidden = [p.ndim > 1 and min(p.shape[:2]) >= _NARROWEST_FOR_MUON for p in self._trained]
        # torch's Muon takes only matrices, so it gets views that share the kernels' memory.
        self._views = [
            (p, _as_matrix(p.detach())) for p, h in zip(self._trained, hidden, strict=True) if h
        ]
        others = [p for p, h in zip(self._trained, hidden, strict=True) if not h]
        self._parts: dict[str, torch.optim.Optimizer] = {
            "adamw": torch.optim.AdamW(others, weight_decay=0.0, betas=(0.9, 0.99))
        }
        if self._views:
            self._parts["muon"] = torch.optim.Muon(
                [view for _, view in self._views],
                weight_decay=settings.weight_decay,
                adjust_lr_fn="match_rms_adamw",
            )

    def learning_rate(self, step: int) -> float:
        """A short warm-up, then a straight line down to zero."""
        steps = self._settings.steps
        return self._settings.learning_rate * min((step + 1) / (1 + 0.02 * steps), 1 - step / steps)

    def clip(self) -> torch.Tensor:
        """Limit the gradient's norm, and return what it was."""
        return nn.utils.clip_grad_norm_(self._trained, _MAX_GRADIENT_NORM)

    def step(self, step: int) -> None:
        for parameter, view in self._views:
            if parameter.grad is not None:
                view.grad = parameter.grad.movedim(1, -1).reshape(view.shape)
        for part in self._parts.values():
            part.param_groups[0]["lr"] = self.learning_rate(step)
            with self._precision:
                part.step()
        for parameter in self._trained:
            parameter.grad = None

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
