import struct

import numpy as np
import pypcd4
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data import read_cloud
from airfusion_perception.data.clouds.reading import IntensityWarning, read_cloud_with_remark
from airfusion_perception.data.parsing.numbers import parse_table

RED = np.array([0, 1, 100, 127, 128, 200, 255], np.uint32)
CLOUD = np.column_stack([np.arange(21).reshape(7, 3) * 1.25 - 9, RED / 255]).astype(np.float32)
MARGIN = " " * 40  # near the ends of a text, numbers are read byte by byte
ENCODINGS = ["ascii", "binary", "binary_compressed"]


def written(path, encoding, **fields):
    """A file from pypcd4, so that the writer is not ours."""
    columns = list(fields.values())
    pypcd4.PointCloud.from_points(columns, list(fields), [c.dtype for c in columns]).save(
        path, pypcd4.Encoding(encoding)
    )
    return path


def xyz(dtype=np.float32):
    return dict(zip("xyz", CLOUD[:, :3].T.astype(dtype), strict=True))


def text_pcd(rows, fields="x y z rgb"):
    lines = [" ".join(f"{value:.10g}" for value in row) for row in rows]
    return "\n".join([f"FIELDS {fields}", f"WIDTH {len(rows)}", "DATA ascii", *lines, ""])


OPV2V = text_pcd(np.column_stack([CLOUD[:, :3], (RED << 16).view(np.float32)]))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "fields",
    [
        xyz() | {"intensity": CLOUD[:, 3]},
        {"ring": np.arange(7, dtype=np.uint16), "intensity": CLOUD[:, 3]}
        | dict(reversed(xyz(np.float64).items())),
        xyz() | {"rgb": RED << 16 | 0x1234},
        xyz() | {"rgba": RED << 16 | 0xFF001234},
    ],
)
def test_layouts(tmp_path, encoding, fields):
    cloud = read_cloud(written(tmp_path / "a.pcd", encoding, **fields))
    assert cloud.dtype == np.float32
    assert cloud == pytest.approx(CLOUD, abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        OPV2V.encode(),
        OPV2V.replace("\n", "\r\n").encode("utf-8-sig"),
        OPV2V.replace("\n", "\r").encode(),
        OPV2V.encode("utf-16"),
        OPV2V.upper().encode("utf-16-be"),
        OPV2V.lower().replace(" ", " \t ").replace("\n", " \n\n").rstrip().encode(),
        ("# caf\xe9\nVERSION .5\n" + OPV2V.replace("FIELDS", "COLUMNS")).encode("latin-1"),
        OPV2V.replace("z rgb", "z _ rgb\nCOUNT 1 1 1 4 1").encode(),
        OPV2V.replace("WIDTH 7", "WIDTH 5\nHEIGHT 2").encode()
        + b"nan NaN -nan(ind) 0\n1 inf 1 0\n1e99 1 1 0\n",
        text_pcd(np.column_stack([CLOUD[:, :3], RED << 16])).encode(),
    ],
)
def test_text_as_other_systems_save_it(tmp_path, content):
    (tmp_path / "a.pcd").write_bytes(content)
    assert np.array_equal(read_cloud(tmp_path / "a.pcd"), CLOUD)


def test_binary_padding_and_a_colour_that_looks_like_nan(tmp_path):
    header = b"FIELDS x y z _ rgb _\nSIZE 4 4 4 1 4 1\nTYPE F F F U F U\n"
    header += b"COUNT 1 1 1 4 1 12\nPOINTS 7\nDATA binary\n"
    rows = [
        struct.pack("<3f4xI12x", *point[:3], 0xFF000001 | red << 16)
        for point, red in zip(CLOUD, RED, strict=True)
    ]
    (tmp_path / "a.pcd").write_bytes(header + b"".join(rows))
    assert np.array_equal(read_cloud(tmp_path / "a.pcd"), CLOUD)


def test_the_intensity_rules_warn(tmp_path):
    with pytest.warns(IntensityWarning, match="divided by 255"):
        cloud = read_cloud(
            written(tmp_path / "a.pcd", "binary", **xyz(), intensity=RED.astype(np.uint8))
        )
    assert cloud == pytest.approx(CLOUD)
    with pytest.warns(IntensityWarning, match="no intensity"):
        cloud = read_cloud(written(tmp_path / "b.pcd", "binary", **xyz()))
    assert cloud[:, 3] == pytest.approx(np.exp(-0.004 * np.linalg.norm(CLOUD[:, :3], axis=1)))


@pytest.mark.parametrize(
    ("name", "points", "centroid"),
    [
        ("pcl/bun0", 397, (-0.0291, 0.1027, 0.0273)),
        ("pcl/bunny", 397, (-0.0291, 0.1027, 0.0273)),
        ("pcl/car6", 10031, (-37.3937, -64.5617, -6.2960)),
        ("pcl/curve_close", 110, (0.4682, 0.5, 0)),
        ("pcl/office1_keypoints", 1318, (0.3097, -1.0605, 0.2146)),
        ("pcl/pcl_logo", 12909, (0.0155, 0.1505, 0)),
        *((f"pypcd4/{encoding}", 213, (0.0091, 0.1517, 0)) for encoding in ENCODINGS),
        ("pypcd4/ascii_organized", 8, (0.5, 0.5, 0.5)),
        ("pypcd4/ascii_with_empty_points", 0, (0, 0, 0)),
    ],
)
def test_files_of_other_tools(foreign_pcds, name, points, centroid):
    cloud, _ = read_cloud_with_remark(foreign_pcds / f"{name}.pcd")
    assert len(cloud) == points
    assert cloud[:, :3].sum(axis=0, dtype=float) / max(points, 1) == pytest.approx(
        centroid, abs=1e-4
    )


def test_real_clouds_equal_pypcd4s(real_scene):
    paths = list(real_scene.rglob("*.pcd"))
    assert len(paths) == 3
    for path in paths:
        theirs = pypcd4.PointCloud.from_path(path).numpy()
        red = np.ascontiguousarray(theirs[:, 3]).view(np.uint32) >> 16
        assert np.array_equal(
            read_cloud(path), np.column_stack([theirs[:, :3], red / 255]).astype(np.float32)
        )


def test_a_huge_count_is_refused_before_memory_is_taken(tmp_path):
    (tmp_path / "a.pcd").write_text(OPV2V.replace("WIDTH 7", "WIDTH 4000000000"))
    with pytest.raises(InputError, match="limit") as refused:
        read_cloud(tmp_path / "a.pcd")
    assert not isinstance(refused.value, DamagedFileError)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_cut_is_noticed(tmp_path, encoding):
    content = written(tmp_path / "a.pcd", encoding, **xyz(), intensity=CLOUD[:, 3]).read_bytes()
    last_safe = (
        content.rindex(b" ") + 2 if encoding == "ascii" else len(content)
    )  # within the last number
    for length in range(last_safe):
        (tmp_path / "cut.pcd").write_bytes(content[:length])
        with pytest.raises(DamagedFileError, match=r"cut\.pcd"):
            read_cloud(tmp_path / "cut.pcd")


@given(st.floats(-1e30, 1e30), st.sampled_from(["{!r}", "{:.10g}", "{:+.3E}", "{:.30f}"]))
def test_numbers_equal_pythons(value, pattern):
    text, table = MARGIN + pattern.format(value) + MARGIN, np.empty((1, 1))
    assert parse_table(np.frombuffer(text.encode(), np.uint8), table) == (1, len(text))
    assert table[0, 0] == pytest.approx(float(text), rel=1e-15, abs=1e-280)


@given(st.text("0123456789+-.eEnaif", min_size=1, max_size=6))
def test_a_word_is_a_number_exactly_when_python_says_so(word):
    try:
        valid = float(word) is not None
    except ValueError:
        valid = False
    for text in (word, MARGIN + word + MARGIN):
        assert parse_table(np.frombuffer(text.encode(), np.uint8), np.empty((1, 1)))[0] == valid


def test_every_length_and_place_of_the_dot():
    digits = "90817263544536271809"
    words = [f"-{digits[:dot]}.{digits[dot:n]}" for n in range(1, 21) for dot in range(n + 1)]
    words += [digits[:n] for n in range(1, 21)]
    table = np.empty((len(words), 1))
    parse_table(np.frombuffer("\n".join(words).encode(), np.uint8), table)
    assert table[:, 0] == pytest.approx([float(word) for word in words], rel=5e-16, abs=0)


@given(
    st.sampled_from(ENCODINGS),
    st.lists(
        st.tuples(
            st.integers(0, 400),
            st.integers(0, 3),
            st.binary(max_size=3) | st.sampled_from([b"9", b"0", b"-", b" ", b"\n", b"8", b"_"]),
        ),
        max_size=4,
    ),
)
def test_a_mangled_file_is_read_or_named(tmp_path_factory, encoding, edits):
    path = written(tmp_path_factory.getbasetemp() / "fuzz.pcd", encoding, **xyz(), rgb=RED << 16)
    content = bytearray(path.read_bytes())
    for at, length, new in edits:
        content[at : at + length] = new
    path.write_bytes(content)
    try:
        cloud, _ = read_cloud_with_remark(path)
    except InputError as error:
        assert "fuzz.pcd" in str(error)
    else:
        assert np.isfinite(cloud).all() and ((cloud[:, 3] >= 0) & (cloud[:, 3] <= 1)).all()


@pytest.mark.parametrize("stored", ENCODINGS)
@pytest.mark.parametrize("declared", ["binary", "binary_compressed"])
def test_the_data_counts_and_not_the_header(tmp_path, stored, declared):
    cloud = np.tile(CLOUD, (9, 1))
    path = written(tmp_path / "a.pcd", stored, **dict(zip([*"xyz", "i"], cloud.T, strict=True)))
    path.write_bytes(
        path.read_bytes().replace(f"DATA {stored}".encode(), f"DATA {declared}".encode())
    )
    assert read_cloud(path) == pytest.approx(cloud, abs=1e-6)


def test_fields_that_were_too_random_to_compress(tmp_path):
    cloud = np.random.default_rng(0).random((50, 4), np.float32)
    header = b"FIELDS x y z intensity\nPOINTS 50\nDATA binary_compressed\n"
    (tmp_path / "a.pcd").write_bytes(header + struct.pack("<II", 800, 800) + cloud.T.tobytes())
    assert np.array_equal(read_cloud(tmp_path / "a.pcd"), cloud)


def test_a_bin_cloud_has_the_limit_of_points(tmp_path):
    with (tmp_path / "a.bin").open("wb") as stream:
        stream.write(CLOUD.tobytes())
        stream.truncate(16 * 5_000_001)
    with pytest.raises(InputError, match="limit") as refused:
        read_cloud(tmp_path / "a.bin")
    assert not isinstance(refused.value, DamagedFileError)
