"""Channel gains in a MATLAB file."""

import io

import numpy as np
import pytest
from scipy.io import savemat

import airfusion_perception as af

GAINS = np.random.default_rng(0).standard_normal((5, 3, 26, 2)) @ [0.1, 0.1j]


def with_byte(offset, value):
    savemat(stream := io.BytesIO(), {"H": GAINS})
    stream.getbuffer()[offset] = value
    return stream.getvalue()


def draws(path, **settings):
    return af.Recorded(path=str(path), **settings).fading(np.random.default_rng(0), 4, 4)


def test_a_mat_file_gives_the_gains_of_the_same_npy_file(tmp_path):
    np.save(tmp_path / "h.npy", GAINS)
    others = {"fc": 5.9e9, "frequencies": np.arange(26.0), "note": "text", "config": {"a": 1}}
    savemat(tmp_path / "h.mat", others | {"H": GAINS}, do_compression=True)
    assert np.allclose(draws(tmp_path / "h.mat"), draws(tmp_path / "h.npy"))
    savemat(tmp_path / "h.mat", {"estimate": GAINS + 1, "H": GAINS})
    assert np.allclose(draws(tmp_path / "h.mat", variable="H"), draws(tmp_path / "h.npy"))


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ({"H": GAINS, "G": GAINS}, {}, "H, G. Name the gains with channel.variable"),
        ({"H": GAINS}, {"variable": "h"}, "no channel.variable=h"),
        ({"s": {"H": GAINS}}, {}, "outside any struct"),
        ({"H": GAINS.T}, {}, "permute"),
        (with_byte(163, 100), {}, "past the limit"),  # the first dimension
        (with_byte(184, 255), {}, "not a readable .mat"),  # the type, on which SciPy crashes
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM".ljust(400, b"\0"), {}, "-v7'"),
        (b"no MATLAB file", {}, "not a readable .mat"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mat_file_is_refused_with_its_cause(tmp_path, content, settings, message):
    path = tmp_path / "h.mat"
    path.write_bytes(content) if isinstance(content, bytes) else savemat(path, content)
    with pytest.raises(ValueError, match=message):
        draws(path, **settings)
