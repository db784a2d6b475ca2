"""`compare`, the paired differences of a sweep, and the tables and figures for a paper."""

import csv
import json
import re
import shutil
import subprocess

import pytest

import airfusion_perception as af
from airfusion_perception.cli.main import main
from tests.support import ROOT, edit_yaml, needs

ODD_NAME = "50%_a&b"


def table(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Folders of runs on six of the demo's scenarios."""
    folder, model = tmp_path_factory.mktemp("runs"), af.load_model()
    frames = af.open_dataset("demo", simulation={"scenes": 6, "frames_per_scene": 1})
    for name, settings in {
        "seed0": {"power_dbm": -15},
        "seed1": {"power_dbm": -15, "seed": 1},
        ODD_NAME: {"scheme": "ego_only"},
    }.items():
        af.evaluate(model, frames, output_dir=folder / name, pictures=0, **settings)
    return [folder / name for name in ("seed0", "seed1", ODD_NAME)]


@pytest.fixture(scope="module")
def compared(runs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    assert main(["compare", f"runs={list(map(str, runs))}", f"output_dir={folder}"]) == 0
    return folder


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("swept")
    words = ["dataset.simulation.scenes=6", "dataset.simulation.frames_per_scene=1", "pictures=1"]
    words += ["sweep.scheme=[refined,late]", "sweep.power_dbm=[-45,-15]"]
    assert main(["sweep", *words, f"output_dir={folder}"]) == 0
    return folder


def test_two_seeds_tie_and_help_beats_the_ego_alone(runs, compared):
    rows = [row for row in table(compared / "differences.csv") if row["iou"] == "0.7"]
    assert list(rows[0]) == ["a", "b", "iou", "difference", "low", "high", "verdict"]
    assert [row["verdict"] for row in rows] == ["tie", "better", "better"]
    first, _, alone = (json.loads((run / "metrics.json").read_text())["ap"]["0.7"] for run in runs)
    assert (rows[1]["a"], rows[1]["b"]) == (str(runs[0]), str(runs[2]))
    assert float(rows[1]["difference"]) == pytest.approx(first - alone)
    backwards = af.compare(runs[2], runs[0])[-1]
    assert (backwards["verdict"], backwards["high"]) == ("worse", -float(rows[1]["low"]))


def test_a_sweep_adds_the_ego_alone_and_agrees_with_compare(swept, compared):
    assert {row["scheme"] for row in table(swept / "results.csv")} == {"refined", "late"}
    pairs = {(r["a"], r["b"]): r for r in table(swept / "differences.csv") if r["iou"] == "0.7"}
    ours, theirs = (
        pairs["refined power_dbm=-15", "ego_only"],
        table(compared / "differences.csv")[5],
    )
    for column in ("difference", "low", "high"):
        assert float(ours[column]) == pytest.approx(float(theirs[column]))
    dead, alive = re.findall("<li>(.*?)</li>", (swept / "report.html").read_text())
    assert dead.startswith("At -45 dBm with 3 helpers in range: Ego alone (AP@0.7 0.")
    assert "ties with" in dead and "with 0 helpers heard" in dead and "better" not in dead
    assert re.search("is better than.*Ego alone", alive)


def test_the_volume_is_in_bytes_only_for_a_digital_scheme(swept):
    dead, analogue, _, digital = table(swept / "results.csv")
    assert dead["payload_bytes"] == analogue["payload_bytes"] == ""
    assert 2 ** float(digital["log2_payload_bytes"]) == pytest.approx(
        float(digital["payload_bytes"])
    )
    for row in (analogue, digital):  # 26 subcarriers, and 120 symbols in a millisecond
        assert float(row["channel_uses"]) == pytest.approx(26 * 120 * float(row["airtime_ms"]))
    assert digital["dataset_protocol"] == "opv2v/official"


def test_runs_on_other_frames_or_ground_truth_are_refused(scene, evaluate, refusal, tmp_path):
    for words in ([], ["frames=1"], ["dataset.truth_range_m=[-20,-20,-3,20,20,1]"]):
        evaluate(scene, "scheme=ego_only", *words)
    evaluate(scene, "scheme=ego_only", "score_at=delivery")

    def lengthen(label):
        for vehicle in label["vehicles"].values():
            vehicle["extent"][0] += 0.05

    edit_yaml(scene / "1000/000002.yaml", lengthen)
    evaluate(scene, "scheme=ego_only")
    for other, message in {
        "eval1": "different frames (2 and 1)",
        "eval2": "These settings differ: dataset.truth_range_m",
        "eval3": "score_at=delivery",
        "eval4": "different ground truth in 1 of 2 frames",
        "eval0": "two or more different folders",
        "nowhere": "not the output folder of a run",
    }.items():
        assert message in refusal("compare", f"runs=[eval0,{other}]")
    assert not (tmp_path / "outputs").exists()
    path = tmp_path / "eval1/matches.jsonl"
    path.write_text(path.read_text()[:-20])
    assert "damaged in line 1" in refusal("compare", "runs=[eval0,eval1]")


def test_the_runs_of_both_releases_are_scored_again(tmp_path, refusal):
    old, new = (
        shutil.copytree(ROOT / "tests/released" / release / "eval", tmp_path / release)
        for release in ("format1", "version_0_2")
    )
    row = af.compare(runs=[old, new])[-1]
    assert row["difference"] == pytest.approx(0.9171992220061129 - 0.9307767114796845)
    assert row["verdict"] == "too few scenarios"
    manifest = json.loads((old / "run.json").read_text())
    manifest["settings"]["dataset"] |= {"simulation": None, "root": "moved"}
    (old / "run.json").write_text(json.dumps(manifest))
    assert "Restore the data, or repeat" in refusal("compare", "runs=[format1,version_0_2]")


def test_another_methods_detections_can_be_compared(split, evaluate, tmp_path):
    evaluate(split, "frames=1")
    words = ["dataset=opv2v", f"dataset.root={split}", "frames=1", f"output_dir={tmp_path}/scored"]
    assert main(["score", f"detections={tmp_path}/eval0/detections.jsonl", *words]) == 0
    rows = af.compare([tmp_path / "eval0", tmp_path / "scored"], output_dir=tmp_path / "both")
    assert [row["difference"] for row in rows] == [0, 0, 0]
    assert "Add a run with scheme=ego_only" in (tmp_path / "both/report.html").read_text()


@needs("pdflatex", "pdftotext")
def test_the_tables_compile_and_print_any_name(compared, swept, runs, tmp_path):
    label = r"[x] #1 $a^b$ {~} \input <é> λ 车"
    folder = tmp_path / "labelled"
    af.compare(runs, output_dir=folder, labels={"seed0": label})
    inputs = "\n\n".join(rf"\input{{{name}}}" for name in ("labelled/table", "sweep", "eval"))
    shutil.copy(swept / "table.tex", tmp_path / "sweep.tex")
    shutil.copy(runs[0] / "table.tex", tmp_path / "eval.tex")
    start = r"\documentclass{article}\usepackage{booktabs}\pdfpagewidth=50cm\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{inputs}\n\\end{{document}}")
    for command in ("pdflatex -halt-on-error -no-shell-escape paper.tex", "pdftotext paper.pdf"):
        subprocess.run(command.split(), cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    text = (tmp_path / "paper.txt").read_text()
    assert re.search("50%.a&b", text) and "[x] #1 $a" in text and "\\input" in text
    assert len(re.findall(r"\[0\.\d{3}, [01]\.\d{3}\]", text)) >= 2 * 3 + 2 * 5


def test_every_pdf_fits_a_column_and_has_no_type_3_font(swept, compared):
    pdfs = [path for folder in (swept, compared) for path in folder.glob("figures/*.pdf")]
    assert {"frame_0", "ap_against_payload", "ap_against_channel_uses", "differences"} <= {
        path.stem for path in pdfs
    }
    for path in pdfs:
        content = path.read_bytes()
        assert b"/MediaBox [ 0 0 252 " in content, path  # 3.5 inches
        assert b"/FontFile2" in content and b"/Type3" not in content, path


def test_labels_are_set_when_a_run_is_drawn_again(swept, tmp_path, refusal):
    folder = shutil.copytree(swept, tmp_path / "run", ignore=shutil.ignore_patterns("frames"))
    assert "Did you mean 'refined'" in refusal("report", "run=run", "labels.refind=Ours")
    assert main(["report", "run=run", "labels.refined=Ours"]) == 0
    for name in ("table.tex", "report.html"):
        assert "Ours" in (text := (folder / name).read_text()) and "(refined)" not in text
