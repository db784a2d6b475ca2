"""The manual's commands and snippets run, its links lead somewhere, and it names every setting."""

import re
import shlex

import pytest

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.runs.schema import BY_COMMAND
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


def settings_described(text):
    """By their full names in code type, or in the first column of a table of their group.

    Such a table has the group in its first heading, or as `group.*` in the line above it.
    """
    text = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    found = set(re.findall(r"`([\w.]+\.\w+)(?:=[^`]*)?`", text))
    for above, heading, rows in re.findall(r"(.*)\n\n\| (.*?) \|.*\n((?:\|.*\n)+)", text):
        groups = re.findall(r"`([\w.]+\.)\*`", above) or [heading.strip("`.") + "."]
        groups = [""] if groups == ["Setting."] else groups
        cells = " ".join(row.split("|")[1] for row in rows.splitlines())
        found |= {group + name for group in groups for name in re.findall(r"`([\w.]+)`", cells)}
    return found


def test_a_word_on_a_groups_page_does_not_describe_a_setting():
    page = "`link.iq=false` and `bits`, `seed`.\n\n"
    page += "| `train.` | x |\n| - | - |\n| `steps` | `crop_m` |\n"
    assert settings_described(page) == {"link.iq", "train.steps"}


def test_every_setting_is_in_the_manual():
    """A channel's fields may also be attributes in the reference."""
    names = {name for schema in BY_COMMAND.values() for name in schema.names()}
    found = {name for page in PAGES for name in settings_described(page.read_text())}
    for kind in (getattr(af, name) for name in af.__all__):
        if isinstance(kind, type) and issubclass(kind, af.Channel):
            names |= {f"channel.{name}" for name in kind.names()}
            found |= {f"channel.{name}" for name in re.findall(r"\n +(\w+): ", kind.__doc__)}
    groups = {name.rpartition(".")[0] for name in names}
    assert names - groups - found == set()


def test_the_site_has_every_page():
    listed = re.findall(r"- (\w+\.md)", (ROOT / "mkdocs.yml").read_text())
    assert {page.name for page in ROOT.glob("docs/*.md")} <= set(listed)
