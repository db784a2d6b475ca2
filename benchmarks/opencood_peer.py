"""OpenCOOD as the peer of the parity tests and the speed benchmark. It needs its extra."""

import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.cm
import numpy as np
import torch
import yaml

from airfusion_perception.common.errors import import_extra
from airfusion_perception.data.pillars import Pillars


def opencood(module: str) -> Any:
    """Import one of its modules, past the two things that keep its data sets from loading."""
    # The Cython module only makes training targets, which nothing here uses.
    absent: Any = types.ModuleType("opencood.utils.box_overlaps")
    absent.bbox_overlaps = None
    sys.modules.setdefault(absent.__name__, absent)
    vars(matplotlib.cm).setdefault("get_cmap", matplotlib.colormaps.get_cmap)
    return import_extra(f"opencood.{module}", "opencood")


def peer_config(name: str, split: Path) -> dict[str, Any]:
    """Its own config `point_pillar_<name>`, pointed at a split."""
    loader = opencood("hypes_yaml.yaml_utils")
    config = loader.load_yaml(str(Path(loader.__file__).with_name(f"point_pillar_{name}.yaml")))
    return dict(config, root_dir=str(split), validate_dir=str(split))


def peer_model(config: dict[str, Any], seed: int = 0) -> torch.nn.Module:
    torch.manual_seed(seed)
    return randomise(opencood("tools.train_utils").create_model(config))


def randomise(model: Any) -> torch.nn.Module:
    """Random weights, with batch-norm statistics that are far from the identity."""
    model.eval().requires_grad_(False)
    for layer in model.modules():
        if isinstance(layer, torch.nn.Conv2d):  # with the default the points fade out on the way
            torch.nn.init.kaiming_normal_(layer.weight, a=0.3)
        if isinstance(layer, torch.nn.BatchNorm1d | torch.nn.BatchNorm2d):
            for tensor in (layer.running_mean, layer.bias):
                torch.nn.init.normal_(tensor, 0, 0.2)  # type: ignore[arg-type]
            for tensor in (layer.running_var, layer.weight):
                torch.nn.init.uniform_(tensor, 0.7, 1.6)  # type: ignore[arg-type]
    model.pillar_vfe.pfn_layers[0].linear.weight[:, :2] *= 0.02  # x and y go up to 140
    model.reg_head.weight *= 0.05  # boxes near their anchors, as a trained model gives
    return model


def padded(pillars: Pillars) -> dict[str, torch.Tensor]:
    """Our pillars as its encoder takes them."""
    points = np.zeros((len(pillars.cell), 32, 4), np.float32)
    points[np.arange(32) < pillars.count[:, None]] = pillars.points
    places = np.column_stack([pillars.agent, *pillars.grid.locate(pillars.cell)])
    arrays = {"voxel_features": points, "voxel_num_points": pillars.count, "voxel_coords": places}
    return {name: torch.as_tensor(array) for name, array in arrays.items()}


def peer_dataset(config: dict[str, Any]) -> Any:
    """Its data set, spared the training targets that it would make even at test time."""
    dataset = opencood("data_utils.datasets").build_dataset(config, visualize=False, train=False)
    no_targets = dict.fromkeys(("pos_equal_one", "neg_equal_one", "targets"), np.zeros(1))
    dataset.post_processor.generate_label = lambda **_: no_targets
    return dataset


def peer_batches(dataset: Any) -> Iterator[Any]:
    return (dataset.collate_batch_test([dataset[i]]) for i in range(len(dataset)))


def keep_best_anchors(model: Any, batch: Any, anchors: int) -> None:
    """Shift a random model's scores, so that as many anchors pass as with a trained one."""
    logits = model(batch["ego"])["psm"].flatten().topk(anchors + 1).values
    model.cls_head.bias += float(np.log(0.2 / 0.8)) - logits[-2:].mean()


def save_folder(config: dict[str, Any], model: torch.nn.Module, folder: Path) -> Path:
    """A checkpoint folder as its trainer leaves one, NumPy tags included."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(yaml.dump(config))
    torch.save(model.state_dict(), folder / "net_epoch30.pth")
    return folder
