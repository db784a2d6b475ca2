"""Every public name is in the reference, and has an example that runs."""

import doctest
import importlib
import re

import pytest

from tests.support import ROOT

PACKAGES = [f"airfusion_perception{part}" for part in ("", ".solver", ".data", ".radio")]
LISTED = re.findall(r"^::: (\S+)", (ROOT / "docs/reference/api.md").read_text(), re.MULTILINE)


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def test_the_reference_lists_all_that_is_exported():
    exported = {
        find(f"{p}.{name}") for p in PACKAGES for name in importlib.import_module(p).__all__
    }
    assert exported <= set(map(find, LISTED))


@pytest.mark.parametrize("path", LISTED)
def test_the_example_runs(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(find(path).__doc__, {}, path, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
