"""Weights from elsewhere: their statistics, their checksums and the intensities they expect."""

import numpy as np
import pytest
import torch

import airfusion_perception as af
from airfusion_perception.common.errors import InputError
from airfusion_perception.data.frames import Agent
from airfusion_perception.interop.opencood.checkpoint import read_config, read_weights
from airfusion_perception.runs import calibration
from tests.interop.test_zoo import config_of, save
from tests.model.networks import Tiny


def test_without_the_simulator_the_users_frames_give_the_statistics(split, monkeypatch, caplog):
    monkeypatch.setattr(calibration, "simulator_available", lambda: False)
    monkeypatch.setattr(calibration, "cached_split", pytest.fail)
    model, frames = af.load_model(Tiny()), af.open_dataset("opv2v", root=split)
    # Over the default range of -3 to 3, four bits would leave an error of about 0.013.
    digital = af.evaluate(model, frames[:1], scheme="digital_sparse", link={"bits": 4})
    assert 0 < digital["aircomp_mse"] < 0.001 and "frames of your data set" in caplog.text


def test_zeroed_bytes_in_a_pth_file_are_noticed(tmp_path):
    torch.save({"weight": torch.rand(20_000)}, path := tmp_path / "latest.pth")
    assert read_weights(path)["weight"].all()
    content = bytearray(path.read_bytes())
    content[20_000:24_096] = bytes(4096)
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"latest\.pth is damaged"):
        read_weights(path)


@pytest.mark.parametrize(
    ("trained_on", "expected"), [("dairv2x", [200 / 256, 0.5 / 256]), ("opv2v", [200 / 255, 0.5])]
)
def test_a_model_trained_on_dair_gets_stored_intensities_over_256(tmp_path, trained_on, expected):
    config = config_of("CoAlign F-Cooper") | {"fusion": {"dataset": trained_on}}
    model = read_config(save(tmp_path, config, {}) / "config.yaml")
    agents = [
        Agent("car", None, np.float32([[5, 1, -1, 200 / 255]]), np.eye(4), intensity_scale=255),
        Agent("mast", None, np.float32([[5, 1, -1, 0.5]]), np.eye(4), roadside=True),
    ]
    assert model.pillars(agents).points[:, 3] == pytest.approx(expected)
