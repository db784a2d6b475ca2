"""The Python calls against the commands, which take the same settings as words."""

import json
import shlex
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from pydantic import PrivateAttr

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.schemes import BUILT_IN
from examples.plugins.my_scheme import StrongestHelpers
from tests.support import ROOT


def run_eval(split, folder, words):
    data = ["dataset=opv2v", f"dataset.root={split}", "checkpoint=compact", "frames=2"]
    assert main(["eval", *data, "pictures=0", f"output_dir={folder}", *words.split()]) == 0
    lines = (folder / "detections.jsonl").read_text().splitlines()
    return json.loads((folder / "metrics.json").read_text()), json.loads(lines[1])


@pytest.mark.parametrize(
    ("words", "keywords", "warned"),
    [
        ("power_dbm=-15 scheme=greedy", {"power_dbm": np.float32(-15), "scheme": "greedy"}, 0),
        (
            "channel=tdl channel.profile=D link.deadline_ms=0.5 link.bits=2 seed=3",
            {"channel": af.Tdl(profile="D"), "link": {"deadline_ms": 0.5, "bits": 2}, "seed": 3},
            1,
        ),
        (
            "scheme=late channel=sidelink channel.bandwidth_mhz=20 link.iq=false",
            {
                "scheme": BUILT_IN["late"],
                "channel": af.Sidelink(bandwidth_mhz=20),
                "link.iq": False,
            },
            1,
        ),
        (
            "dataset.pose_error_m=0.4 dataset.max_agents=2 correct.pose=true",
            {"dataset": {"pose_error_m": 0.4, "max_agents": 2}, "correct": {"pose": True}},
            0,
        ),
        (
            "link=paper link.waiver=dataset scheme=naive grid.range_m=[-32,-16,-3,32,16,1]",
            {
                "link.waiver": "dataset",
                "link": "paper",
                "scheme": "naive",
                "grid": {"range_m": np.array([-32, -16, -3, 32, 16, 1])},
            },
            1,
        ),
        (
            "dataset.sensor_height_m=2.1 scheme=examples.plugins.my_scheme.StrongestHelpers "
            "link.helpers=1",
            {"dataset.sensor_height_m": 2.1, "scheme": StrongestHelpers(helpers=1)},
            0,
        ),
    ],
)
def test_the_calls_give_what_eval_writes(
    model, frames, split, tmp_path, recwarn, words, keywords, warned
):
    metrics, line = run_eval(split, tmp_path, words)
    assert af.evaluate(model, frames[:2], **keywords) == metrics
    seen = af.perceive(model, frames[:2][1], **keywords)
    assert (seen.boxes.tolist(), seen.scores.tolist()) == (line["boxes"], line["scores"])
    assert len(seen.boxes) and seen.ledger.total_ms == line["total_ms"] > 0
    assert [str(w.message) for w in recwarn if w.category is UserWarning] == metrics["warnings"]
    assert len(metrics["warnings"]) == warned


def test_frames_may_be_a_slice_a_list_or_a_count(model, frames, split, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = af.evaluate(model, frames[:1])
    assert first == af.evaluate(model, [frames[0]]) == af.evaluate(model, frames, frames=1)
    assert first == af.evaluate(model=model, frames=frames[[0]])
    assert first == af.evaluate("compact", af.open_dataset("opv2v", split, frames=1))
    assert first != af.evaluate(model, frames[-1]) and not list(tmp_path.iterdir())
    assert len(list(frames)) == len(frames) == 4 and frames.index(frames[1:][1]) == 2
    assert len(af.open_dataset("opv2v", root=split, ego="each")) == 12


def test_a_call_leaves_the_model_as_it_was(model, frames):
    before = af.perceive(model, frames[0])
    strict = af.perceive(model, frames[0], score_threshold=0.9, device=torch.device("cpu"))
    assert 0 < len(strict.boxes) < len(before.boxes)
    np.testing.assert_array_equal(af.perceive(model, frames[0]).boxes, before.boxes)
    loaded_so = af.load_model("compact", score_threshold=0.9, device="cpu")
    np.testing.assert_array_equal(af.perceive(loaded_so, frames[0]).boxes, strict.boxes)


def test_classes_that_cannot_be_imported(model, frames):
    class Level(af.EqualLoss):
        _gain: float = PrivateAttr(1.0)

        def fading(self, rng, intervals, agents):
            return np.full((intervals, agents, self.subcarriers), self._gain, complex)

    class Choosy(StrongestHelpers):
        threshold: float = 0.9

    def seen(**keywords):
        return af.perceive(model, frames[0], **keywords)

    np.testing.assert_array_equal(seen(channel=Level).boxes, seen(channel="awgn").boxes)
    weak = Level()
    weak._gain = 0.1
    assert seen(channel=weak).snr_db.mean() < seen(channel=Level()).snr_db.mean() - 15
    usual = seen(scheme=StrongestHelpers).voxels_sent
    assert 0 < seen(scheme=Choosy).voxels_sent < usual
    assert seen(scheme=Choosy(), link={"threshold": 0.3}).voxels_sent == usual


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("power_dmb=1", {"power_dmb": 1}),
        ("link.bitz=1", {"link": {"bitz": 1}}),
        ("channel=ricain", {"channel": "ricain"}),
        ("channel=tdl channel.profil=D", {"channel": af.Tdl(), "channel.profil": "D"}),
        ("scheme=gredy", {"scheme": "gredy"}),
        ("link.deadline_ms=-1", {"link.deadline_ms": -1}),
        ("link.pooling=max", {"link": {"pooling": "max"}}),
        ("fuse_at=features", {"fuse_at": "features"}),
    ],
)
def test_a_mistake_gets_the_commands_message(model, frames, refusal, words, keywords):
    message = refusal("eval", "checkpoint=compact", *words.split())
    for call, given in ((af.evaluate, frames), (af.perceive, frames[0])):
        with pytest.raises(ValueError) as error:
            call(model, given, **keywords)
        assert f"error: {error.value}\n" == message


def test_mistakes_that_only_a_call_can_make(model, frames, split):
    other = af.open_dataset("opv2v", split, max_agents=2)
    for message, call in {
        "group, with correct.pose": lambda: af.perceive(model, frames[0], correct=True),
        "one frame": lambda: af.perceive(model, frames),
        "Use evaluate": lambda: af.perceive(model, frames[0], output_dir="x"),
        "is a model": lambda: af.evaluate(frames),
        "empty": lambda: af.evaluate(model, frames[:0]),
        "open_dataset or make_frame": lambda: af.evaluate(model, [0, 1]),
        "different data sets": lambda: af.evaluate(model, [frames[0], other[1]]),
        "dataset.ego would choose": lambda: af.evaluate(model, frames[:1], dataset={"ego": "each"}),
        "other weights": lambda: af.evaluate(model, frames, checkpoint="paper"),
        "needs an output_dir": lambda: af.evaluate(model, frames, pictures=1),
        "not a setting of the model": lambda: af.load_model(power_dbm=0),
        "Did you mean 'compact'": lambda: af.load_model("compcat"),
        "Did you mean 'dataset.ego'": lambda: af.open_dataset("opv2v", split, eog="each"),
        "no block": lambda: af.perceive(model, frames[0], scheme="late").plot_block(),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(IndexError, match="no frame 4 among 4"):
        frames[4]


def test_a_call_with_a_folder_resumes_and_names_its_command(model, frames, tmp_path, stop_at_frame):
    keywords = {"channel": af.Tdl(profile="D"), "link": {"iq": False}, "frames": 2, "pictures": 0}
    written = stop_at_frame(2, Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        af.evaluate(model, frames, output_dir=tmp_path / "a", **keywords)
    with pytest.raises(ValueError, match="unfinished run with frames_sha256"):
        af.evaluate(model, frames[1:], output_dir=tmp_path / "a", **keywords)
    metrics = af.evaluate(model, frames, output_dir=tmp_path / "a", **keywords)
    assert len(written) == 3
    command = shlex.split(json.loads((tmp_path / "a/run.json").read_text())["command"])
    assert main([*command[1:], f"output_dir={tmp_path / 'b'}"]) == 0
    assert metrics == json.loads((tmp_path / "b/metrics.json").read_text())


def test_train_gives_the_commands_weights(model, frames, split, tmp_path):
    before = af.perceive(model, frames[0]).scores
    small = {"steps": 2, "batch_size": 2, "crop_m": 16, "power_dbm": (-20, 0)}
    trained = af.train(model, frames, **small, validation={"frames": 1}, output_dir=tmp_path / "a")
    words = [f"train.{name}={json.dumps(value).replace(' ', '')}" for name, value in small.items()]
    words += ["checkpoint=compact", "dataset=opv2v", f"dataset.root={split}", "validation.frames=1"]
    assert main(["train", *words, f"output_dir={tmp_path / 'b'}"]) == 0
    ours, theirs = (
        af.perceive(m, frames[0]).scores for m in (trained, af.load_model(tmp_path / "b"))
    )
    assert ours.tolist() == theirs.tolist() != before.tolist()
    assert af.perceive(model, frames[0], score_threshold=0.01).scores[0] == before[0]


def test_a_users_own_hydra_program_goes_on(tmp_path):
    with initialize_config_dir(str(tmp_path), version_base="1.3"):
        theirs = GlobalHydra.instance().hydra
        with pytest.raises(ValueError, match="needs its folder"):
            af.open_dataset("v2xreal")
        assert GlobalHydra.instance().hydra is theirs


def test_the_import_is_light_and_every_name_resolves():
    script = "import sys, airfusion_perception; print({'numpy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT) == "set()\n"
    assert [getattr(af, name).__name__ for name in af.__all__] == af.__all__
