import shutil

import numpy as np
import pytest

from tests.data.writing import as_dair, load_pcd, save_pcd


@pytest.fixture(scope="session")
def small(split, tmp_path_factory):
    """The first scene with every third point, in binary, which is quick to write again."""
    folder = shutil.copytree(split / "tests_00000", tmp_path_factory.mktemp("small") / "street")
    for path in folder.glob("*/*.pcd"):
        cloud = load_pcd(path)[::3]
        cloud[:, 3] = (np.round(cloud[:, 3] * 255).astype(np.uint32) << 16).view(np.float32)
        save_pcd(path, cloud, "rgb")
    return folder


@pytest.fixture
def street(small, tmp_path):
    """A copy of `small`, to change."""
    return shutil.copytree(small, tmp_path / "test/street")


@pytest.fixture
def dair(scene, tmp_path):
    return as_dair(scene, tmp_path / "dair/cooperative-vehicle-infrastructure")


@pytest.fixture(scope="session")
def real_dair(real_files):
    found = next(real_files.rglob("cooperative/data_info.json"), None)
    return found.parents[1] if found else pytest.skip("no DAIR-V2X example set")
