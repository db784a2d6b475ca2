"""A resumed run keeps the frames that are still valid, and only those."""

import json
import shutil
import signal
import zlib

import numpy as np
import pytest

from airfusion_perception.cli.main import main
from tests.data.writing import load_pcd, save_pcd
from tests.support import edit_yaml


def press_ctrl_c():
    raise KeyboardInterrupt


def preempt():
    signal.raise_signal(signal.SIGTERM)


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture
def command(scene, tmp_path, monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_RESTART_COUNT"):
        monkeypatch.delenv(name, raising=False)
    data = ["dataset=opv2v", f"dataset.root={scene}"]
    return ["eval", *data, "pictures=0", f"output_dir={tmp_path / 'run'}"]


def shift_labels(scene, stamp="000000"):
    def shift(label):
        for vehicle in label["vehicles"].values():
            vehicle["location"][0] += 3

    for path in scene.glob(f"*/{stamp}.yaml"):
        edit_yaml(path, shift)


def thin_a_helpers_cloud(scene):
    save_pcd(scene / "1001/000000.pcd", load_pcd(scene / "1001/000000.pcd")[::9])


def remove_a_helper(scene):
    shutil.rmtree(scene / "1002")


def restore(scene, split):
    shutil.rmtree(scene)
    shutil.copytree(split / "tests_00000", scene, copy_function=shutil.copyfile)


def as_format_2(journal):
    for path in journal.glob("*.log"):
        entry = json.loads(path.read_bytes()[9:]) | {"format": 2}
        del entry["inputs"]
        text = json.dumps(entry).encode()
        path.write_bytes(b"%08x %b\n" % (zlib.crc32(text), text))


@pytest.mark.parametrize(
    ("spoil", "more", "old_format"),
    [
        (shift_labels, [], False),
        (shift_labels, [], True),
        (thin_a_helpers_cloud, [], False),
        (remove_a_helper, [], False),
        (remove_a_helper, [], True),
        (lambda scene: shift_labels(scene, "000002"), ["score_at=delivery"], False),
    ],
)
def test_a_frame_whose_files_changed_is_evaluated_again(
    spoil, more, old_format, command, scene, split, tmp_path, stop_at_frame, evaluate, caplog
):
    spoil(scene)
    tried = stop_at_frame(2, press_ctrl_c)
    assert main([*command, *more]) == 130
    if old_format:
        as_format_2(tmp_path / "run/journal")
    restore(scene, split)
    assert main([*command, *more]) == 0
    assert len(tried) == 4 and "1 finished frame(s)" in caplog.text
    assert metrics(tmp_path / "run") == evaluate(scene, *more)


@pytest.mark.parametrize("old_format", [False, True])
def test_a_fresh_copy_of_the_same_data_costs_no_progress(
    old_format, command, scene, split, tmp_path, stop_at_frame
):
    tried = stop_at_frame(2, press_ctrl_c)
    assert main(command) == 130
    if old_format:
        as_format_2(tmp_path / "run/journal")
    restore(scene, split)
    assert (main(command), len(tried)) == (0, 3)


def test_changed_channel_gains_invalidate_every_frame(command, tmp_path, stop_at_frame):
    path, tried = tmp_path / "gains.npy", stop_at_frame(2, press_ctrl_c)
    for gain, code in ((0.1, 130), (0.2, 0)):
        np.save(path, np.full((3, 2, 26), gain))
        assert main([*command, "channel=file", f"channel.path={path}"]) == code
    assert len(tried) == 4


@pytest.mark.parametrize(
    ("stop", "restarts", "more", "resumes"),
    [
        (preempt, "0", [], True),
        (press_ctrl_c, "1", [], True),
        (press_ctrl_c, "0", [], False),
        (preempt, "1", ["seed=1"], False),
    ],
)
def test_overwrite_keeps_the_progress_of_a_preempted_job(
    stop, restarts, more, resumes, command, stop_at_frame, monkeypatch
):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    tried = stop_at_frame(2, stop)
    assert main([*command, "overwrite=true"]) == 130
    monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
    assert main([*command, "overwrite=true", *more]) == 0
    assert len(tried) == (3 if resumes else 4)


def test_a_requeued_job_keeps_a_run_that_it_finished(command, stop_at_frame, monkeypatch, capsys):
    tried = stop_at_frame(0, None)
    for job, restarts, frames in (("7", "0", 1), ("7", "1", 1), ("8", "1", 2)):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        assert (main([*command, "frames=1", "overwrite=true"]), len(tried)) == (0, frames)
    assert capsys.readouterr().out.count("An earlier attempt of this job finished") == 1
