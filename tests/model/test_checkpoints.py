import hashlib
import json

import pytest
import safetensors.torch
import torch

from airfusion_perception.common.errors import InputError
from airfusion_perception.model.checkpoint import read_checkpoint, save_checkpoint
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import open_checkpoint, shipped_models
from airfusion_perception.runs.schema import Train
from tests.support import ROOT


def test_a_checkpoint_comes_back_whole(tmp_path):
    model = open_checkpoint("paper")
    save_checkpoint(tmp_path / "a", model, {"step": 3}, {"muon.0.momentum": torch.ones(2)})
    stored = read_checkpoint(tmp_path / "a")
    assert (stored.config, stored.notes) == (model.config, {"step": 3})
    assert list(stored.training) == ["muon.0.momentum"]
    torch.testing.assert_close(stored.weights, model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["hardy", "compact", "paper", "wary", "alert", "swift"])
def test_model_names_the_network_of_the_shipped_checkpoint(name):
    config = Invocation("train", (f"model={name}",)).settings(Train).model
    assert open_checkpoint(name).config == config


def test_the_listed_checksums_are_those_of_the_shipped_files():
    lines = (ROOT / "checkpoints/SHA256SUMS").read_text().splitlines()
    files = sorted(shipped_models().values())
    assert lines == [f"{hashlib.sha256(p.read_bytes()).hexdigest()}  {p.name}" for p in files]


@pytest.mark.parametrize("kind", ["a copy of a shipped file", "a new file", "format 1"])
def test_zeroed_bytes_are_noticed(tmp_path, caplog, kind):
    path, model = tmp_path / "mine.safetensors", open_checkpoint("hardy")
    if kind == "a new file":
        save_checkpoint(path, model, {})
    elif kind == "format 1":
        header = json.dumps({"format": 1, "model": model.config.plain()})
        safetensors.torch.save_file(model.state_dict(), path, {"airfusion": header})
    else:
        path.write_bytes(shipped_models()["hardy"].read_bytes())
    read_checkpoint(path)
    assert not caplog.text
    content = bytearray(path.read_bytes())
    content[2**20 : 2**20 + 2**14] = bytes(2**14)
    path.write_bytes(content)
    if kind == "format 1":
        read_checkpoint(path)
        assert "mine.safetensors may be damaged" in caplog.text
    else:
        with pytest.raises(InputError, match=r"mine\.safetensors is damaged"):
            read_checkpoint(path)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("cut", "cut short"),
        ("pickle", "no safetensors"),
        ("foreign", "not written by AirFusion"),
        ("newer", "format 3"),
        ("weight", "is missing"),
    ],
)
def test_a_bad_checkpoint_is_refused(tmp_path, fault, message):
    path, model = tmp_path / "bad.safetensors", open_checkpoint("compact")
    weights = model.state_dict()
    header = {"format": 3 if fault == "newer" else 1, "model": model.config.plain()}
    if fault == "weight":
        del weights["head.out.bias"]
    metadata = None if fault == "foreign" else {"airfusion": json.dumps(header)}
    safetensors.torch.save_file(weights, path, metadata)
    if fault == "cut":
        path.write_bytes(path.read_bytes()[:-100])
    if fault == "pickle":
        torch.save(weights, path)
    with pytest.raises(InputError, match=f"bad.safetensors.*{message}"):
        open_checkpoint(str(path))
