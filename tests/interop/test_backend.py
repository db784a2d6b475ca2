"""`backend=opencood` and `as_published` as users meet them."""

import csv
import json
import os
import re
import shutil
import sys

import numpy as np
import pytest
import torch
import yaml
from scipy.spatial.distance import cdist

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.interop.opencood.backend.model import BackendModel
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Checkpoint
from airfusion_perception.runs.schema import Eval
from benchmarks import opencood_peer as peer
from tests.interop.zoo import small_config, their_inference, thin_split
from tests.support import needs

pytestmark = needs("opencood", "spconv")
WILD = {"seed": 25, "loc_err": True, "xyz_std": 0.2, "ryp_std": 0.3}
WILD |= {"async": True, "async_overhead": 150}


@pytest.fixture(scope="module")
def root(split, tmp_path_factory):
    return thin_split(split / "tests_00000", tmp_path_factory.mktemp("thin"))


@pytest.fixture(scope="module")
def frame(root):
    return af.open_dataset("opv2v", root=root)[0]


@pytest.fixture(scope="module")
def folders(root, tmp_path_factory):
    made = {name: tmp_path_factory.mktemp(name) for name in ("intermediate", "late", "early")}
    for name, folder in made.items():
        their_inference(small_config(f"point_pillar_{name}_fusion", root), folder)
    return made


@pytest.fixture(scope="module")
def attfuse(folders):
    return af.load_model(folders["intermediate"], backend="opencood")


def changed(folder, target, change):
    """A copy of a checkpoint folder whose config has gone through `change`."""
    copy = shutil.copytree(folder, target / "changed", dirs_exist_ok=True)
    config = yaml.unsafe_load((copy / "config.yaml").read_text())  # the tests wrote this file
    change(config)
    (copy / "config.yaml").write_text(yaml.dump(config))
    return copy


def test_three_scales_keep_one_deadline_and_a_dead_link_leaves_the_ego_alone(attfuse, frame):
    digital = {"scheme": "digital_sparse", "link.threshold": 0}
    seen = af.perceive(attfuse, frame, **digital, link={"deadline_ms": 3})
    assert seen.voxels_sent and 2 < seen.ledger.total_ms <= 3
    dead = af.perceive(attfuse, frame, **digital, power_dbm=-100)
    alone = af.perceive(attfuse, frame, scheme="ego_only")
    assert dead.left_out == ["1001", "1002"] and len(alone.boxes)
    np.testing.assert_array_equal(dead.boxes, alone.boxes)


def test_a_sweep_puts_our_model_beside_an_attention_model(folders, root, tmp_path):
    folder = folders["intermediate"]
    words = ["sweep", "dataset=opv2v", f"dataset.root={root}", f"output_dir={tmp_path}"]
    words += [f"sweep.checkpoint=[compact,{folder}]", "backend=opencood", "link.threshold=0.01"]
    words += ["sweep.scheme=[refined,digital_sparse]", "sweep.power_dbm=[20]", "sweep.seed=[0]"]
    assert main([*words, "pictures=1", "workers=1"]) == 0
    with (tmp_path / "results.csv").open() as stream:
        rows = {(row["checkpoint"], row["scheme"]): row for row in csv.DictReader(stream)}
    rival = str(folder), "digital_sparse"
    assert rows.keys() == {("compact", "refined"), ("compact", "digital_sparse"), rival}
    assert float(rows[rival]["payload_bytes"]) > 0 and float(rows[rival]["total_ms"]) <= 10
    warnings = json.loads((tmp_path / "results.json").read_text())["warnings"]
    assert sum("scheme=refined does not work" in warning for warning in warnings) == 1


def test_the_builtin_late_scheme_with_the_best_box_is_opencoods_late_fusion(folders, frame):
    theirs = af.perceive(folders["late"], frame, backend="opencood", scheme="perfect")
    for backend in ("builtin", "opencood"):
        model = af.load_model(folders["late"], backend=backend, precision="fp32")
        link = {"box_merge": "best", "box_code": "fine"}
        ours = af.perceive(model, frame, scheme="late", link=link)
        assert len(theirs.boxes) > 5 and ours.ledger.payload_bytes > 0
        # Here each agent applies NMS before it sends, so a box can be lost that OpenCOOD keeps.
        assert len(theirs.boxes) - 2 <= len(ours.boxes) <= len(theirs.boxes)
        assert cdist(ours.boxes[:, :6], theirs.boxes[:, :6]).min(axis=1).max() < 0.02


def test_an_early_model_gets_points_within_the_deadline(folders, frame):
    model = af.load_model(folders["early"], backend="opencood")
    seen = af.perceive(model, frame, scheme="early", link={"deadline_ms": 1, "threshold": 0.01})
    assert seen.voxels_sent and seen.ledger.total_ms <= 1 and len(seen.boxes)


def test_another_range_gives_the_same_boxes_away_from_its_border(attfuse, frame):
    whole = af.perceive(attfuse, frame, scheme="perfect").boxes
    wider = {"range_m": [-25.6, -12.8, -3, 51.2, 12.8, 1]}
    boxes = af.perceive(attfuse, frame, scheme="perfect", grid=wider).boxes
    inner = whole[whole[:, 0] < 10]
    assert len(inner) and len(boxes) != len(whole)
    assert cdist(inner, boxes).min(axis=1).max() < 0.3  # OpenCOOD spaces its anchors by the range


@pytest.mark.parametrize("blind", [[0], [2], [0, 1, 2]])
@pytest.mark.parametrize("scheme", ["perfect", "digital_sparse", "late", "early"])
def test_agents_that_see_nothing_do_not_stop_a_frame(attfuse, blind, scheme):
    cloud = np.random.default_rng(0).uniform([-20, -10, -2, 0], [20, 10, 0, 1], (500, 4))
    clouds = [cloud + np.array([500, 0, 0, 0]) if k in blind else cloud for k in range(3)]
    link = {"threshold": 0} if scheme in ("digital_sparse", "early") else {}
    seen = af.perceive(attfuse, af.make_frame(clouds, [np.eye(4)] * 3), scheme=scheme, link=link)
    assert bool(len(seen.boxes)) == (len(blind) < 3)


def test_link_at_names_the_crossing_of_an_unknown_model(folders, frame, monkeypatch):
    monkeypatch.setattr("airfusion_perception.interop.opencood.backend.crossings._KNOWN", {})
    model = af.load_model(folders["intermediate"], backend="opencood")
    digital = {"scheme": "digital_sparse", "link": {"bits": 2, "selection": False}}
    for link_at, message in (
        ([], "not known where.*link_at=<module>.*backbone"),
        ("backbone.block.0", "Did you mean 'backbone.blocks.0'"),
        ("cls_head", r"one map for each of the 3 agents.*\[1, 2, 32, 64\]"),
        ("scatter", "carries dict"),
        ("backbone.blocks", "never calls"),
    ):
        with pytest.raises(ValueError, match=message):
            af.perceive(model, frame, **digital, link_at=link_at)
    digital["link"]["deadline_ms"] = None
    seen = af.perceive(model, frame, **digital, link_at="backbone.fuse_modules.2:input")
    assert seen.ledger.bits("data") == 2 * 2 * 256 * 8 * 16


@pytest.mark.parametrize(
    ("fusion", "words", "message"),
    [
        ("intermediate", "", "Add backend=opencood"),
        ("intermediate", "backend=opencood", "attention.*only their sum.*scheme=digital_sparse"),
        ("late", "backend=opencood scheme=digital", "trained for late fusion.*scheme=late"),
        ("late", "backend=opencood scheme=late correct.pose=true", "correct"),
        ("late", "backend=opencood grid.voxel_m=0.2", "keeps the voxels"),
        ("late", "link_at=backbone", "Add backend=opencood"),
        (None, "backend=opencood", "needs an OpenCOOD folder"),
        (None, "as_published=true", "checkpoint=hardy is none"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(folders, refusal, fusion, words, message):
    checkpoint = [f"checkpoint={folders[fusion]}"] if fusion else []
    assert re.search(message, refusal("eval", *checkpoint, *words.split()))


def test_training_and_a_missing_package_are_refused(folders, refusal, monkeypatch):
    words = f"checkpoint={folders['late']}", "backend=opencood"
    assert "only evaluates" in refusal("train", *words)
    monkeypatch.setitem(sys.modules, "opencood", None)
    assert "pip install '.[opencood]'" in refusal("eval", *words)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.update(yaml_parser="open('ran', 'w').write"), "has no yaml_parser"),
        (lambda c: c.update(yaml_parser="load_yaml"), "has no yaml_parser"),
        (lambda c: c.update(name=os.getcwd), "could run code"),
        (lambda c: c["model"].update(core_method="planted"), "no model 'planted'.*PYTHONPATH"),
        (lambda c: c["model"]["args"].update(more="open('ran', 'w')"), "nor a plain word"),
        (lambda c: c["model"]["args"].pop("anchor_number"), "failed to build.*KeyError"),
        (lambda c: c["model"]["args"].update(anchor_number=3), "'cls_head.weight' has the shape"),
        (lambda c: c["model"]["args"]["base_bev_backbone"].update(layer_nums=[2] * 3), "lacks"),
        (lambda c: c["fusion"].update(core_method="IntermediateFusionDatasetV2"), "FPV-RCNN"),
    ],
)
def test_a_config_is_only_data(folders, tmp_path, monkeypatch, change, message):
    folder = changed(folders["late"], tmp_path, change)
    (folder / "planted.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(folder)
    with pytest.raises(ValueError, match=message):
        af.load_model(folder, backend="opencood")
    assert not (folder / "ran").exists()


@pytest.mark.parametrize("backend", ["builtin", "opencood"])
def test_several_classes_are_named_as_unsupported(folders, tmp_path, backend):
    anchors = {"anchor_args": {"anchor_generator_config": [{"class_name": "vehicle"}]}}
    folder = changed(folders["late"], tmp_path, lambda c: c["postprocess"].update(anchors))
    with pytest.raises(ValueError, match=r"several classes.*V2X-Real"):
        af.load_model(folder, backend=backend)


def test_second_takes_weights_in_the_layout_of_spconv_1(root, tmp_path):
    config = small_config("second_early_fusion", root)
    model = peer.peer_model(config)
    peer.save_folder(config, model, tmp_path)
    weights = model.state_dict()
    old = {name: w.permute(1, 2, 3, 4, 0) if w.ndim == 5 else w for name, w in weights.items()}
    torch.save(old | {"spare": torch.ones(1)}, tmp_path / "latest.pth")
    loaded = BackendModel(tmp_path)
    torch.testing.assert_close(loaded.network.state_dict(), weights)
    assert loaded.unused_weights == ["spare"]


def test_as_published_adopts_the_config_and_is_mentioned_otherwise(folders, tmp_path):
    def publish(config):
        config |= {"comm_range": 50, "wild_setting": WILD}
        config["train_params"]["max_cav"] = 3
        config["postprocess"]["gt_range"] = [-20, -10, -3, 20, 10, 1]
        config["fusion"] = {"core_method": "intermediate", "args": {"proj_first": False}}

    def run(*words):
        settings = Invocation("eval", (f"checkpoint={folder}", *words)).settings(Eval)
        return settings.dataset, " ".join(
            Checkpoint.open(settings).for_inference(settings).warnings
        )

    folder = changed(folders["early"], tmp_path, publish)
    dataset, warnings = run()
    assert dataset.radio_range_m == 70 and "proj_first: false" in warnings
    assert "truth_range_m=[-20,-10,-3,20,10,1]" in warnings and "as_published=true" in warnings
    dataset, warnings = run("as_published=true", "backend=opencood")
    assert dataset.truth_range_m == (-20, -10, -3, 20, 10, 1) and not warnings
    assert (dataset.radio_range_m, dataset.max_agents) == (50, 3)
    assert list(dict(dataset.helper_errors()).values()) == [0.2, 0.2, 0.3, 0, 100]
    dataset, warnings = run("as_published=true", "backend=opencood", "dataset.max_agents=2")
    assert dataset.max_agents == 2 and "with dataset.max_agents=3, and" in warnings
