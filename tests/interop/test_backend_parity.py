"""`backend=opencood` against OpenCOOD's own data sets, models and box decoding."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.geometry.boxes import footprints
from airfusion_perception.interop.opencood.backend import frame as frame_module
from airfusion_perception.interop.opencood.backend.model import BackendModel
from airfusion_perception.interop.opencood.backend.package import import_opencood
from tests.interop.zoo import RANGE_M, small_config, their_inference, thin_split
from tests.support import ROOT, make_medium, make_radio, needs

pytestmark = needs("opencood", "spconv")
_STAGES = [(64, 32, 64), (128, 16, 32), (256, 8, 16)]
# A config, changes to its model, and the shapes of the maps that a helper has to send
ZOO = {
    "late": ("point_pillar_late_fusion", {}, []),
    "early": ("point_pillar_early_fusion", {}, []),
    "fcooper": ("point_pillar_fcooper", {}, [(256, 32, 64)]),
    "fcooper_compressed": ("point_pillar_fcooper", {"compression": 32}, [(8, 32, 64)]),
    "attfuse": ("point_pillar_intermediate_fusion", {}, _STAGES),
    "attfuse_compressed": (
        "point_pillar_intermediate_fusion",
        {"compression": 2},
        [(16, 8, 16), (64, 8, 16), (256, 8, 16)],
    ),
    "second_late": ("second_late_fusion", {}, []),
    "second_early": ("second_early_fusion", {}, []),
    "second_attfuse": ("second_intermediate_fusion", {}, [(128, 32, 64), (256, 16, 32)]),
    "voxelnet_late": ("voxelnet_late_fusion", {}, []),
    "voxelnet_early": ("voxelnet_early_fusion", {}, []),
    "pixor_late": ("pixor_late_fusion", {}, []),
    "pixor_early": ("pixor_early_fusion", {}, []),
    "pixor_attfuse": (
        "pixor_intermediate_fusion",
        {},
        [(384, 16, 8), (256, 32, 16), (192, 64, 32)],
    ),
    # The data set of opencoodx lacks V2VNet's transforms, so these need the newer source.
    "newer_v2vnet": ("point_pillar_v2vnet", {}, [(256, 16, 32)]),
    "newer_v2vnet_own_frames": ("point_pillar_v2vnet", {}, [(256, 16, 32)]),
    "newer_where2comm": ("point_pillar_where2comm", {}, [(64, 32, 64)]),
    "newer_v2xvit_roadside": ("point_pillar_v2xvit", {}, [(256, 16, 32)]),
    "newer_cobevt": ("point_pillar_cobevt", {}, [(256, 16, 32)]),
    "newer_coalign": ("point_pillar_coalign", {}, [(64, 32, 64)]),
    "repaired_v2vam": ("point_pillar_intermediate_V2VAM", {}, [(256, 16, 32)]),
}


@pytest.fixture(scope="module")
def root(split, tmp_path_factory):
    return thin_split(split / "tests_00000", tmp_path_factory.mktemp("thin"))


@torch.inference_mode()
def run(model, frame, radio):
    """The frame's result, and the outputs of all passes through the network."""
    outputs = []
    with model.network.register_forward_hook(lambda _, __, output: outputs.append(output)):
        perceiver = model.perceiver(frame, model.config.pillars(frame.agents), RANGE_M)
        return perceiver(5, radio, make_medium(radio, len(frame.agents))), outputs


@pytest.mark.parametrize("row", ZOO)
def test_a_model_gives_its_own_outputs_and_hears_helpers_only_through_the_link(
    row, root, tmp_path, monkeypatch
):
    name, arguments, shapes = ZOO[row]
    if row.startswith("newer"):
        small_config("point_pillar_v2xvit", root)  # which skips without the newer source
    if row.endswith("roadside"):
        root = shutil.copytree(root, tmp_path / "split")
        (root / "tests_00000/1002").rename(root / "tests_00000/-1")
    config = small_config(name, root, **arguments)
    if row.startswith("repaired"):
        try:
            import_opencood(f"models.{name}")
        except InputError:
            pytest.skip("OpenCOOD's V2VAM imports two things that its source lacks")
    if row.endswith("own_frames"):
        config["fusion"]["args"]["proj_first"] = False
        config["train_params"]["max_cav"] = 3  # it cannot invert the zeros that it pads with
    their_outputs, corners, scores = their_inference(config, tmp_path)
    model, data = BackendModel(tmp_path).for_inference(), Dataset(root, DatasetSettings())
    frame = data.read(data.keys[0], seed_of(0)).frame

    seen, outputs = run(model, frame, make_radio("perfect"))
    torch.testing.assert_close(outputs, their_outputs, atol=1e-3, rtol=0)
    inside = np.abs(footprints(seen.detections.boxes)).max(axis=1) <= [140, 40]
    found = seen.detections.take(inside.all(axis=1))
    assert len(scores) >= 3
    np.testing.assert_allclose(found.scores, scores, atol=1e-4)
    ours = footprints(found.boxes)[:, [3, 0, 1, 2]]
    np.testing.assert_allclose(ours, corners[:, :4, :2], atol=0.02)
    if corners.shape[1] == 8:
        np.testing.assert_allclose(found.boxes[:, 2], corners[..., 2].mean(dim=1), atol=1e-3)
    if shapes:
        check_link(model, frame, shapes, monkeypatch)


def check_link(model, frame, shapes, monkeypatch):
    """Given what arrived from one set of clouds, the helpers' actual clouds must not matter."""
    send_maps, sent = frame_module.send_maps, []

    def send_the_first_maps(maps, *arguments, **named):
        assert [tuple(each.shape[1:]) for each in maps] == shapes
        sent.append(sent[0] if sent else send_maps(maps, *arguments, **named))
        return sent[0]

    monkeypatch.setattr(frame_module, "send_maps", send_the_first_maps)
    radio = make_radio("digital_sparse", bits=16, selection=False)
    ego, _, helper = frame.agents  # the nearer helper, whose own range overlaps the ego's
    frame = replace(frame, agents=(ego, helper))
    other = replace(frame, agents=(ego, replace(helper, cloud=helper.cloud[::2] * [1, -1, 1, 1])))
    (seen, (exact, _, linked)), (_, (changed, _, replayed)) = (
        run(model, each, radio) for each in (frame, other)
    )
    assert seen.report.ledger.payload_bytes > 0
    key = "rm" if "rm" in exact else "reg"
    torch.testing.assert_close(replayed[key], linked[key], atol=1e-5, rtol=0)
    assert (linked[key] - exact[key]).abs().mean() < 0.1 * (changed[key] - exact[key]).abs().mean()


def test_the_models_of_the_newer_source():
    source = os.environ.get("AIRFUSION_OPENCOOD")
    if not source or not Path(source, "opencood").is_dir():
        pytest.skip("AIRFUSION_OPENCOOD is not a clone of OpenCOOD; see CONTRIBUTING.md")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--tb=short", __file__, "-k", "link and newer_"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([source, str(ROOT)])},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert f"{sum(row.startswith('newer') for row in ZOO)} passed" in done.stdout, done.stdout
