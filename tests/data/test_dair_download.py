"""DAIR-V2X-C as its official download and its official split file come."""

import json

import numpy as np
import pytest

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from tests.data.writing import as_dair, frames, warnings

SPLITS = {
    "batch_split": {"train": ["3"], "val": []},
    "vehicle_split": {"train": ["007000"], "val": ["007001"]},
    "cooperative_split": {"train": ["007001"], "val": ["007000"], "test_A": ["007000", "007001"]},
}


@pytest.fixture
def dair(small, tmp_path):
    return as_dair(small, tmp_path / "cooperative-vehicle-infrastructure")


def opened(root, **settings):
    return Dataset(root, DatasetSettings(format="dair_v2x", **settings))


def timestamps(root, **settings):
    return [key.timestamp for key in opened(root, **settings).keys]


def test_the_official_split_file(dair):
    path = dair.parent / "cooperative-split-data.json"
    path.write_text(json.dumps(SPLITS))
    for name, ids in SPLITS["cooperative_split"].items():
        assert timestamps(dair, split=name) == timestamps(dair, split=f"{path}:{name}") == ids
    assert timestamps(dair, split=str(path)) == ["007000"]
    assert "'val' is used" in warnings(dair, format="dair_v2x", split=str(path))[-1]
    root, split = opened(dair, split="train").validation_split()
    assert timestamps(root, split=split) == ["007000"]
    assert opened(dair, split="val").validation_split() is None
    with pytest.raises(InputError, match=r"no split 'trian'\. Did you mean 'train'"):
        opened(dair, split="trian")


@pytest.mark.parametrize("nested", ["", "/velodyne"])
def test_clouds_in_sibling_folders(dair, nested):
    before = frames(dair, format="dair_v2x")[0]
    for side in ("vehicle", "infrastructure"):
        sibling = dair.parent / f"{dair.name}-{side}-side-velodyne{nested}"
        sibling.parent.mkdir(exist_ok=True)
        (dair / f"{side}-side/velodyne").rename(sibling)
    after = frames(dair.parent, format="dair_v2x", strict=True)[0]
    for one, other in zip(before.agents, after.agents, strict=True):
        assert np.array_equal(one.cloud, other.cloud)


@pytest.mark.parametrize("side", ["vehicle", "infrastructure"])
def test_a_pair_that_one_sides_index_lacks_is_skipped(dair, side):
    index = dair / f"{side}-side/data_info.json"
    index.write_text(json.dumps(json.loads(index.read_text())[1:]))
    assert timestamps(dair) == ["007001"]
    warning = warnings(dair, format="dair_v2x")[-1]
    assert "1 frame(s) are skipped" in warning and str(index) in warning
    with pytest.raises(InputError, match="does not list"):
        opened(dair, strict=True)
    index.write_text("[]")
    with pytest.raises(InputError, match="No pair is left"):
        opened(dair)


def test_an_index_of_v2x_seq_is_named(dair):
    pair = {"vehicle_frame": "000009", "infrastructure_frame": "000084", "vehicle_sequence": "0000"}
    (dair / "cooperative/data_info.json").write_text(json.dumps([pair]))
    with pytest.raises(InputError, match="V2X-Seq"):
        opened(dair)
