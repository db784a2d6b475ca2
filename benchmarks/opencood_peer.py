"""OpenCOOD's own code, as the reference of the parity tests and benchmarks. It needs its extra."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from airfusion_perception.data.pillars import Pillars
from airfusion_perception.interop.opencood.backend.package import import_opencood as opencood


def peer_config(name: str, split: Path) -> dict[str, Any]:
    """Its own config `point_pillar_<name>`, pointed at a split."""
    return zoo_config(f"point_pillar_{name}", split)


def zoo_config(name: str, split: Path, range_m: list[float] | None = None) -> dict[str, Any]:
    """Its own config `name`, pointed at a split, and with another range if one is given."""
    loader = opencood("hypes_yaml.yaml_utils")
    config = loader.load_yaml(str(Path(loader.__file__).with_name(f"{name}.yaml")))
    if range_m:
        config["preprocess"]["cav_lidar_range"][:] = range_m  # the other sections share this list
        config = getattr(loader, config["yaml_parser"])(config)
    return dict(config, root_dir=str(split), validate_dir=str(split))


def peer_model(config: dict[str, Any], seed: int = 0) -> torch.nn.Module:
    """The config's model with random weights. Its trainer would need further packages for this."""
    name = config["model"]["core_method"]
    classes = {key.lower(): value for key, value in vars(opencood(f"models.{name}")).items()}
    torch.manual_seed(seed)
    return randomise(classes[name.replace("_", "").lower()](config["model"]["args"]))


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
    for name, layer in model.named_modules():
        if name.endswith("pfn_layers.0.linear"):
            layer.weight[:, :2] *= 0.02  # x and y go up to 140
        if name == "reg_head":
            layer.weight *= 0.05  # boxes near their anchors, as a trained model gives
    return model


def padded(pillars: Pillars) -> dict[str, torch.Tensor]:
    """Our pillars as its encoder takes them."""
    points = np.zeros((len(pillars.cell), 32, 4), np.float32)
    points[np.arange(32) < pillars.count[:, None]] = pillars.points
    places = np.column_stack([pillars.agent, *pillars.grid.locate(pillars.cell)])
    arrays = {"voxel_features": points, "voxel_num_points": pillars.count, "voxel_coords": places}
    return {name: torch.as_tensor(array) for name, array in arrays.items()}


def peer_dataset(config: dict[str, Any]) -> Any:
    """Its data set, without the training targets that it would make even at test time."""
    config = {"data_augment": []} | config
    dataset = opencood("data_utils.datasets").build_dataset(config, visualize=False, train=False)
    no_targets = dict.fromkeys(("pos_equal_one", "neg_equal_one", "targets"), np.zeros(1))
    if config["postprocess"]["core_method"] != "BevPostprocessor":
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
