"""Compiled code and simulated scenes when nothing is writable, or when a source file changes."""

import errno
import os
import subprocess
import sys

from airfusion_perception.simulation import writer
from airfusion_perception.simulation.scene import SimulationSettings

CALLEE = """
from airfusion_perception.common.jit import compiled
@compiled()
def value():
    return {}
"""
CALLER = """
from airfusion_perception.common.jit import compiled
from example.callee import value
@compiled()
def twice():
    return 2 * value()
"""
ONE_SCENE = SimulationSettings(
    scenes=1, frames_per_scene=1, min_agents=2, max_agents=2, rings=(32,)
)


def write_package(folder, value):
    (folder / "example").mkdir(exist_ok=True)
    (folder / "example/caller.py").write_text(CALLER)
    (folder / "example/callee.py").write_text(CALLEE.format(value))


def call(folder, **variables):
    """The result of `twice()` in a new process, its cache hits, and the process's stderr."""
    script = "from example.caller import twice; print(twice(), len(twice.stats.cache_hits))"
    env = os.environ | {"NUMBA_CACHE_DIR": ""} | {k: str(v) for k, v in variables.items()}
    done = subprocess.run(
        [sys.executable, "-Bc", script], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return *map(int, done.stdout.split()), done.stderr


def test_cached_code_is_reused_until_a_callee_in_another_file_changes(tmp_path):
    write_package(tmp_path, 1)
    assert [call(tmp_path), call(tmp_path)] == [(2, 0, ""), (2, 1, "")]
    write_package(tmp_path, 5)
    assert call(tmp_path) == (10, 0, "")


def test_code_compiles_when_the_install_and_the_home_are_not_writable(tmp_path):
    write_package(tmp_path, 1)
    blocked = tmp_path / "example/__pycache__"
    blocked.touch()  # a file in place of a folder stops root too, unlike permissions
    homes = {"HOME": blocked, "XDG_CACHE_HOME": blocked}
    value, _, errors = call(tmp_path, **homes, AIRFUSION_CACHE=blocked)
    assert value == 2 and errors.count("NUMBA_CACHE_DIR") == 1
    assert call(tmp_path, **homes, AIRFUSION_CACHE=tmp_path / "cache") == (2, 0, "")
    assert list((tmp_path / "cache/numba").rglob("*.nbi"))


def test_a_complete_scene_cache_is_used_without_writing_to_it(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setenv("AIRFUSION_CACHE", str(tmp_path))
    folder = writer.cached_split(ONE_SCENE)
    monkeypatch.setattr(writer, "FileLock", refuse)
    assert writer.cached_split(ONE_SCENE) == folder


def test_scenes_go_to_a_temporary_folder_if_the_cache_is_not_writable(
    tmp_path, monkeypatch, caplog
):
    (tmp_path / "file").touch()
    monkeypatch.setenv("AIRFUSION_CACHE", str(tmp_path / "file"))
    folder = writer.cached_split(ONE_SCENE)
    assert list(folder.glob("*/*/*.pcd")) and writer.cached_split(ONE_SCENE) == folder
    assert caplog.text.count("Set AIRFUSION_CACHE") == 1
