import shutil
import sys
from types import SimpleNamespace

import pytest

from airfusion_perception.common.errors import InputError
from airfusion_perception.simulation import simulator_available, writer
from airfusion_perception.simulation.scene import SimulationSettings


@pytest.mark.parametrize("kind", [{}, {"encoding": "ascii"}, {"physical_share": 1}])
def test_the_estimate_is_near_the_size_on_disk(kind, tmp_path):
    scenes = 6 if "physical_share" in kind else 1  # physical LiDARs differ widely
    settings = SimulationSettings(scenes=scenes, min_agents=2, max_agents=2, **kind)
    writer.write_split(settings, tmp_path)
    written = sum(path.stat().st_size for path in tmp_path.rglob("*.*"))
    assert scenes * writer.scene_bytes(settings) == pytest.approx(written, rel=0.3)


def test_a_large_set_is_announced_or_refused(tmp_path, monkeypatch, capsys):
    written, disk = [], SimpleNamespace(free=5e9)
    monkeypatch.setenv("AIRFUSION_CACHE", str(tmp_path))
    monkeypatch.setattr(writer, "_write_scene", lambda _, scene: written.append(scene))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    writer.cached_split(SimulationSettings(scenes=10))
    assert len(written) == 10 and "GB" not in capsys.readouterr().err
    folder = writer.cached_split(SimulationSettings(scenes=1600))
    assert f"1,600 scene(s), which take about 4.03 GB in {folder}" in capsys.readouterr().err
    disk.free, written[:] = 3e9, []
    with pytest.raises(InputError, match=r"4\.03 GB .* only 3\.00 GB are free.*AIRFUSION_CACHE"):
        writer.cached_split(SimulationSettings(scenes=1600))
    assert not written


def test_whether_the_simulator_can_run(tmp_path, monkeypatch):
    assert simulator_available()
    for name in ("embreex", "embreex.rtcore_scene"):
        monkeypatch.setitem(sys.modules, name, None)
    assert not simulator_available()
    with pytest.raises(InputError, match="needs embreex"):
        writer.write_split(SimulationSettings(scenes=1), tmp_path)
