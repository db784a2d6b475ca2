"""Sweeps with worker processes, and with several checkpoints."""

import json
import os
import shutil
import signal

import pytest

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.common.files import shipped
from airfusion_perception.model.detector import Detector
from airfusion_perception.schemes import BUILT_IN
from tests.support import ROOT, stop_when, tool


@pytest.fixture(scope="module", autouse=True)
def _no_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("airfusion_perception.plots.figures.draw_figures", lambda run: {})
        yield


@pytest.fixture(scope="module")
def words(split):
    data = ["dataset=opv2v", f"dataset.root={split}", "dataset.ego=each", "frames=8", "pictures=1"]
    plugin = ["--config-dir", str(ROOT / "examples/plugins")]
    return [*data, *plugin, "power_dbm=-15", "sweep.scheme=[refined,my_scheme.StrongestHelpers]"]


def stored(folder):
    return [(folder / name).read_bytes() for name in ("results.json", "frames/frame_0.npz")]


def tables(folder):
    return json.loads((folder / "results.json").read_text())["tables"]


@pytest.fixture(scope="module")
def in_one_process(words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    assert main(["sweep", *words, "workers=0", f"output_dir={folder}"]) == 0
    return stored(folder)


@pytest.mark.parametrize(("how", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_workers_give_the_same_files_and_end_with_their_parent(
    how, code, words, in_one_process, tmp_path
):
    command = [*words, f"output_dir={tmp_path}"]
    ended, errors = stop_when(
        tool("sweep", *command, "workers=2"), lambda: any(tmp_path.glob("journal/*")), how
    )  # it reads stderr to its end, so it also waits for the workers
    assert ended == code and "Traceback" not in errors
    assert main(["sweep", *command, "workers=3"]) == 0
    assert stored(tmp_path) == in_one_process


def test_a_class_that_cannot_be_imported_runs_in_workers_only_if_asked(split, tmp_path):
    class Marking(BUILT_IN["digital_sparse"]):
        def exchange(self, agents, medium):
            (tmp_path / str(os.getpid())).touch()
            return super().exchange(agents, medium)

    model, frames = af.load_model(), af.open_dataset("opv2v", split)
    here = af.evaluate(model, frames, scheme=Marking)
    assert os.listdir(tmp_path) == [str(os.getpid())]
    assert af.evaluate(model, frames, scheme=Marking, workers=2) == here
    assert len(os.listdir(tmp_path)) == 3


def test_points_share_a_batch_and_the_ego_alone_encodes_no_helper(split, tmp_path, monkeypatch):
    encoded, batches, voxels, find_all = [], [], Detector.voxels, Detector.find_all
    monkeypatch.setattr(
        Detector, "voxels", lambda m, p: encoded.append(len(p.origins)) or voxels(m, p)
    )
    monkeypatch.setattr(
        Detector, "find_all", lambda m, r, *a: batches.append(len(r)) or find_all(m, r, *a)
    )
    data = ["dataset=opv2v", f"dataset.root={split}", "frames=1", "pictures=0"]
    assert main(["eval", *data, "scheme=ego_only", f"output_dir={tmp_path}/alone"]) == 0
    axes = ["sweep.scheme=[refined,ego_only]", "sweep.power_dbm=[-10,0,10]"]
    assert main(["sweep", *data, *axes, f"output_dir={tmp_path}/swept"]) == 0
    assert (encoded, batches) == ([1, 3], [1, 3 + 1])


def test_several_checkpoints_equal_their_own_runs(
    split, evaluate, tmp_path, refusal, stop_at_frame
):
    mine = shutil.copyfile(
        shipped("checkpoints") / "swift.safetensors", tmp_path / "mine.safetensors"
    )
    words = ["dataset=opv2v", f"dataset.root={split}", "frames=2", "power_dbm=-20", "pictures=0"]
    words += ["sweep.checkpoint=[hardy,mine.safetensors]", "output_dir=both"]
    stop_at_frame(2, lambda: signal.raise_signal(signal.SIGTERM))
    assert main(["sweep", *words]) == 130
    shutil.copyfile(shipped("checkpoints") / "keen.safetensors", mine)
    assert "weights_sha256" in refusal("sweep", *words)
    shutil.copyfile(shipped("checkpoints") / "swift.safetensors", mine)
    assert main(["sweep", *words]) == 0
    found = tables(tmp_path / "both")
    singles = [evaluate(split, *words[2:4], f"checkpoint={name}") for name in ("hardy", "swift")]
    for row, single in zip(found["results"], singles, strict=True):
        assert row["ap_0.7"] == pytest.approx(single["ap"]["0.7"], abs=1e-3)
        assert (row["snr_db"], row["total_ms"]) == (single["snr_db"], single["total_ms"])
    pair = found["differences"][2]
    assert (pair["a"], pair["b"]) == (
        "refined checkpoint=hardy",
        "refined checkpoint=mine.safetensors",
    )
    assert [row["checkpoint"] for row in found["ego_alone"]] == ["hardy", "mine.safetensors"]
    assert "Did you mean 'compact'" in refusal("sweep", "sweep.checkpoint=[hardy,compcat]")


def test_reproduce_averages_over_its_seeds(split, tmp_path):
    words = ["dataset=opv2v", f"dataset.root={split}", "frames=1", "pictures=0", "checkpoint=swift"]
    words += ["grid.range_m=[-16,-8,-3,16,8,1]", "reproduce.draws=10", "reproduce.power_dbm=0"]
    words += ["reproduce.agents=2", "reproduce.seed=[0,1]", f"output_dir={tmp_path}"]
    assert main(["reproduce", *words]) == 0
    found = tables(tmp_path)
    row = found["against_power"][0]
    first, second = (seed["snr_db"] for seed in found["seeds"] if seed["name"] == row["name"])
    assert first != second and row["snr_db"] == pytest.approx((first + second) / 2)
    assert all(row["aircomp_mse_std"] for row in found["synthetic_power"])
