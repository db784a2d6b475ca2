"""The manual's commands and code run, its links resolve, and it describes every setting."""

import logging
import re
import shlex
import sys
from pathlib import Path

import pytest

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.cli.make_help import (
    PRESENTED_MODELS,
    REFERENCE_FILE,
    main_settings,
    settings_reference,
)
from airfusion_perception.compat.link import OldSwitches
from airfusion_perception.protocol import power_rules
from airfusion_perception.runs.composing import compose_values
from airfusion_perception.runs.config import split_override
from airfusion_perception.runs.models import shipped_models
from airfusion_perception.runs.schema import BY_COMMAND
from tests.support import ROOT

MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [*ROOT.glob("*.md"), *MANUAL, ROOT / "checkpoints/README.md", ROOT / "data/README.md"]
COMPATIBILITY = ROOT / "docs/compatibility.md"
BLOCK = re.compile(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', re.DOTALL)
COMMAND = re.compile(rf"(?:airfusion |tools/)({'|'.join(BY_COMMAND)})(?:\.py)?( [^`\n]*)?")
FCOOPER = "models/fcooper"  # where the manual expects a trained F-Cooper
ONE_FRAME = "frames=1 pictures=0 grid.range_m=[-19.2,-9.6,-3,19.2,9.6,1]"
SHORT = {
    "eval": ONE_FRAME,
    "sweep": ONE_FRAME,
    "score": "frames=1",
    "reproduce": f"{ONE_FRAME} reproduce.draws=10 reproduce.power_dbm=[0] reproduce.agents=[2]",
    "train": "train.steps=2 train.batch_size=1 train.workers=0 validation.frames=1",
}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def commands(text):
    text = re.sub(r"<[\w -]+>", "x", text.replace("\\\n", " "))
    for name, rest in COMMAND.findall(text):
        yield [name, *shlex.split(rest, comments=True)]


def shortened(words):
    """The command on part of one frame, or for two steps, without a cluster's launcher."""
    words = [word for word in words if not word.startswith("hydra")]
    chosen = dict(split_override(word) for word in words if re.match("(dataset|experiment)=", word))
    folder = Path(words[words.index("--config-dir") + 1]) if "--config-dir" in words else None
    dataset = compose_values(words[0], chosen, folder and folder.resolve()).get("dataset", {})
    fewer = ["dataset.simulation.scenes=2"] if dataset.get("simulation") else []
    return [*words, *SHORT.get(words[0], "").split(), *fewer]


@pytest.fixture
def checkout(split, tmp_path, monkeypatch):
    """A folder in which simulated scenes stand where the manual expects OPV2V."""
    (tmp_path / "data/opv2v").mkdir(parents=True)
    for name in ("train", "validate", "test"):
        (tmp_path / "data/opv2v" / name).symlink_to(split)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    # --config-dir and --multirun change these for the whole process.
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "argv", list(sys.argv))
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))
    level = logging.root.level
    yield
    logging.root.setLevel(level)


def runnable(page):
    return [block for block in BLOCK.findall(page.read_text()) if block[0] in ("bash", "python")]


@each([page for page in PAGES if runnable(page)])
def test_a_page_can_be_followed_from_top_to_bottom(page, checkout, request):
    """If a page needs the trained F-Cooper and that is absent, the test skips from there on."""
    namespace = {"__name__": "manual"}
    for language, file, block in BLOCK.findall(page.read_text()):
        if FCOOPER in block and not Path(FCOOPER).exists():
            folders = request.getfixturevalue("real_files").rglob("fcooper")
            Path(FCOOPER).parent.mkdir(exist_ok=True)
            Path(FCOOPER).symlink_to(next(folders, None) or pytest.skip("no trained F-Cooper"))
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(block)
        elif language == "python":
            exec(block, namespace)
        elif language == "bash":
            assert list(commands(block)), block
            for words in commands(block):
                assert main(shortened(words)) == 0, words


@each(sorted(ROOT.glob("docs/guides/*.md")))
def test_every_guide_has_code_that_runs(page):
    assert runnable(page)


@each(PAGES)
def test_the_other_commands_have_valid_settings(page, checkout):
    for words in commands(re.sub(r"```bash.*?```", "", page.read_text(), flags=re.DOTALL)):
        single = [
            re.sub(r"^(\w+=\w+),.*", r"\1", word)
            for word in words
            if not word.startswith(("hydra", "--multirun"))
        ]
        assert len(single) == 1 or main([*single, "--show"]) == 0, words


@each([*PAGES, *sorted(ROOT.glob("docs/tutorials/*.ipynb"))])
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_site_has_every_page():
    listed = re.findall(r"- ([\w/]+\.md)", (ROOT / "mkdocs.yml").read_text())
    assert {page.relative_to(ROOT / "docs").as_posix() for page in MANUAL} <= set(listed)


def all_settings():
    names = {name for schema in BY_COMMAND.values() for name in schema.names()}
    for kind in (getattr(af, name) for name in af.__all__):
        if isinstance(kind, type) and issubclass(kind, af.Channel):
            names |= {f"channel.{name}" for name in kind.names()}
    return names | {
        f"link.{name}" for rule in power_rules.BUILT_IN.values() for name in rule.names()
    }


def test_every_setting_has_a_description_in_the_reference():
    rows = re.findall(r"^\| `([\w.]+)` (\|.*)", settings_reference(), re.MULTILINE)
    # A description is a sentence, and a list of choices does not count as one.
    assert [name for name, row in rows if not re.search(r"\| (?!Choices)\S[^|]*\. ", row)] == []

    names = {name.replace("dataset.simulation.", "simulation.") for name in all_settings()}
    groups = {name.rpartition(".")[0] for name in names}
    missing = names - groups - {name for name, _ in rows}
    assert missing == {f"link.{name}" for name in OldSwitches.model_fields}
    assert [name for name in missing if f"`{name}`" not in COMPATIBILITY.read_text()] == []


def test_the_settings_reference_is_current():
    assert REFERENCE_FILE.read_text() == settings_reference(), "run `make help-texts`"


def test_the_settings_that_the_manual_names_exist():
    names = all_settings()
    groups = "|".join({name.partition(".")[0] for name in names if "." in name} - {"model"})
    for page in PAGES:
        text = BLOCK.sub("", page.read_text())
        own = re.findall(r"^    (\w+): ", page.read_text(), re.MULTILINE)  # an example's fields
        named = re.findall(rf"[` ']((?:{groups})\.[a-z]\w*)(?<!\.md)(?<!\.py)[`=]", text)
        unknown = {name for name in set(named) - names if name.partition(".")[2] not in own}
        assert unknown <= {"link.helpers", "link.level"}, page  # those of users' classes


def test_earlier_models_and_switches_appear_only_under_compatibility():
    earlier = {*shipped_models().keys() - set(PRESENTED_MODELS), *OldSwitches.model_fields}
    pattern = re.compile(rf"(?:[`=]|link\.|train_)({'|'.join(earlier)})\b")
    assert set(pattern.findall(COMPATIBILITY.read_text())) == earlier
    found = {page.name: pattern.findall(page.read_text()) for page in {*PAGES} - {COMPATIBILITY}}
    assert {page: names for page, names in found.items() if names} == {}
    assert not earlier & set(re.findall(r"\w+", str(main_settings())))
