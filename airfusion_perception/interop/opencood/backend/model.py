"""A checkpoint folder as a model that OpenCOOD's own code runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn, Self

import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.frames import Frame
from airfusion_perception.data.pillars import Pillars
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.geometry.grid import Range
from airfusion_perception.interop.opencood.backend import package
from airfusion_perception.interop.opencood.backend.crossings import find_crossings
from airfusion_perception.interop.opencood.backend.frame import FrameRun
from airfusion_perception.interop.opencood.backend.processing import Batch, Processing
from airfusion_perception.interop.opencood.backend.settings import BackendConfig
from airfusion_perception.interop.opencood.checkpoint import read_weights, weights_file
from airfusion_perception.interop.opencood.folder import (
    fusion_stage,
    reading_config,
)
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.schemes.perfect import Perfect

CANNOT_TRAIN = (
    "backend=opencood only evaluates. To train one of OpenCOOD's models through the link, put "
    "af.DigitalLink into it and use OpenCOOD's trainer."
)
_NEEDS_CUDA = ("voxel_net_intermediate",)  # its forward pass has no branch for the CPU


class BackendModel(CooperativeModel):
    """One of OpenCOOD's networks. The link lies inside its forward pass, at `crossings`.

    Attributes:
        unused_weights: The names of the checkpoint's weights that the network has no place for.
    """

    config: BackendConfig
    scores_voxels = True

    def __init__(self, folder: Path) -> None:
        """Build the network of a checkpoint folder, and load its weights."""
        if package.package_folder().is_relative_to(folder.resolve()):
            raise InputError(
                f"The opencood package that Python finds is in the checkpoint folder {folder}, "
                "whose files are never run. Install OpenCOOD elsewhere."
            )
        with reading_config(folder / "config.yaml") as content:
            fusion_stage(content)  # an unsupported fusion is named before any import can fail
            settings = package.complete_config(content)
            super().__init__(BackendConfig.of(settings))
            self.network, self._settings = package.build_network(settings), settings
        path = weights_file(folder)
        self.unused_weights = package.load_state(self.network, read_weights(path), path)
        self.link_at(())

    @property
    def module(self) -> Any:
        return self.network

    def link_at(self, modules: Sequence[str]) -> None:
        """Put the link at these modules, or with none, where this model is known to have it."""
        if modules and self.config.fusion != "intermediate":
            raise InputError(
                f"link_at is for models that exchange feature maps. This one was trained for "
                f"{self.config.fusion} fusion, so use scheme={self.config.fusion}."
            )
        self.crossings = find_crossings(self.network, self.config.architecture, modules)

    def change_range(self, range_m: Range) -> None:
        """Build the network again for another region around the ego, with the same weights."""
        weights = self.network.state_dict()
        self._settings = package.complete_config(_with_range(self._settings, range_m))
        self.network = package.build_network(self._settings)
        with package.running_opencood("take its weights to this grid.range_m"):
            self.network.load_state_dict(weights)

    def for_inference(self) -> Self:
        if self.config.architecture in _NEEDS_CUDA and self.device.type != "cuda":
            raise InputError(f"OpenCOOD's code for '{self.config.architecture}' needs a CUDA GPU.")
        self.processing = Processing(self._settings, self.config.score_threshold, self.device)
        return super().for_inference()

    def refusal(self, scheme: Scheme) -> str | None:
        """Why this model cannot run under `scheme`, or None if it can."""
        name, fusion = self.config.architecture, self.config.fusion
        if scheme.sends != "features" or isinstance(scheme, Perfect):
            return None
        if fusion != "intermediate":
            return (
                f"'{name}' was trained for {fusion} fusion, so with backend=opencood it sends no "
                f"features. Use scheme={fusion}, perfect or ego_only."
            )
        if scheme.family == "over the air" and name == "point_pillar_fcooper":
            return (
                "backend=opencood needs each agent's map separately, and the air delivers only "
                "their sum. Use scheme=digital_sparse, or leave backend out to fuse F-Cooper over "
                "the air."
            )
        if scheme.family == "over the air":
            return (
                f"'{name}' fuses by attention, message passing or another function of each agent's "
                "separate map, and the air delivers only their sum. Use scheme=digital_sparse, "
                "perfect or ego_only."
            )
        if not self.crossings:
            modules = ", ".join(name for name, _ in self.network.named_children())
            return (
                f"It is not known where the maps of '{name}' leave a helper. Name the module whose "
                f"output is sent with link_at=<module>. The model has: {modules}."
            )
        if scheme.needs_occupancy:
            return "link.waiver=dataset does not work with backend=opencood. Use frame or none."
        return None

    def perceiver(self, frame: Frame, pillars: Pillars, range_m: Range) -> FrameRun:
        """Prepare a frame for any number of operating points. Boxes count within `range_m`."""
        return FrameRun(self, frame, pillars, range_m)

    def forward(self, batch: Batch) -> Batch:
        """The network's output, with its tensors in single precision."""
        task = f"run '{self.config.architecture}'"
        with package.running_opencood(task, on_cpu=self.device.type == "cpu"), self.autocast():
            output = dict(self.network(batch))
        return {n: v.float() if isinstance(v, torch.Tensor) else v for n, v in output.items()}

    def _cannot_be_split(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(CANNOT_TRAIN)

    encode_frames = find_all = losses = sample_format = prepare_training = _cannot_be_split


def _with_range(section: Any, range_m: Range) -> Any:
    """A copy of a config with `range_m` wherever it gives the LiDAR's range."""
    if not isinstance(section, dict):
        return section
    return {
        name: list(range_m) if name.endswith("lidar_range") else _with_range(value, range_m)
        for name, value in section.items()
    }
