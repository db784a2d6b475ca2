"""Small checkpoint folders of OpenCOOD's models, with random weights."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.interop.opencood.backend.package import running_opencood
from airfusion_perception.simulation.writer import _pcd
from benchmarks import opencood_peer as peer
from tests.support import edit_yaml

RANGE_M = [-25.6, -12.8, -3, 25.6, 12.8, 1]  # the least that V2X-ViT's windows fit into


def thin_split(scene, folder):
    """One frame of `scene` whose voxels depend neither on the points' order nor on rounding.

    So no voxel is full, and no point is within 0.1 mm of a voxel's border in the ego's frame.
    """
    copy = shutil.copytree(scene, folder / scene.name, ignore=shutil.ignore_patterns("000002.*"))
    data = Dataset(folder, DatasetSettings())
    for agent in data.read(data.keys[0], seed_of(0)).frame.agents:
        cloud = agent.cloud[np.unique(agent.cloud[:, :2] // 0.3, axis=0, return_index=True)[1]]
        moved = cloud[:, :3] @ agent.to_ego[:3, :3].T + agent.to_ego[:3, 3]
        clear = np.abs(moved - moved.round(1)).min(axis=1) > 1e-4
        (copy / agent.id / "000000.pcd").write_bytes(_pcd(cloud[clear], "binary"))
        edit_yaml(copy / agent.id / "000000.yaml", lambda label: label.update(ego_speed=25.0))
    return folder


def small_config(name, split, **arguments):
    """The installed package's config `name`, with few layers and these model `arguments`."""
    if not (Path(peer.opencood("hypes_yaml").__file__).with_name(f"{name}.yaml")).is_file():
        pytest.skip(f"the installed OpenCOOD has no {name}; its newer source does")
    config = peer.zoo_config(name, split, RANGE_M)
    model = config["model"]["args"]
    model |= {size: 1 for size in ("batch_size", "N") if size in model}
    for backbone in (model[part] for part in model if part.endswith("bev_backbone")):
        backbone["layer_nums"][:] = [1] * len(backbone["layer_nums"])
    if "v2vfusion" in model:
        model["v2vfusion"]["conv_gru"] |= {"H": 16, "W": 32}
    if "compression" in arguments and "compression" not in model:
        model = model["base_bev_backbone"]
    model |= arguments
    if name == "point_pillar_coalign" and not arguments:
        del model["compression"]  # this model divides by its 0
    return config


def their_inference(config, folder):
    """Run OpenCOOD from its files to its boxes, with random weights that `folder` then holds.

    Returns the network's outputs, and the corners and scores of the boxes.
    """
    with running_opencood("serve as the reference", on_cpu=True), torch.no_grad():
        model, dataset = peer.peer_model(config), peer.peer_dataset(config)
        batch = next(peer.peer_batches(dataset))
        _tame_heads(model, batch["ego"])
        outputs = {agent: model(inputs) for agent, inputs in batch.items()}
        logits = outputs["ego"].get("psm", outputs["ego"].get("cls"))
        threshold = logits.flatten().topk(41).values[-2:].mean().sigmoid().item()
        config["postprocess"]["target_args"]["score_threshold"] = threshold
        corners, scores, _ = dataset.post_process(batch, outputs)
    peer.save_folder(config, model, folder)
    return list(outputs.values()), corners, scores


def _tame_heads(model, inputs):
    """Scale the heads so that scores are spread out and mostly low, and boxes are near anchors."""
    for suffixes, mean, deviation in (
        (("cls_head", "score_head.conv", "clshead"), -6, 1),
        (("reg_head", "reg_head.conv", "reghead"), 0, 0.05),
    ):
        head = [layer for name, layer in model.named_modules() if name.endswith(suffixes)][-1]
        seen = []
        head.weight.normal_(0, 0.1)
        with head.register_forward_hook(lambda _, __, output, seen=seen: seen.append(output)):
            model(inputs)
        scale = deviation / seen[0].std(dim=(0, 2, 3))
        head.weight *= scale[:, None, None, None]
        head.bias.copy_((head.bias - seen[0].mean(dim=(0, 2, 3))) * scale + mean)
