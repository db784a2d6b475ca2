"""The sets behind the shipped models and their figures, as commit 66159f0 made them."""

import numpy as np
import pytest
import yaml

from airfusion_perception.simulation import writer
from airfusion_perception.simulation.scene import SimulationSettings, record_scene
from tests.support import ROOT

# The cache's folder. Then, of the first scene's last recording: the points, their mean, the
# labels, and the sum of their speeds, locations and extents.
RELEASED = {
    "demo": ("demo-fb77f801af", 44204, [-2.9112, 2.1194, -3.3668, 0.9274], 29, 852.7666),
    "unseen": ("unseen-9a595d953e", 44104, [-1.3612, -4.6785, -2.1791, 0.9499], 16, 588.9295),
    "simulated": ("train-7c1c73456b", 43658, [0.9051, -0.4349, -1.2695, 0.9562], 31, 1003.4541),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_set_keeps_its_scenes_and_its_folder(name, tmp_path, monkeypatch):
    folder, points, mean, labels, total = RELEASED[name]
    values = yaml.safe_load((ROOT / f"conf/dataset/{name}.yaml").read_text())
    settings = SimulationSettings.parse(values["simulation"])
    *_, last = record_scene(settings, 0)
    cars = last.annotation["vehicles"].values()
    # Another processor may round a grazing ray the other way.
    assert len(last.cloud) == pytest.approx(points, abs=2)
    assert last.cloud.mean(axis=0, dtype=float) == pytest.approx(mean, abs=5e-3)
    assert len(cars) == labels
    numbers = [[car["speed"], *car["location"], *car["extent"]] for car in cars]
    assert np.sum(numbers) == pytest.approx(total, abs=1e-4)
    monkeypatch.setattr(writer, "write_split", lambda *_: None)
    monkeypatch.setattr(writer, "cache_home", lambda: tmp_path)
    assert writer.cached_split(settings).name == folder


def test_the_tests_own_scenes_are_the_released_ones(split):
    stem = split / "tests_00000/1002/000002"
    table = stem.with_suffix(".pcd").read_bytes().partition(b"DATA binary\n")[2]
    points = np.frombuffer(table, "<f4").reshape(-1, 4)[:, :3]
    assert len(points) == pytest.approx(44320, abs=2)
    assert points.mean(axis=0, dtype=float) == pytest.approx([-0.7432, -1.0198, -1.2594], abs=5e-3)
    assert len(yaml.safe_load(stem.with_suffix(".yaml").read_text())["vehicles"]) == 13


def test_an_extra_is_stored_only_when_it_is_on():
    assert "manoeuvre_share" not in SimulationSettings().plain()
    assert SimulationSettings(manoeuvre_share=0.5).plain()["manoeuvre_share"] == 0.5
