import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from airfusion_perception.cli.main import main
from airfusion_perception.evaluation.running.journal import Journal
from airfusion_perception.simulation.scene import SimulationSettings
from airfusion_perception.simulation.writer import write_split
from tests.support import ROOT

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("AIRFUSION_EXAMPLES", 100)),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["AIRFUSION_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def split(tmp_path_factory):
    """Two scenes of two frames, each with the vehicles 1000, 1001 and 1002. Never change it."""
    folder = tmp_path_factory.mktemp("data") / "test"
    write_split(
        SimulationSettings(
            series="tests",
            scenes=2,
            frames_per_scene=2,
            min_agents=3,
            max_agents=3,
            rings=(32,),
            roadside_share=0,
        ),
        folder,
    )
    return folder


@pytest.fixture
def scene(split, tmp_path):
    """A copy of the first scene, to damage."""
    return Path(shutil.copytree(split / "tests_00000", tmp_path / "test" / "2021_08_18_19_48_05"))


@pytest.fixture
def evaluate(tmp_path):
    """Run `eval` on a folder, or on the demo, and return its metrics."""

    def run(root, *overrides):
        folder = tmp_path / f"eval{len(list(tmp_path.glob('eval*')))}"
        data = ["dataset=opv2v", f"dataset.root={root}"] if root else []
        assert main(["eval", *data, "pictures=0", f"output_dir={folder}", *overrides]) == 0
        return json.loads((folder / "metrics.json").read_text(), parse_constant=pytest.fail)

    return run


@pytest.fixture
def stop_at_frame(monkeypatch):
    """Have `stop` called once, just before a run stores its frame `number`. Lists what it tried."""

    def arm(number, stop):
        append, tried = Journal.append, []

        def stopping(journal, key, entry):
            tried.append(key)
            if len(tried) == number:
                stop()
            append(journal, key, entry)

        monkeypatch.setattr(Journal, "append", stopping)
        return tried

    return arm


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    """Run a command that has to fail, and return its one message."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        assert main(words) == 1
        error = capsys.readouterr().err
        assert error.count("error: ") >= 1 and "Traceback" not in error
        message = error[error.index("error: ") :]
        assert message.count("\n") == 1
        return message

    return run


@pytest.fixture(scope="session")
def real_files():
    if "AIRFUSION_SAMPLES" not in os.environ:
        pytest.skip("AIRFUSION_SAMPLES is not set; CONTRIBUTING.md says what it holds")
    return Path(os.environ["AIRFUSION_SAMPLES"])


@pytest.fixture(scope="session")
def real_scene(real_files):
    return next(real_files.rglob("2021_08_21_17_30_41"), None) or pytest.skip("no sample scene")


@pytest.fixture(scope="session")
def foreign_pcds():
    folder = Path(os.environ.get("AIRFUSION_PCD_SAMPLES", ROOT.parent / "shared/samples/pcd"))
    return folder if folder.is_dir() else pytest.skip("AIRFUSION_PCD_SAMPLES is not a folder")
