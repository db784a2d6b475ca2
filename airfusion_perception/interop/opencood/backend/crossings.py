"""Where a model's maps cross the link, and the hooks that read and replace them there.

A crossing is written as a module's name, for that module's output, or as `name:input` for its first
argument. The tensor there is [K, C, H, W], with the ego's map first.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from airfusion_perception.common.errors import InputError, nearest

_COMPRESSOR = "naive_compressor.encoder"


def _attentive_stages(backbone: str) -> list[tuple[str, ...]]:
    return [
        (f"{backbone}.compression_modules.{i}.encoder.-1", f"{backbone}.fuse_modules.{i}:input")
        for i in range(5)
    ]


# For each model, the maps that a helper sends. Each has alternatives, of which the first that the
# model has is used: a compressor's output, if there is a compressor.
_KNOWN: dict[str, list[tuple[str, ...]]] = {
    "point_pillar_fcooper": [(_COMPRESSOR, "fusion_net:input")],
    "point_pillar_v2vnet": [(_COMPRESSOR, "fusion_net:input")],
    "point_pillar_intermediate_V2VAM": [(_COMPRESSOR, "fusion_net:input")],
    "point_pillar_transformer": [(_COMPRESSOR, "shrink_conv")],
    "point_pillar_cobevt": [(_COMPRESSOR, "shrink_conv")],
    # In these two, the ego computes the later stages from the first, which it has received.
    "point_pillar_coalign": [(_COMPRESSOR, "backbone.resnet.layer0")],
    "point_pillar_where2comm": [
        ("fusion_net.fuse_modules.0:input", "fusion_net.fuse_modules:input")
    ],
    "point_pillar_intermediate": _attentive_stages("backbone"),
    "second_intermediate": _attentive_stages("backbone_2d"),
    "voxel_net_intermediate": [("compression_layer.encoder.-1", "fusion_net:input")],
    "pixor_intermediate": [(f"backbone.fusion_net{stage}:input",) for stage in (3, 4, 5)],
}
# These models mask the cells that they do not want to send, so no threshold is applied to them.
SELECTING_MODELS = ("point_pillar_where2comm",)


def find_crossings(network: nn.Module, architecture: str, named: Sequence[str]) -> tuple[str, ...]:
    """The crossings that the user has `named`, or else the known ones. Empty if there are none."""
    for name in named:
        if _module(network, name) is None:
            modules = [known for known, _ in network.named_modules() if known]
            raise InputError(
                f"link_at={name} is no module of '{architecture}'. Give a module's name for its "
                f"output, or name:input for its input. {nearest(name, modules)[:400]}"
            )
    present = (
        next((name for name in alternatives if _module(network, name) is not None), None)
        for alternatives in _KNOWN.get(architecture, [])
    )
    return tuple(dict.fromkeys(named or filter(None, present)))


@contextmanager
def at_crossings(
    network: nn.Module,
    crossings: Sequence[str],
    agents: int,
    visit: Callable[[torch.Tensor], object],
) -> Iterator[None]:
    """Call `visit` with the helpers' maps [agents - 1, C, H, W] whenever they pass a crossing.

    `visit` gets a view. What it writes there reaches every layer that reads the same tensor later,
    such as Where2comm's deeper stages.
    """

    def hook(name: str, _: nn.Module, inputs: tuple[Any, ...], *output: Any) -> None:
        maps = next(iter(output or inputs), None)
        if not (isinstance(maps, torch.Tensor) and maps.ndim == 4 and len(maps) == agents):
            found = list(maps.shape) if isinstance(maps, torch.Tensor) else type(maps).__name__
            raise InputError(
                f"link_at={name} has to carry one map for each of the {agents} agents, "
                f"[{agents}, C, H, W], but it carries {found}. Name a module before the fusion."
            )
        unvisited.discard(name)
        visit(maps[1:])

    unvisited = set(crossings)
    with ExitStack() as hooks:
        for name in crossings:
            module = _module(network, name)
            assert module is not None
            before = name.endswith(":input")
            register = module.register_forward_pre_hook if before else module.register_forward_hook
            hooks.enter_context(register(partial(hook, name)))
        yield
    if unvisited:
        raise InputError(f"link_at={min(unvisited)} is a module that the model never calls.")


def _module(network: nn.Module, crossing: str) -> nn.Module | None:
    """The module of a crossing, if the network has it. The name `-1` stands for a last child."""
    module = network
    for part in crossing.removesuffix(":input").split("."):
        children = dict(module.named_children())
        name = list(children)[-1] if part == "-1" and children else part
        if name not in children:
            return None
        module = children[name]
    return module
