"""What this project needs to know of a model that OpenCOOD's code runs."""

from collections.abc import Sequence
from typing import Any

from pydantic import Field

from airfusion_perception.data.frames import Agent
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.interop.opencood.backend.crossings import SELECTING_MODELS
from airfusion_perception.interop.opencood.folder import (
    FusionStage,
    fusion_stage,
    projects_first,
    trained_on_dair,
)
from airfusion_perception.model.config import BaseConfig, with_dair_intensity

_PILLAR_M = 0.4  # for a model that has no pillars of its own
_ALL_POINTS = 2**30


class BackendConfig(BaseConfig):
    """Its grid serves `scheme=early` and the pictures. The network has its own preprocessing."""

    architecture: str = Field(description="The name of the model in the package.")
    fusion: FusionStage = Field(description="The fusion that the model was trained for.")
    projects_first: bool = Field(description="Whether helpers encode in the ego's frame.")
    max_agents: int | None = Field(ge=1, description="The most agents that the network takes.")
    selects_cells: bool = Field(description="Whether the network masks what it does not send.")
    dair_intensity: bool = Field(description="Whether it reads intensities as CoAlign does.")

    @classmethod
    def of(cls, settings: dict[str, Any]) -> "BackendConfig":
        """From the content of an OpenCOOD config."""
        model, preprocess = settings["model"], settings["preprocess"]
        limits, size = preprocess["cav_lidar_range"], preprocess["args"].get("voxel_size")
        voxel_m, max_points = _PILLAR_M, _ALL_POINTS
        if size is not None and size[2] >= limits[5] - limits[2]:
            voxel_m, max_points = size[0], preprocess["args"]["max_points_per_voxel"]
        return cls.parse(
            {
                "grid": {"range_m": limits, "voxel_m": voxel_m},
                "max_points": max_points,
                "pooling": "mean",  # it is never applied
                "score_threshold": settings["postprocess"]["target_args"]["score_threshold"],
                "nms_iou": settings["postprocess"]["nms_thresh"],
                "architecture": model["core_method"],
                "fusion": fusion_stage(settings),
                "projects_first": projects_first(settings),
                "max_agents": model["args"].get("max_cav"),
                "selects_cells": model["core_method"] in SELECTING_MODELS,
                "dair_intensity": trained_on_dair(settings),
            }
        )

    def as_trained(self, agents: Sequence[Agent]) -> Sequence[Agent]:
        """The agents with the intensities that the model was trained on."""
        return list(map(with_dair_intensity, agents)) if self.dair_intensity else agents

    def pillars(self, agents: Sequence[Agent], *arguments: Any, **named: Any) -> Pillars:
        return super().pillars(self.as_trained(agents), *arguments, **named)
