"""Combines a model, frames and keywords into the call of a command."""

import os
from collections.abc import Mapping
from typing import Any

from airfusion_perception.api.frames import as_frames
from airfusion_perception.api.model import Model, load_model
from airfusion_perception.common.errors import InputError
from airfusion_perception.model.network import Network
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.keywords import dotted, python_call, refuse
from airfusion_perception.runs.resources import Opened


def make_call(
    command: str, model: Any, frames: Any, keywords: dict[str, Any]
) -> tuple[Invocation, Opened]:
    """The keywords override the settings that the model and the frames were opened with.

    `model` and `frames` are also the names of settings. As keywords, their types tell them apart.
    """
    keywords = dict(keywords)
    if model is None and _is_a_model(command, keywords):
        model = keywords.pop("model", None)
    if frames is None and not _is_count(keywords.get("frames")):
        frames = keywords.pop("frames")
    given = dotted(keywords)
    earlier: dict[str, Any] = {}
    if model is not None:
        refuse(given, ["checkpoint"], "names other weights than the model that is given.")
        if isinstance(model, str | os.PathLike | Network):
            model = load_model(model, backend=given.get("backend", "builtin"))
        if not isinstance(model, Model):
            raise InputError(
                "The first argument is a model from load_model or an instance of af.Network, and "
                f"not {type(model).__name__}."
            )
        earlier |= model._settings
    if frames is not None:
        refuse(given, ["dataset"], "names other frames than those that are given.")
        frames = as_frames(frames)
        earlier |= frames._settings
    opened = Opened(model and model._checkpoint, frames and frames._selection)
    return python_call(command, earlier | given), opened


def _is_a_model(command: str, keywords: dict[str, Any]) -> bool:
    """Whether the keyword `model` stands for the first argument, and not for the setting."""
    if isinstance(keywords.get("model"), Model | Network):
        return True
    return command != "train" and not (
        "checkpoint" in keywords and isinstance(keywords.get("model"), type | Mapping | str)
    )


def _is_count(frames: Any) -> bool:
    if isinstance(frames, str):
        return frames == "all"
    return frames is None or isinstance(dotted({"n": frames}).get("n"), int | float)
