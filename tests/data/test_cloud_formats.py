"""PLY and `.npy` clouds, PCD padding, and clouds in map coordinates."""

import contextlib
import io
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import airfusion_perception as af
from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data import read_cloud
from airfusion_perception.data.clouds.reading import read_stored_cloud
from airfusion_perception.geometry.poses import transform_points
from tests.data import writing
from tests.data.writing import frames, load_pcd, matrix
from tests.support import edit_yaml

CLOUD = np.array([[10, 2, -1.5, 0.5], [-3, 40, 0.25, 1], [7, -8, -2, 0.125]] * 7, np.float32)
UTM = np.array([500_000.0, 5_400_000.0, 300.0])


def ply(cloud, encoding="binary_little_endian", kind="float", newline="\n", count=None):
    """A file with an element before the vertices and one after them."""
    lines = ["ply", f"format {encoding} 1.0", "comment x", "element camera 1", "property float f"]
    lines += [f"element vertex {len(cloud) if count is None else count}"]
    lines += [f"property {kind} {name}" for name in ("x", "y", "z", "Intensity")]
    lines += ["element face 1", "property list uchar int vertex_indices", "end_header"]
    if encoding == "ascii":
        lines += ["35", *(" ".join(map(repr, row)) for row in cloud.tolist()), "3 0 1 2"]
        return (newline.join(lines) + newline).encode()
    dtype = ("<" if "little" in encoding else ">") + ("f4" if kind == "float" else "f8")
    return (newline.join(lines) + newline).encode() + bytes(4) + cloud.astype(dtype).tobytes()


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def pcd(cloud, encoding="binary", size=8, padding=False):
    fields = [(name, size, "F", 1) for name in ("x", "y", "z", "intensity")]
    fields[3:3] = [("_", 1, "U", 0)] * padding
    keys = zip(("FIELDS", "SIZE", "TYPE", "COUNT"), *fields, strict=True)
    header = "".join(" ".join(map(str, line)) + "\n" for line in keys)
    text = "".join(" ".join(map(repr, row)) + "\n" for row in cloud.tolist()).encode()
    body = text if encoding == "ascii" else cloud.astype(f"<f{size}").tobytes()
    return f"{header}POINTS {len(cloud)}\nDATA {encoding}\n".encode() + body


READABLE = {
    "little.ply": ply(CLOUD),
    "big.PLY": ply(CLOUD, "binary_big_endian", "double"),
    "text.ply": ply(CLOUD, "ascii"),
    "windows.ply": ply(CLOUD, "ascii", newline="\r\n"),
    "plain.npy": npy(CLOUD),
    "half.npy": npy(CLOUD.astype(np.float16)),
    "fortran.npy": npy(np.asfortranarray(CLOUD.astype(">f8"))),
    "transposed.npy": npy(CLOUD.T),
    "organised.npy": npy(CLOUD.reshape(7, 3, 4)),
    "named.npy": npy(np.rec.fromarrays(CLOUD.T[::-1], names="intensity,Z,Y,X")),
    "padding.pcd": pcd(CLOUD, size=4, padding=True),
    "text_padding.pcd": pcd(CLOUD, "ascii", padding=True),
}


@pytest.mark.parametrize("name", READABLE)
def test_a_cloud_is_read_exactly(name, tmp_path):
    (tmp_path / name).write_bytes(READABLE[name])
    with warnings.catch_warnings(action="error"):
        assert np.array_equal(read_cloud(tmp_path / name), CLOUD)


def test_a_plys_red_channel_stands_in_for_the_intensity(tmp_path):
    fields = "".join(f"property float {n}\n" for n in "xyz") + "property uchar red\n"
    text = f"ply\nformat ascii 1.0\nelement vertex 1\n{fields}end_header\n1 2 3 51\n"
    (tmp_path / "a.ply").write_text(text)
    assert read_stored_cloud(tmp_path / "a.ply").rescale(255)[0][0] == pytest.approx([1, 2, 3, 0.2])


@pytest.mark.parametrize(
    ("name", "content", "error", "reason"),
    [
        ("a.ply", ply(CLOUD)[:-9], DamagedFileError, "cut short: 20 of 21"),
        ("a.ply", ply(CLOUD, "ascii")[:-40], DamagedFileError, "cut short"),
        ("a.ply", ply(CLOUD, count=10**12), InputError, "limit"),
        ("a.ply", ply(CLOUD, kind="list uchar float"), DamagedFileError, "not a single number"),
        ("a.ply", ply(CLOUD).replace(b"float z", b"float w"), DamagedFileError, "no fields"),
        ("a.npy", npy(CLOUD)[:-9], DamagedFileError, "cut short"),
        (
            "a.npy",
            npy(CLOUD).replace(b"(21, 4), }      ", b"(21000000, 4), }"),
            InputError,
            "limit",
        ),
        ("a.npy", npy(np.array([{}], object)), DamagedFileError, "array of numbers"),
        ("a.npy", npy(CLOUD.ravel()), DamagedFileError, r"shape is \[84\]"),
        ("a.npy", ply(CLOUD), DamagedFileError, "header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(name, content, error, reason, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=reason) as caught:
        read_cloud(tmp_path / name)
    assert type(caught.value) is error and name in str(caught.value)


@given(st.sampled_from(sorted(READABLE)), st.integers(0, 300), st.binary(max_size=3))
def test_a_changed_header_is_read_or_refused(tmp_path_factory, name, at, new):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(READABLE[name][:at] + new + READABLE[name][at + 1 :])
    with contextlib.suppress(InputError):
        assert np.isfinite(read_stored_cloud(path).points[:, :3]).all()


def move_to_utm(street, suffix, write):
    def shift(label):
        label["lidar_pose"][:3] = (UTM + label["lidar_pose"][:3]).tolist()
        for vehicle in label["vehicles"].values():
            vehicle["location"] = (UTM + vehicle["location"]).tolist()
        cloud[:, :3] = transform_points(matrix(label["lidar_pose"]), cloud[:, :3])

    for path in list(street.glob("*/*.pcd")):
        cloud = load_pcd(path).astype(float)
        edit_yaml(path.with_suffix(".yaml"), shift)
        path.unlink()
        path.with_suffix(suffix).write_bytes(write(cloud))


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        (".pcd", pcd),
        (".pcd", lambda cloud: pcd(cloud, "ascii")),
        (".ply", lambda cloud: ply(cloud, kind="double")),
        (".npy", npy),
    ],
)
def test_clouds_in_utm_keep_their_precision(street, small, tmp_path, suffix, write):
    move_to_utm(street, suffix, write)
    for _ in ("parsed", "from the cache"):
        ours = frames(street, cloud_frame="world", cache_dir=str(tmp_path / "cache"))[0]
        for one, other in zip(ours.agents, frames(small)[0].agents, strict=True):
            assert np.abs(one.cloud - other.cloud).max() < 1e-3
        assert not ours.remarks


def test_clouds_in_utm_are_not_taken_for_labels_in_the_sensors_frame(street):
    move_to_utm(street, ".npy", npy)
    (warning,) = writing.warnings(street)
    assert "Set dataset.cloud_frame=world and" in warning


def test_utm_that_was_saved_as_float32_gets_a_warning(street):
    move_to_utm(street, ".pcd", lambda cloud: pcd(cloud, size=4))
    assert "rounds them to 0.5 m" in frames(street, cloud_frame="world")[0].remarks[0].text


def test_arrays_in_utm_keep_their_precision():
    pose = matrix([*UTM, 0, 30, 0])
    world = np.column_stack([transform_points(pose, CLOUD[:, :3].astype(float)), CLOUD[:, 3]])
    frame = af.make_frame([world], [pose], cloud_frame="world")
    for _ in range(2):  # reading must not change the arrays
        assert np.abs(frame.clouds[0] - CLOUD).max() < 1e-4
