"""`Network`, the interface through which any PyTorch detector is trained and evaluated."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import nn


class Network(nn.Module, ABC):
    """The base class of a detector whose feature maps cross the channel.

    Every agent runs `encode` on its own point cloud. The link brings the helpers' maps to the ego
    and pools them with the ego's own. The ego then runs `forward`, followed by `loss` in training
    and by `decode` in evaluation.

    A subclass has to write these four methods. The keyword arguments of its `__init__` are its
    settings, which the command line takes as `model.<name>`. A method that returns the wrong type,
    shape or dtype, or values that are not finite, raises a `ValueError` that names it.

    A box is (x, y, z, length, width, height, yaw): its centre and size in metres in the ego's
    LiDAR frame, and its heading in radians.

    Examples:
        This network counts the points in squares of 8 m, and learns how many cars a frame has:

        >>> import torch
        >>> import airfusion_perception as af
        >>> class Counter(af.Network):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.linear = torch.nn.Linear(36 * 10, 1)
        ...     def encode(self, clouds):
        ...         cells = [((c[:, 1] + 40) // 8 * 36 + (c[:, 0] + 144) // 8) for c in clouds]
        ...         counts = [cell.long().clamp(max=359).bincount(minlength=360) for cell in cells]
        ...         return torch.stack(counts).view(-1, 1, 10, 36).log1p()
        ...     def forward(self, fused):
        ...         return self.linear(fused.flatten(1))[:, 0]
        ...     def loss(self, output, boxes):
        ...         return (output - output.new_tensor([len(b) for b in boxes])).abs().mean()
        ...     def decode(self, output):
        ...         return [(output.new_zeros(0, 7), output.new_zeros(0)) for _ in output]
        >>> af.perceive(Counter(), af.open_dataset("demo")[0]).voxels_sent > 0
        True
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        network = super().__new__(cls)
        network.__dict__["_init_arguments"] = args, kwargs
        return network

    @abstractmethod
    def encode(self, clouds: Sequence[torch.Tensor]) -> torch.Tensor:
        """Turn each agent's points into its feature map.

        An agent's map must depend on its own cloud alone, because that is all the agent has.

        Args:
            clouds: K float32 tensors [P, 4] with x, y, z and the intensity from 0 to 1, the ego's
                first. All are in the ego's frame and cut to `grid.range_m`. P may be 0.

        Returns:
            Floating-point maps [K, C, H, W]. A cell whose C features are all zero is not sent.
        """

    @abstractmethod
    def forward(self, fused: torch.Tensor) -> Any:
        """Run the ego's part of the network on the fused maps [B, C, H, W] of B frames.

        The result is passed to `loss` or `decode`, and may be of any type.
        """

    @abstractmethod
    def loss(self, output: Any, boxes: Sequence[torch.Tensor]) -> torch.Tensor:
        """The scalar loss of `forward`'s output, for B float32 tensors [n, 7] of true boxes."""

    @abstractmethod
    def decode(self, output: Any) -> Sequence[tuple[torch.Tensor, torch.Tensor]]:
        """The detections in `forward`'s output: B pairs of boxes [n, 7] and scores [n].

        Scores run from 0 to 1. The boxes are evaluated as they are, so apply your own threshold and
        non-maximum suppression.
        """

    def score(self, maps: torch.Tensor) -> torch.Tensor:
        """Optional: how useful each cell of `encode`'s maps is to the ego, [K, H, W] from 0 to 1.

        With this method, helpers send only the cells that reach `link.threshold`, and the best
        first under a deadline. It runs without gradients.
        """
        raise NotImplementedError


def has_scores(network: Network) -> bool:
    """Whether the network's class defines the optional method `score`."""
    return type(network).score is not Network.score


def init_arguments(network: Network) -> dict[str, Any]:
    """The arguments that the network was constructed with, by name and with the defaults."""
    if type(network).__init__ is nn.Module.__init__:
        return {}
    args, kwargs = network.__dict__["_init_arguments"]
    signature = inspect.signature(network.__init__)  # type: ignore[misc]
    bound = signature.bind_partial(*args, **kwargs)
    bound.apply_defaults()
    arguments: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            arguments |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
            arguments[name] = value
    return arguments
