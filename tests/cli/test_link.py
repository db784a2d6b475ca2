"""The link as the commands show it: warnings, reports, plug-ins and resumed runs."""

import ast
import csv
import json

import pytest

from airfusion_perception.cli.main import main
from airfusion_perception.schemes import BUILT_IN
from tests.support import ROOT


@pytest.fixture
def data(split):
    return ["dataset=opv2v", f"dataset.root={split}", "frames=1", "pictures=0"]


@pytest.mark.parametrize(
    ("words", "ignored"),
    [
        ("link.bits=2 link.iq=false link.deadline_ms=1", ["link.bits=2"]),
        ("scheme=late link.iq=false channel.phase_error_deg=5", ["link.iq", "channel.phase_error"]),
        ("scheme=naive link.admission=false link.waiver=frame", ["link.admission"]),
        ("scheme=perfect power_dbm=0 link.pooling=mean", ["power_dbm=0"]),
        ("scheme=ego_only channel=rician power_dbm=20 link=paper", []),
    ],
)
def test_a_setting_that_the_scheme_ignores_gets_a_warning(split, evaluate, words, ignored):
    warnings = evaluate(split, "frames=1", *words.split())["warnings"]
    assert len(warnings) == len(ignored) and all(map(str.startswith, warnings, ignored))


def test_the_metrics_come_from_the_ledger_and_name_an_ideal_link(split, evaluate, capsys):
    real = evaluate(split, "frames=2", "link.deadline_ms=0.5")
    assert real["total_ms"] == pytest.approx(real["airtime_ms"] + real["control_ms"])
    assert real["total_ms"] <= real["total_max_ms"] <= 0.5
    assert 0 < real["energy_mj"] <= 3 * 100 * real["total_ms"] / 1000
    assert real["snr_db"] - 8 < real["snr_measured_db"] < real["snr_db"]
    assert not real["ideal_link"] and "ideal" not in capsys.readouterr().out
    ideal = evaluate(split, "frames=1", "link.control_rate_mbps=1", "power_dbm=-40")
    assert ideal["ideal_link"] == "error-free control"
    assert ideal["control_bits"] / 1000 < ideal["control_ms"]
    assert "an ideal link, with error-free control" in capsys.readouterr().out


def test_a_sweep_has_one_truth_no_spread_of_one_seed_and_no_verdict_from_one_scenario(
    data, tmp_path, capsys
):
    axes = ["sweep.scheme=[refined,late,ego_only]", "sweep.max_agents=[1,2]"]
    assert main(["sweep", *data, *axes, "sweep.power_dbm=[-25,20]", f"output_dir={tmp_path}"]) == 0
    rows = json.loads((tmp_path / "results.json").read_text())["tables"]["results"]
    assert len({row["boxes"] for row in rows}) == 1
    alone = [r["ap_0.7"] for r in rows if r["max_agents"] == 1 or r["scheme"] == "ego_only"]
    assert alone == pytest.approx([alone[0]] * 8)
    assert {row["ap_0.7_std"] for row in rows} == {None} and "_std" not in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text()
    assert "At -25 dBm with 1 helper in range: too few scenarios (1) for a verdict" in page


def test_a_scheme_from_outside_is_one_file_with_its_own_settings(split, evaluate, refusal):
    plugin = ("--config-dir", str(ROOT / "examples/plugins"), "scheme=my_scheme.StrongestHelpers")
    plugin += ("checkpoint=compact",)  # whose features bear its two bits
    one, two = (evaluate(split, "frames=1", *plugin, f"link.helpers={n}") for n in (1, 2))
    assert 0 < one["voxels_sent"] < two["voxels_sent"] and two["ap"]["0.7"] > 0.85
    assert evaluate(split, "frames=1", *plugin, "link.deadline_ms=0.1")["total_ms"] == 0.1
    assert "link.helpers=0" in refusal("eval", *plugin, "link.helpers=0")
    assert "subclass of Scheme" in refusal("eval", "scheme=pathlib.Path")


class Choosy(BUILT_IN["digital_sparse"]):
    threshold: float = 0.9


def test_a_scheme_from_outside_keeps_its_own_defaults(split, evaluate, data, tmp_path):
    name = f"{__name__}.Choosy"
    own, told, usual = (
        evaluate(split, "frames=1", *words.split())["voxels_sent"]
        for words in (
            f"scheme={name}",
            f"scheme={name} link.threshold=0.3",
            "scheme=digital_sparse",
        )
    )
    assert own < told == usual
    swept = (
        f"scheme={name}",
        f"sweep.scheme=[digital_sparse,{name}]",
        f"output_dir={tmp_path}/swept",
    )
    assert main(["sweep", *data, *swept]) == 0
    with (tmp_path / "swept/results.csv").open() as table:
        assert [float(row["voxels_sent"]) for row in csv.DictReader(table)] == [usual, own]


def test_no_code_compares_with_a_schemes_name():
    """The solver is exempt: its methods happen to have the names of the schemes that use them."""
    found = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "airfusion_perception").rglob("*.py")
        if path.parent.name != "solver"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare | ast.Match | ast.Subscript)
        if any(isinstance(n, ast.Constant) and n.value in BUILT_IN for n in ast.walk(node))
        if "scheme" in ast.unparse(node)
    ]
    assert found == []


def test_a_run_resumes_with_a_default_that_has_moved(data, tmp_path, refusal, split, evaluate):
    words = ["eval", *data, f"output_dir={tmp_path / 'run'}"]
    assert main([*words, "power_dbm=-15"]) == 0
    path = tmp_path / "run/run.json"
    manifest = json.loads(path.read_text())  # as if -15 dBm had been the default then
    manifest |= {"finished": False, "command": manifest["command"].replace(" power_dbm=-15", "")}
    path.write_text(json.dumps(manifest))
    assert "power_dbm=-15.0, not 0.0" in refusal(*words, "power_dbm=0")
    assert main(words) == 0
    resumed = json.loads((tmp_path / "run/metrics.json").read_text())
    assert resumed == evaluate(split, "frames=1", "power_dbm=-15")
