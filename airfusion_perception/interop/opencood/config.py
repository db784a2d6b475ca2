"""The PointPillars family's config files, as a `ModelConfig` and new names for the weights.

OpenCOOD, V2X-ViT, V2V4Real, CoAlign and HEAL share one network, and name its parts differently.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airfusion_perception.common.errors import InputError
from airfusion_perception.interop.opencood.folder import (
    Values,
    is_true,
    reading_config,
    trained_on_dair,
)
from airfusion_perception.model.config import ModelConfig

_SINGLE = ("point_pillar", "point_pillar_uncertainty", "point_pillar_disconet_teacher")
_WITH_METHOD = ("point_pillar_baseline", "point_pillar_baseline_multiscale", "heter_model_baseline")
_ATTENTION = "attention, whose weights depend on the features of all agents"
_OTHER_FUSIONS = {  # by a word in the name of the model or of its `fusion_method`
    "v2vnet": "rounds of message passing through a recurrent network",
    "disconet": "weights that a network computes from each pair of agents' features",
    "pyramid": "weights that a softmax over all agents gives at three scales",
    "mash": "learned matching between agents' maps",
    **dict.fromkeys(
        ("att", "intermediate", "opv2v", "coalign", "transformer", "v2xvit", "bevt", "fax"),
        _ATTENTION,
    ),
    **dict.fromkeys(("where2comm", "when2comm", "who2com"), _ATTENTION),
}
_USE_THE_LAYER = (
    "put the AirFusion layer in place of its fusion module: see docs/guides/opencood.md."
)
_USE_THE_BACKEND = "Add backend=opencood to run it in OpenCOOD's own code, over a digital link."
_V2V4REAL_Z_M = [-5, 3]


@dataclass(frozen=True)
class Translation:
    """A config in our terms.

    `prefixes` maps the start of a weight's name to ours. The first that fits counts. None marks
    weights that the original does not use to detect from this LiDAR either.
    """

    config: ModelConfig
    prefixes: dict[str, str | None]

    def rename(self, name: str) -> str | None:
        """Our name of a weight. One that nobody knows keeps its own, and so finds no place."""
        name = name.removeprefix("module.")
        for theirs, ours in self.prefixes.items():
            if name.startswith(theirs):
                return None if ours is None else ours + name.removeprefix(theirs)
        return name


def translate(path: Path) -> Translation:
    """Read the `config.yaml` of a checkpoint folder."""
    with reading_config(path) as content:
        return _translate(content)


class _Layers:
    """The stages and the neck of a model so far, and where their weights come from."""

    def __init__(self) -> None:
        self.stages: list[Values] = []
        self.neck: list[Values] = []
        self.prefixes: dict[str, str | None] = {}

    def add_stage(self, module: str, values: Values, level: int, residual: bool) -> None:
        layers, ours = int(values["layer_nums"][level]), f"backbone.stages.{len(self.stages)}"
        _require("layer_nums", 0 <= layers <= 32)
        if residual:
            parts = {"conv1": "path.0", "bn1": "path.1", "conv2": "path.3", "bn2": "path.4"}
            for block in range(layers):
                for old, new in (parts | {"downsample": "shortcut"}).items():
                    theirs = f"{module}.resnet.layer{level}.{block}.{old}."
                    self.prefixes[theirs] = f"{ours}.{block}.{new}."
        else:  # their stage starts with a padding layer, which ours has no need of
            for place in range(3 * (layers + 1)):
                self.prefixes[f"{module}.blocks.{level}.{place + 1}."] = f"{ours}.{place}."
        self.stages.append(
            {
                "width": values["num_filters"][level],
                "layers": layers - residual,
                "stride": int(values["layer_strides"][level]),
                "residual": residual,
            }
        )

    def add_backbone(self, module: str, values: Values, residual: bool) -> None:
        """Its stages from the first that is still missing, and the upsampling of them all."""
        for level in range(len(self.stages), len(values["layer_nums"])):
            self.add_stage(module, values, level, residual)
        strides = np.cumprod([stage["stride"] for stage in self.stages])
        factors = np.array(values["upsample_strides"], float)
        _require("upsample_strides", np.array_equal(factors, strides / strides[0]))
        for stage, width in zip(self.stages, values["num_upsample_filter"], strict=True):
            stage["up_width"] = width
        self.prefixes[f"{module}.deblocks."] = "backbone.ups."

    def add_shrink_header(self, module: str, values: Values) -> None:
        columns = (map(int, values[name]) for name in ("dim", "kernal_size", "stride", "padding"))
        for i, (width, kernel, stride, padding) in enumerate(zip(*columns, strict=True)):
            _require("shrink_header", 2 * padding + 1 == kernel)
            pair = f"{module}.layers.{i}.double_conv"
            self._add_to_neck(pair, 0, width=width, kernel=kernel, stride=stride)
            self._add_to_neck(pair, 2, width=width)

    def add_compressor(self, module: str, ratio: int) -> None:
        joined = sum(int(stage["up_width"]) for stage in self.stages)
        width = self.neck[-1]["width"] if self.neck else joined
        self._add_to_neck(f"{module}.encoder", 0, width=width // ratio, norm=True)
        for place in (0, 3):
            self._add_to_neck(f"{module}.decoder", place, width=width, norm=True)

    def _add_to_neck(self, module: str, place: int, **layer: Any) -> None:
        for part in range(2 if layer.get("norm") else 1):
            self.prefixes[f"{module}.{place + part}."] = f"backbone.neck.{len(self.neck)}.{part}."
        self.neck.append(layer)

    def add_ends(self, encoder: str, head_suffix: str = "") -> None:
        self.prefixes[f"{encoder}pillar_vfe.pfn_layers.0."] = "encoder."
        for theirs, ours in (("cls", "scores"), ("reg", "boxes"), ("dir", "directions")):
            self.prefixes[f"{theirs}_head{head_suffix}."] = f"head.{ours}."
            self.prefixes[f"{theirs}_head_single."] = None  # an extra loss in training
        self.prefixes["unc_head."] = None  # CoAlign's box variances, for its pose graph


def _translate(content: Values) -> Translation:
    architecture, model = content["model"]["core_method"].lower(), content["model"]["args"]
    _check_family(architecture, model)
    layers, preprocess = _Layers(), content["preprocess"]
    if architecture.startswith("heter"):
        modality = _add_heal_layers(layers, architecture, model)
        encoder = model[modality]["encoder_args"]["pillar_vfe"]
        # The `preprocess` at the top of HEAL's configs holds placeholders.
        modalities = content.get("heter", {}).get("modality_setting", {})
        preprocess = modalities.get(modality, {}).get("preprocess", preprocess)
        fuses_inside = architecture == "heter_model_baseline" and "shrink_header" in model
    else:
        encoder, fuses_inside = model["pillar_vfe"], architecture.endswith("multiscale")
        backbone = model["base_bev_backbone"]
        layers.add_backbone("backbone", backbone, is_true(backbone.get("resnet", fuses_inside)))
        if "shrink_header" in model:
            layers.add_shrink_header("shrink_conv", model["shrink_header"])
        # The models without fusion ignore `compression`.
        if architecture not in _SINGLE and (ratio := int(model.get("compression") or 0)):
            _require("compression", not fuses_inside)
            layers.add_compressor("naive_compressor", ratio)
        layers.add_ends("")

    limits = np.array(preprocess["cav_lidar_range"], float)
    size = np.array(preprocess["args"]["voxel_size"], float)
    switches = [is_true(encoder[n]) for n in ("use_norm", "use_absolute_xyz", "with_distance")]
    _require("pillar_vfe", switches == [True, True, False] and len(encoder["num_filters"]) == 1)
    _require("voxel_size", size[0] == size[1] and np.isclose(size[2], limits[5] - limits[2]))
    postprocess = content["postprocess"]
    _require("order", postprocess["order"] == "hwl")
    config = ModelConfig.parse(
        {
            "grid": {"range_m": limits.tolist(), "voxel_m": float(size[0])},
            "max_points": preprocess["args"]["max_points_per_voxel"],
            "encoder": "opencood",
            "features": encoder["num_filters"][0],
            # A model that never saw fused features stays closest to early fusion with the mean.
            "pooling": "count_mean" if architecture in (*_SINGLE, "heter_model_late") else "max",
            "receiver": "none",
            "map_width": encoder["num_filters"][0],
            "stages": layers.stages,
            "neck": layers.neck,
            "anchors": _anchors(postprocess, model.get("dir_args"), limits[2::3].tolist()),
            "score_threshold": postprocess["target_args"]["score_threshold"],
            "nms_iou": postprocess["nms_thresh"],
            "norm_momentum": 0.01,
            "fuses_inside": fuses_inside,
            "dair_intensity": trained_on_dair(content),
        }
    )
    neck_stride = np.prod([layer.stride for layer in config.neck])
    stride = int(postprocess["anchor_args"].get("feature_stride", 2))
    _require("feature_stride", stride == config.stages[0].stride * neck_stride)
    return Translation(config, layers.prefixes)


def _check_family(architecture: str, model: Values) -> None:
    if architecture in (*_SINGLE, "point_pillar_fcooper", "heter_model_late"):
        return
    if not architecture.startswith(("point_pillar", "heter", "corpbevt")):
        raise InputError(
            f"the architecture '{architecture}' is no PointPillars, so its weights have no place "
            f"here. {_USE_THE_BACKEND} To send its features over the air, {_USE_THE_LAYER}"
        )
    method = str(model.get("fusion_method", architecture)).lower()
    if method == "max" and architecture in _WITH_METHOD:
        return
    how = next((how for word, how in _OTHER_FUSIONS.items() if word in method), None)
    if how is None:
        raise InputError(
            f"the architecture '{architecture}' with the fusion '{method}' is not known here. "
            f"{_USE_THE_BACKEND} If that fusion is a sum, a mean or a maximum, you can also "
            f"{_USE_THE_LAYER}"
        )
    named = "" if method == architecture else f" ('{method}')"
    raise InputError(
        f"the architecture '{architecture}' is built to fuse by {how}{named}. The air can "
        "only deliver a sum, and this fusion needs each agent's features separately. "
        f"{_USE_THE_BACKEND} To fuse over the air, use a checkpoint with early, late or max fusion "
        f"(F-Cooper), or retrain this model and {_USE_THE_LAYER}"
    )


def _add_heal_layers(layers: _Layers, architecture: str, model: Values) -> str:
    """HEAL has a branch for each kind of sensor. Take the first PointPillars, and name it."""
    names = [name for name in model if re.fullmatch(r"m\d+", name)]
    name = min((n for n in names if model[n]["core_method"] == "point_pillar"), default=None)
    if name is None:
        raise InputError(
            f"no branch of '{architecture}' is a PointPillars, so its weights have no place here. "
            f"To send its features over the air, {_USE_THE_LAYER}"
        )
    branch = model[name]
    if architecture == "heter_model_late":
        _require("backbone_args", len(branch["backbone_args"]["layer_nums"]) == 1)
        layers.add_stage(f"backbone_{name}", branch["backbone_args"], 0, residual=True)
        layers.add_backbone(f"layers_{name}", branch["layers_args"], residual=True)
        layers.prefixes[f"layers_{name}.resnet.layer0."] = None  # built, and never run
        layers.add_shrink_header(f"shrink_conv_{name}", branch["shrink_header"])
        layers.add_ends(f"encoder_{name}.", f"_{name}")
    else:
        layers.add_backbone(f"backbone_{name}", branch["backbone_args"], residual=False)
        layers.add_shrink_header(f"shrinker_{name}", branch["shrink_header"])
        if "compressor" in model:
            layers.add_compressor("compressor", int(model["compressor"]["compress_ratio"]))
        if "shrink_header" in model:
            layers.add_shrink_header("shrink_conv", model["shrink_header"])
        layers.add_ends(f"encoder_{name}.")
    modules = "encoder backbone layers shrinker shrink_conv cls_head reg_head dir_head"
    for other in set(names) - {name}:
        layers.prefixes |= {f"{module}_{other}.": None for module in modules.split()}
    return name


def _anchors(postprocess: Values, directions: Values | None, z_range_m: list[float]) -> Values:
    given = postprocess["anchor_args"]
    anchors = {"size_m": [given[side] for side in "lwh"], "yaws_deg": given["r"]}
    if directions:
        directions = postprocess.get("dir_args", directions)
        anchors["directions"] = {
            "bins": directions["num_bins"],
            "offset_rad": directions["dir_offset"],
        }
    if z_range_m == _V2V4REAL_Z_M:  # its code alone keeps boxes of any size and height
        return anchors | {"longest_m": 100, "z_range_m": [-100, 100]}
    return anchors | {"z_range_m": [-3, 1]}


def _require(name: str, usual: object) -> None:
    if not usual:
        raise InputError(
            f"its '{name}' differs from that of the usual PointPillars, which is all that loads "
            f"as it is. {_USE_THE_BACKEND} To fuse it over the air, {_USE_THE_LAYER}"
        )
