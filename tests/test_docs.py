"""The manual's commands and snippets run, its links lead somewhere, and it names every setting."""

import re
import shlex

import pytest

from airfusion_perception.cli.main import main
from airfusion_perception.runs.schema import BY_COMMAND, Sweep, Train
from tests.support import ROOT

PAGES = sorted(
    [
        *ROOT.glob("*.md"),
        *ROOT.glob("docs/*.md"),
        ROOT / "checkpoints/README.md",
        ROOT / "data/README.md",
    ]
)
COMMAND = re.compile(rf"(?:airfusion |tools/)({'|'.join(BY_COMMAND)})(?:\.py)?( [^`\n]*)?")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def commands(text):
    for name, rest in COMMAND.findall(re.sub(r"<[\w ]+>", "x", text.replace("\\\n", " "))):
        yield [name, *shlex.split(rest, comments=True)]


@pytest.fixture
def checkout(split, tmp_path, monkeypatch):
    """A folder in which simulated scenes stand where the manual expects OPV2V."""
    (tmp_path / "data/opv2v").mkdir(parents=True)
    for name in ("train", "validate", "test"):
        (tmp_path / "data/opv2v" / name).symlink_to(split)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)


@each_page
def test_blocks_run(page, checkout):
    for language, block in re.findall(r"```(bash|python)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(block, {"__name__": "manual"})
        for words in commands(block) if language == "bash" else ():
            short = ["frames=1", "pictures=0"] if words[0] in ("eval", "sweep") else []
            assert main([*words, *short]) == 0, words


@each_page
def test_the_other_commands_have_valid_settings(page, checkout):
    for words in commands(re.sub(r"```bash.*?```", "", page.read_text(), flags=re.DOTALL)):
        single = [
            re.sub(r"^(\w+=\w+),.*", r"\1", w)
            for w in words
            if not w.startswith(("hydra", "--multirun"))
        ]
        assert len(single) == 1 or main([*single, "--show"]) == 0, words


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def is_documented(name):
    """In code type: by its full name, or by its last part on a page that names its group."""
    *groups, leaf = name.split(".")
    for page in PAGES:
        code = " ".join(re.findall(r"`+([^`]+)`+", page.read_text()))
        words = set(re.findall(r"[\w.]+", code))
        in_group = bool(groups) and any(groups[-1] in word.split(".") for word in words)
        if any(f"{word}.".startswith(f"{name}.") for word in words) or (in_group and leaf in words):
            return True
    return False


def test_every_setting_is_in_the_manual():
    names = {name for schema in (Sweep, Train) for name in schema.names()}
    assert {n for n in names if not n.startswith("model.") and not is_documented(n)} == set()
    assert not is_documented("link.guard") and not is_documented("train.step")  # parts of names
