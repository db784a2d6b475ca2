import random

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data.dataset import Dataset, DatasetSettings
from airfusion_perception.data.parsing.plain_yaml import parse_plain
from airfusion_perception.data.parsing.safe_yaml import read_yaml
from airfusion_perception.geometry.poses import pose_matrix

POSE = [10, -20, 1.9, 0.00001, 90, 0]
VEHICLE = "{angle: [0, 90, 0], center: [1, 0, 0.75], extent: [2, 1, 0.75], location: [5, 6, 0]}"
TEXT = f"lidar_pose: [10, -20, 1.9, 1e-05, 90, 0]\nvehicles:\n  641: {VEHICLE}\n"


def tagged(pose):
    vehicle = yaml.safe_load(VEHICLE) | {
        "location": (np.float64(5), np.int32(6), np.float32(0)),
        "extent": np.array([2, 1, 0.75]),
    }
    return yaml.dump({"lidar_pose": pose, "vehicles": {641: vehicle}})


def read(tmp_path, content):
    """The second of an agent's two files."""
    folder = tmp_path / "street/641"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "0.yaml").write_text(TEXT)
    (folder / "2.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    data = Dataset(folder.parent, DatasetSettings())
    return data.labels(data.scenarios["street"].tracks["641"][1])


def test_keys_can_keep_their_case(tmp_path):
    (tmp_path / "config.yaml").write_text("w: 1.6\nW: 704\n")
    assert read_yaml(tmp_path / "config.yaml", keep_case=True)[0] == {"w": "1.6", "W": "704"}


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
        TEXT.upper().rstrip(),
        TEXT.replace(": ", ":\xa0"),
        f"# 车辆\n---\n{TEXT}...\n".encode("gbk"),
        f"base: &car {VEHICLE}\n" + TEXT.replace(VEHICLE, "{<<: *car}"),
        tagged(pose_matrix(POSE)),
        tagged(np.asfortranarray(pose_matrix(POSE)).astype(">f8")),
        tagged(np.array(POSE)).replace("numpy._core", "numpy.core"),
        tagged(pose_matrix(POSE).tolist()),
    ],
)
def test_every_spelling_gives_the_same_labels(tmp_path, content):
    labels = read(tmp_path, content)
    assert labels.lidar_pose == pytest.approx(pose_matrix(POSE), abs=1e-12)
    assert labels.ids == ("641",)
    assert labels.poses[0, :3, 3].tolist() == [6, 6, 0.75]  # the centre is added without turning it
    assert labels.sizes.tolist() == [[4, 2, 1.5]]


@pytest.mark.parametrize("nothing", ["", "null", "~", "{}", "[]"])
def test_no_vehicles(tmp_path, nothing):
    assert read(tmp_path, f"lidar_pose: {POSE}\nvehicles: {nothing}\n").sizes.shape == (0, 3)


@pytest.mark.parametrize(
    "content",
    [
        "",
        TEXT[:30],
        TEXT[:41],
        TEXT[:-25],
        "- a list\n",
        TEXT.replace("1.9", ".nan"),
        TEXT.replace("[2, 1,", "[two, 1,"),
        tagged(np.zeros((4, 4))),
        "version https://git-lfs.github.com/spec/v1\n",
    ],
)
def test_damage_is_named(tmp_path, content):
    with pytest.raises(DamagedFileError, match=r"2\.yaml"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("x: !!python/object/apply:os.mkdir [ran]", "os.mkdir"),
        ("x: !!python/name:os.mkdir ''", "could run code"),
        ("x: !custom {}", "could run code"),
        ("x: " + "[" * 100_000, "limits"),
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(20)),
            "limits",
        ),
        ("# " + "x" * 2**22, "limit"),
    ],
    ids=range(6),
)
def test_code_and_bombs_are_refused_and_not_skipped(tmp_path, monkeypatch, extra, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message) as refused:
        read(tmp_path, TEXT + extra)
    assert not isinstance(refused.value, DamagedFileError)
    assert not (tmp_path / "ran").exists()


@given(
    st.sampled_from([TEXT, tagged(pose_matrix(POSE))]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 30), st.text(":-[]{}&*!|, \n09ea<?", max_size=3)),
        max_size=3,
    ),
)
def test_a_mangled_file_is_read_or_named(tmp_path_factory, text, edits):
    for share, length, new in edits:
        at = int(share * len(text))
        text = text[:at] + new + text[at + length :]
    try:
        labels = read(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        assert "2.yaml" in str(error)
    else:
        assert (
            np.isfinite(labels.poses).all() and np.isfinite(np.linalg.inv(labels.lidar_pose)).all()
        )


def test_the_quick_reader_agrees_with_pyyaml_or_declines():
    rng = random.Random(0)
    words = [1e-19, -275.59, 3, True, "Car", "a.b-c"]
    marks = [*":-[]{}&*!|>#,?%@'~. \t\r\n\x85\u2028e", "\n  ", "- ", ": ", "null", "---\n", "<<: "]

    def content(depth):
        def items():
            return rng.choices(words, k=rng.randint(1, 3))

        kinds = [lambda: rng.choice(words), items, lambda: [items(), items()], list, dict]
        kinds += [lambda: content(depth - 1)] * (3 if depth else 0)
        return {key: rng.choice(kinds)() for key in rng.sample(["RSU", "a_b", 641, -1], 2)}

    accepted = 0
    for _ in range(150):
        whole = yaml.dump(content(2), Dumper=yaml.CDumper, indent=2)
        assert parse_plain(whole, keep_case=True) == yaml.load(whole, yaml.CBaseLoader)
        for _ in range(40):
            at = rng.randrange(len(whole))
            text = whole[:at] + rng.choice(["", rng.choice(marks)]) + whole[at + rng.randrange(6) :]
            if (quick := parse_plain(text, keep_case=True)) is not None:
                accepted += text != whole
                assert repr(quick).replace("None", "''") == repr(yaml.load(text, yaml.CBaseLoader))
    assert accepted > 500


@pytest.mark.parametrize("text", ["A:\n  b:\nc: []\n", "a: null\n", "a:\r\n- 1\r\na: 2\r\n"])
def test_a_comment_changes_the_reader_and_not_the_content(tmp_path, text):
    (tmp_path / "plain.yaml").write_bytes(text.encode())
    (tmp_path / "other.yaml").write_bytes(b"# by hand\n" + text.encode())
    assert read_yaml(tmp_path / "plain.yaml") == read_yaml(tmp_path / "other.yaml")
