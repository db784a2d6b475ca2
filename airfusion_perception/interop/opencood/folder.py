"""What a checkpoint folder's `config.yaml` says besides the network's layers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.frames import FRAME_PERIOD_MS
from airfusion_perception.data.parsing.safe_yaml import read_yaml
from airfusion_perception.data.settings import DatasetSettings

Values = dict[str, Any]
FusionStage = Literal["early", "intermediate", "late"]
_DEFAULT_MAX_CAV = 7  # OpenCOOD's, for a config that gives none


def is_opencood_folder(path: Path) -> bool:
    """Whether `path` is a folder that no training run of this project has written."""
    return path.is_dir() and not (path / "best.safetensors").is_file()


@contextmanager
def reading_config(path: Path) -> Iterator[Values]:
    """The content of a `config.yaml`, with scalars as text. Errors in the block name the file."""
    if not path.exists():
        raise InputError(
            f"{path.parent} has no config.yaml, so it is no OpenCOOD checkpoint folder."
        )
    content, _ = read_yaml(path, keep_case=True)
    try:
        if "anchor_generator_config" in content["postprocess"].get("anchor_args", {}):
            raise InputError(
                "this model detects several classes with an anchor set for each, as V2X-Real's do. "
                "Such a head is not supported by either backend. Use a model that was trained for "
                "vehicles alone; dataset=v2xreal scores it on V2X-Real's vehicle class."
            )
        yield content
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is no complete OpenCOOD config: {error!r}.") from None


def is_true(value: object) -> bool:
    return str(value).lower() in ("true", "yes", "on", "1")


def trained_on_dair(content: Values) -> bool:
    fusion = content.get("fusion", {})
    names = fusion.get("dataset"), fusion.get("core_method"), content.get("root_dir")
    return any("dair" in str(name).lower() for name in names)


def fusion_stage(content: Values) -> FusionStage:
    """What the agents share in the fusion that the model was trained for."""
    name = str(content["fusion"]["core_method"])
    if not any(two_stages in name.lower() for two_stages in ("datasetv2", "2stage")):
        for stage in ("early", "intermediate", "late"):
            if name.lower().startswith(stage):
                return stage
    raise InputError(
        f"the fusion '{name}' is not supported. backend=opencood runs early, late and "
        "one-stage intermediate fusion, and not models that exchange key points, such as FPV-RCNN."
    )


def projects_first(content: Values) -> bool:
    """Whether helpers move their points to the ego's frame before the network sees them."""
    if not _fusion_name(content).startswith("intermediate"):
        return not _fusion_name(content).startswith("late")
    # CoAlign and HEAL, whose configs name a `dataset`, have the opposite default to OpenCOOD.
    return is_true(_fusion_arguments(content).get("proj_first", "dataset" not in content["fusion"]))


def _fusion_name(content: Values) -> str:
    return str(content.get("fusion", {}).get("core_method")).lower()


def _fusion_arguments(content: Values) -> Values:
    return content.get("fusion", {}).get("args") or {}


@dataclass(frozen=True)
class Published:
    """The conditions under which a checkpoint's own code evaluates it.

    Attributes:
        stated: The `dataset.*` settings that its config gives, which `as_published` adopts.
        warps_maps: Whether helpers encode in their own frames, and the ego warps their maps.
        corrects_delay: Whether helpers use the ego's past pose, and the network corrects for that.
    """

    stated: Values
    warps_maps: bool
    corrects_delay: bool

    @classmethod
    def read(cls, folder: Path) -> "Published":
        with reading_config(folder / "config.yaml") as content:
            given = {
                "truth_range_m": content["postprocess"].get("gt_range"),
                "radio_range_m": content.get("comm_range"),
                "max_agents": content.get("train_params", {}).get("max_cav"),
                **_helper_errors(content.get("wild_setting")),
            }
            given = {name: value for name, value in given.items() if value is not None}
            checked = DatasetSettings.parse(given, "dataset.")
            intermediate = _fusion_name(content).startswith("intermediate")
            return cls(
                {name: getattr(checked, name) for name in given},
                intermediate and not projects_first(content),
                not is_true(_fusion_arguments(content).get("cur_ego_pose_flag", True)),
            )

    def warnings(self, name: str, dataset: DatasetSettings, follows_warping: bool) -> list[str]:
        """How a run of the checkpoint `name` on `dataset` departs from these conditions."""
        differing = [
            f"dataset.{setting}={_as_typed(value)}"
            for setting, value in self.stated.items()
            if value != getattr(dataset, setting)
        ]
        found = []
        if differing:
            found.append(
                f"The config of {name} evaluates with {' '.join(differing)}, and this run does "
                "not. as_published=true adopts those of these settings that you do not give."
            )
        if self.warps_maps and not follows_warping:
            found.append(
                f"{name} was trained with proj_first: false, so its helpers encode in their own "
                "frames and the ego warps their maps. Here they move their points to the ego's "
                "frame first, which can change the AP. backend=opencood follows the config."
            )
        if self.corrects_delay and (dataset.delay_ms or dataset.fixed_delay_ms):
            found.append(
                f"{name} has cur_ego_pose_flag: false, so its helpers use the ego's past pose and "
                "its network corrects for that. Here they use the ego's current pose."
            )
        return found


def published_settings(checkpoints: Sequence[str]) -> Values:
    """The `dataset.*` settings that `as_published` adopts from the OpenCOOD folders among these."""
    paths = (Path(name).expanduser() for name in checkpoints)
    folders = [path for path in paths if is_opencood_folder(path)]
    if not folders:
        raise InputError(
            "as_published=true reads the config.yaml of an OpenCOOD folder, and "
            f"checkpoint={checkpoints[0]} is none."
        )
    adopted: Values = {}
    for folder in folders:
        for name, value in Published.read(folder).stated.items():
            if adopted.setdefault(name, value) != value:
                raise InputError(
                    f"as_published=true cannot hold for all checkpoints: {folder} has another "
                    f"dataset.{name} than an earlier one. Give the dataset settings yourself."
                )
    return {"max_agents": _DEFAULT_MAX_CAV} | adopted


def _helper_errors(wild: Values | None) -> Values:
    """A `wild_setting` as settings of the data set."""
    if not wild:
        return {}
    position_m, heading_deg = (
        float(wild[name]) if is_true(wild["loc_err"]) else 0.0 for name in ("xyz_std", "ryp_std")
    )
    overhead_ms = abs(float(wild["async_overhead"])) if is_true(wild["async"]) else 0.0
    fixed_ms, random_ms = overhead_ms // FRAME_PERIOD_MS * FRAME_PERIOD_MS, 0.0
    if is_true(wild["async"]) and wild.get("async_mode") == "real":
        sending_ms = (
            1e3 * float(wild.get("data_size", 0)) / float(wild.get("transmission_speed", 27))
        )
        # OpenCOOD rounds a delay down to whole frames, and this project to the nearest frame.
        fixed_ms = max(sending_ms + float(wild.get("backbone_delay", 0)) - FRAME_PERIOD_MS / 2, 0)
        random_ms = overhead_ms
    return {
        "pose_error_m": position_m,
        "height_error_m": position_m,
        "heading_error_deg": heading_deg,
        "fixed_delay_ms": round(fixed_ms, 3),
        "delay_ms": random_ms,
    }


def _as_typed(value: Any) -> str:
    return f"[{','.join(map(_as_typed, value))}]" if isinstance(value, tuple) else f"{value:g}"
