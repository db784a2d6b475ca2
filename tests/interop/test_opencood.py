"""Parity with OpenCOOD's own code, and its checkpoint folders."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from airfusion_perception import AirFusion
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings, HelperErrors
from airfusion_perception.data.pillars import make_pillars
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.evaluation.metrics.tally import Tally, make_record
from airfusion_perception.geometry.boxes import corners
from airfusion_perception.geometry.grid import Grid
from airfusion_perception.interop.opencood.checkpoint import load_opencood, read_config
from airfusion_perception.interop.spconv import SpconvVoxeliser
from airfusion_perception.model.maps import Maps
from airfusion_perception.runs.calibration import calibrate
from airfusion_perception.runs.models import open_checkpoint
from benchmarks import opencood_peer as peer
from tests.support import make_radio, needs

with_opencood = needs("opencood", "spconv")


@pytest.fixture(params=["simulated", "real"])
def root(request, split, tmp_path):
    """A split of one frame, with ASCII clouds as in OPV2V or binary ones from the simulator."""
    scene = (
        request.getfixturevalue("real_scene") if request.param == "real" else split / "tests_00000"
    )
    shutil.copytree(
        scene, tmp_path / "split" / scene.name, ignore=shutil.ignore_patterns("000002.*", "*.png")
    )
    return tmp_path / "split"


def results(model, root, scheme="perfect"):
    evaluator, points = (
        Evaluator(model, Dataset(root, DatasetSettings())),
        [OperatingPoint(make_radio(scheme, -14), 0, 5, HelperErrors())],
    )
    return [
        next(evaluator.run(evaluator.load(key, points), points)) for key in evaluator.dataset.keys
    ]


def assert_same_boxes(ours, their_corners, tolerance):
    distance = np.linalg.norm(
        corners(ours)[:, None, :, None] - their_corners.numpy()[None, :, None], axis=-1
    )
    apart = distance.min(axis=3).max(axis=2)  # whatever the order of boxes and corners
    assert len(ours) == len(their_corners) > 5
    assert max(apart.min(axis=0).max(), apart.min(axis=1).max()) < tolerance


@with_opencood
def test_the_same_ground_truth(root):
    dataset = peer.peer_dataset(peer.peer_config("early_fusion", root))
    theirs = dataset.post_processor.generate_gt_bbx(next(peer.peer_batches(dataset)))
    assert_same_boxes(
        results(open_checkpoint("compact").for_inference(), root)[0].truth, theirs, 1e-3
    )


@with_opencood
@torch.no_grad()
def test_the_same_head_outputs_and_boxes(root, tmp_path):
    for helper in sorted(p for p in root.glob("*/*") if p.is_dir())[1:]:
        shutil.rmtree(helper)
    config = peer.peer_config("early_fusion", root)
    theirs, dataset = peer.peer_model(config), peer.peer_dataset(config)
    # OpenCOOD fills a full pillar at random, so it gets the points that we chose.
    data = Dataset(root, DatasetSettings())
    pillars = make_pillars(data.read(data.keys[0], seed_of(0)).frame.agents, Grid(), 32)
    batch = next(peer.peer_batches(dataset))
    own_counts = batch["ego"]["processed_lidar"]["voxel_num_points"]
    assert (
        sorted(own_counts.tolist()) == sorted(pillars.count.tolist())
        and (pillars.count == 32).any()
    )
    batch["ego"]["processed_lidar"] = dataset.pre_processor.collate_batch(
        [dataset.pre_processor.preprocess(pillars.points)]
    )
    peer.keep_best_anchors(theirs, batch, 300)
    output = theirs(batch["ego"])

    ours = load_opencood(peer.save_folder(config, theirs, tmp_path / "model")).for_inference()
    voxels = ours.voxels(pillars)
    proposals = ours(Maps.from_rows([(voxels.cell, voxels.values)], Grid())).values[0]
    for mine, name in ((proposals[:, :1], "psm"), (proposals[:, 1:], "rm")):
        torch.testing.assert_close(
            mine, output[name].permute(0, 2, 3, 1).reshape(mine.shape), atol=1e-4, rtol=0
        )
    assert_same_boxes(
        results(ours, root)[0].perception.detections.boxes,
        dataset.post_process(batch, {"ego": output})[0],
        1e-3,
    )


def their_statistics(module, found):
    statistics = {t: {"tp": [], "fp": [], "gt": 0, "score": []} for t in (0.3, 0.5, 0.7)}
    for result in found:
        detected = result.perception.detections
        tensors = [
            torch.tensor(a)
            for a in (corners(detected.boxes), detected.scores, corners(result.truth))
        ]
        for threshold in statistics:
            module.caluclate_tp_fp(*tensors, statistics, threshold)
    return statistics


@with_opencood
@pytest.mark.parametrize("convention", ["ap_opv2v", "ap"])
@pytest.mark.parametrize("data", ["split", "real_scene"])
def test_the_same_ap(request, data, convention):
    module, sort = peer.opencood("utils.eval_utils"), []
    if convention == "ap":
        if "AIRFUSION_OPENCOOD" not in os.environ:
            pytest.skip(
                "only today's OpenCOOD sorts globally: set AIRFUSION_OPENCOOD to a checkout"
            )
        spec = importlib.util.spec_from_file_location(
            "today", Path(os.environ["AIRFUSION_OPENCOOD"], "opencood/utils/eval_utils.py")
        )
        module, sort = importlib.util.module_from_spec(spec), [True]
        spec.loader.exec_module(module)
    model = open_checkpoint("compact").for_inference()
    found = [
        r
        for scheme in ("ego_only", "vanilla")
        for r in results(model, request.getfixturevalue(data), scheme)
    ]
    tally, statistics = Tally(), their_statistics(module, found)
    for result in found:
        tally.add(make_record(result))
    theirs = {str(t): module.calculate_ap(statistics, t, *sort)[0] for t in statistics}
    assert tally.metrics()[convention] == pytest.approx(theirs, abs=1e-9)
    assert 0.1 < theirs["0.7"] < 0.99


@with_opencood
def test_a_folder_runs_over_the_air_and_faults_are_named(split, tmp_path, evaluate):
    config = peer.peer_config("late_fusion", split)
    model = peer.peer_model(config)
    folder = peer.save_folder(config, model, tmp_path / "model")
    (folder / "net_epoch4.pth").write_bytes(b"an earlier epoch, which is not read")
    assert evaluate(split, f"checkpoint={folder}", "frames=1")["voxels_sent"] > 2000
    assert calibrate(load_opencood(folder)).statistics.mu_sigma("linear")[0] > 0
    for content, message in (
        (
            model.state_dict() | {"shrink_conv.weight": torch.ones(1)},
            "'shrink_conv.weight' has no place",
        ),
        ({"model": os.getcwd}, "could run code"),
    ):
        torch.save(content, folder / "latest.pth")
        with pytest.raises(InputError, match=message):
            load_opencood(folder)


def test_real_configs(real_files):
    paths = {path.parent.name: path for path in real_files.rglob("pointpillar_*/config.yaml")}
    if not paths:
        pytest.skip("no OpenCOOD configs among the samples")
    assert [
        read_config(paths.pop(f"pointpillar_{name}_fusion")).grid.width
        for name in ("early", "late")
    ] == [704, 352]
    for path in paths.values():
        with pytest.raises(InputError, match=r"attention.*only deliver a sum.*backend=opencood"):
            read_config(path)


@with_opencood
def test_f_cooper_trains_through_our_layer(split):
    from examples.fcooper_over_the_air import fuse_over_the_air

    config = peer.peer_config("fcooper", split)
    config["preprocess"]["cav_lidar_range"][:] = [-32, -16, -3, 32, 16, 1]
    arguments = config["model"]["args"]
    arguments["point_pillar_scatter"]["grid_size"] = [160, 80, 1]
    batch = next(peer.peer_batches(peer.peer_dataset(config)))["ego"]
    model = peer.peer_model(config).requires_grad_()
    their_fusion = model.fusion_net
    fuse_over_the_air(model, batch, power_dbm=290)
    over_the_air = model(batch)["psm"]
    over_the_air.square().mean().backward()
    gradient = model.pillar_vfe.pfn_layers[0].linear.weight.grad
    assert gradient.isfinite().all() and gradient.abs().sum() > 0
    assert model.fusion_net.reports[0].airtime_ms > 0
    outputs = []
    for model.fusion_net in (AirFusion(scheme="perfect", pooling="max"), their_fusion):
        outputs.append(model(batch)["psm"])
    torch.testing.assert_close(*outputs)
    # Over the air it is an 8-norm, which for two helpers is this near to the maximum.
    assert (over_the_air - outputs[1]).norm() < 0.051 * outputs[1].norm()


@with_opencood
@torch.no_grad()
def test_the_trained_f_cooper_gives_its_own_boxes(real_files, real_scene, tmp_path):
    from examples.fcooper_over_the_air import fuse_over_the_air

    folder = next((path.parent for path in real_files.rglob("fcooper/latest.pth")), None)
    if not folder:
        pytest.skip("no trained F-Cooper among the samples")
    area = [-51.2, -25.6, -3, 51.2, 25.6, 1]  # a quarter of the work
    config = peer.peer_config("fcooper", real_scene.parent)
    config["preprocess"]["cav_lidar_range"][:] = area
    config["model"]["args"]["point_pillar_scatter"]["grid_size"] = [256, 128, 1]
    config["postprocess"]["anchor_args"] |= {"W": 256, "H": 128}
    theirs, dataset = peer.peer_model(config), peer.peer_dataset(config)
    theirs.load_state_dict(torch.load(folder / "latest.pth", "cpu", weights_only=True))
    batch = next(peer.peer_batches(dataset))
    ours = (
        load_opencood(peer.save_folder(config, theirs, tmp_path))
        .fuse_at("features")
        .for_inference()
    )
    (result,) = results(ours, real_scene.parent)
    pillars = make_pillars(result.frame.agents, ours.config.grid, 32)
    batch["ego"]["processed_lidar"] = peer.padded(pillars)  # it would fill full pillars at random
    exact = dataset.post_process(batch, {"ego": theirs(batch["ego"])})[0]
    assert_same_boxes(result.perception.detections.boxes, exact, 1e-3)

    fuse_over_the_air(theirs, batch["ego"])
    over_the_air = dataset.post_process(batch, {"ego": theirs(batch["ego"])})[0]
    apart_m = torch.cdist(exact.mean(dim=1), over_the_air.mean(dim=1)).amin(dim=1)
    assert (apart_m < 0.3).float().mean() > 0.9


@needs("spconv")
@pytest.mark.parametrize("slices", [1, 4, 10])
def test_spconv_gives_the_same_voxels(root, slices):
    data = Dataset(root, DatasetSettings())
    agents = data.read(data.keys[0], seed_of(0)).frame.agents
    ours, theirs = (
        make_pillars(agents, Grid(slices=slices), 32),
        make_pillars(agents, Grid(slices=slices), 32, SpconvVoxeliser()),
    )
    assert all(
        np.array_equal(getattr(ours, name), getattr(theirs, name))
        for name in ("cell", "count", "points")
    )


@needs("spconv")
def test_spconv_gives_the_same_results(root, evaluate):
    assert evaluate(root, "voxeliser=spconv") == evaluate(root)


def test_a_missing_extra_gives_its_install_command(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "spconv.utils", None)
    assert "pip install '.[spconv]'" in refusal("eval", "voxeliser=spconv")
