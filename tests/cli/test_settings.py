import json
import shlex
import subprocess
import sys

import pytest
import torch

from airfusion_perception import __version__
from airfusion_perception.cli.help import COMMANDS, SETTINGS_FILE
from airfusion_perception.cli.main import main
from airfusion_perception.cli.make_help import main_settings
from airfusion_perception.link.settings import PAPER_LINK, LinkSettings
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.schema import BY_COMMAND, Eval
from tests.support import ROOT

CONFIGS = sorted((path.parent.name, path.stem) for path in (ROOT / "conf").glob("**/*/*.yaml"))


@pytest.mark.parametrize(
    ("group", "name"), [config for config in CONFIGS if config != ("channel", "file")]
)
def test_every_config_composes(group, name):
    command = name.partition("_")[0] if group == "experiment" else "train"
    command = command if command in BY_COMMAND else "eval"
    real = ("opv2v", "v2x", "v2v4real", "fcooper")
    root = ["dataset.root=x"] if any(word in name for word in real) else []
    settings = Invocation(command, (f"{group}={name}", *root)).settings(BY_COMMAND[command])
    assert settings.parse(settings.plain()) == settings


def test_values_are_read_in_hydras_grammar(monkeypatch):
    monkeypatch.setenv("POWER", "-7")
    words = ("power_dbm=${oc.env:POWER}", "correct={pose:true}", "seed=${frames}", "frames=3")
    settings = Invocation("eval", words).settings(Eval)
    assert (settings.power_dbm, settings.correct.pose, settings.seed) == (-7, True, 3)
    assert Invocation("eval").settings(Eval).frames is None  # nothing stays in the cache


def test_the_link_files_equal_the_layers_links():
    links = [
        Invocation("eval", (f"link={name}",)).settings(Eval).link for name in ("fast", "paper")
    ]
    assert links == [LinkSettings(), PAPER_LINK]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("power_dmb=1", "Did you mean 'power_dbm'"),
        ("+power_dmb=1", "Did you mean 'power_dbm'"),
        ("++dataset.eog=each", "Did you mean 'dataset.ego'"),
        ("chanel=rician", "Did you mean 'channel'"),
        ("phase_error_deg=3", "Did you mean 'channel.phase_error_deg'"),
        ("channel.k_factor=1", "Did you mean 'channel.k_factor_db'"),
        ("channel=ricain", "Did you mean 'rician'"),
        ("scheme=gredy", "Did you mean 'greedy'"),
        ("checkpoint=compcat", "Did you mean 'compact'"),
        ("power_dbm=nan", "finite"),
        ("power_dbm=1e9", "less than or equal to 300"),
        ("power_dbm=1,2", "comma"),
        ("power_dbm=choice(1)", "--multirun"),
        ("model=paper", "use checkpoint=paper"),
        ("power_dbm=[", "cannot be read"),
        ("link.deadline_ms=-1", "link.deadline_ms=-1 is not allowed"),
        ("link.bitz=1", "Did you mean 'link.bits'"),
        ("frames=0", "frames=0"),
        ("link.spare_subcarriers=26", "leaves none"),
        ("grid.voxel_m=0.01", "limit"),
        ("dataset.max_agents=1000", "64"),
        ("dataset=opv2v", "dataset.root"),
        ("dataset.root=x", "dataset=opv2v"),
        ("dataset=opv2v dataset.root=nowhere", "nowhere is not a folder"),
        ("dataset=opv2v dataset.root=.", "holds no"),
        ("channel=file", "'channel.path' needs a value"),
        ("channel._target_=os.system", "subclass of Channel"),
        ("checkpoint=paper link.airtime_budget_ms=1", "scores its voxels"),
        ("link.pooling=max", "non-negative"),
        ("device=tpu", "auto, cpu, cuda"),
        ("rician", "name=value"),
        ("--fast", "--help"),
        pytest.param(
            "device=cuda",
            "no CUDA",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has CUDA"),
        ),
    ],
)
def test_a_mistake_is_one_message_and_leaves_no_folder(refusal, tmp_path, words, message):
    assert message in refusal("eval", *words.split())
    assert not (tmp_path / "outputs").exists()


def test_an_unknown_ego_and_an_output_that_cannot_be_written(refusal, split, tmp_path):
    data = ("dataset=opv2v", f"dataset.root={split}")
    assert "Did you mean '1001'" in refusal("eval", *data, "dataset.ego=91001")
    (tmp_path / "file").touch()
    assert "cannot be written" in refusal("eval", *data, "output_dir=file/run")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_two_examples_that_compose(command, capsys):
    assert main([command, "--help"]) == 0
    examples = [
        shlex.split(line)[2:]
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("  airfusion")
    ]
    assert len(examples) == 2
    assert [main([command, *words, "--show"]) for words in examples] == [0, 0]


def test_the_help_is_what_the_schema_says_today():
    assert json.loads(SETTINGS_FILE.read_text()) == main_settings(), "run `make help-texts`"


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from airfusion_perception.cli.main import main\n"
        "main(['--version']); main([]); main(['eval', '-h'])\n"
        "print({'numpy', 'hydra'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT)
    assert printed.startswith(f"airfusion {__version__}\nusage:") and printed.endswith("set()\n")


def test_show_lists_the_jobs_of_a_multirun(capsys):
    assert main(["eval", "--multirun", "channel=rician,tdl", "hydra/launcher=x", "--show"]) == 0
    assert capsys.readouterr().out.splitlines()[1] == "Job 1: airfusion eval channel=tdl"
