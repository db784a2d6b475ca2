import pytest

import airfusion_perception as af


@pytest.fixture(scope="session")
def model():
    return af.load_model("compact")


@pytest.fixture(scope="session")
def frames(split):
    return af.open_dataset("opv2v", root=split)
