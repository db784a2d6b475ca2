"""Power rules, users' analogue schemes and `superposed_share`, as the commands show them."""

import ast
import json

import pytest
import torch
from safetensors.torch import load_file

import airfusion_perception as af
from airfusion_perception.cli.main import main
from airfusion_perception.compat.link import OldSwitches
from airfusion_perception.link.settings import build_channel
from tests.support import ROOT

PLUGINS = ROOT / "examples/plugins"
GRANT_FREE, CAPPED = "my_grant_free.HashedCells", "my_power_rule.CappedInversion"


@pytest.fixture
def data(split):
    return ["dataset=opv2v", f"dataset.root={split}", "frames=1", "--config-dir", str(PLUGINS)]


@pytest.fixture
def plugins(monkeypatch):
    monkeypatch.syspath_prepend(PLUGINS)


def test_the_plugins_run_in_one_sweep_beside_the_built_in_schemes(data, tmp_path):
    variants = ["", f"scheme={GRANT_FREE}", "scheme=digital_sparse", "scheme=ego_only"]
    variants += [f"link.power_rule={CAPPED} link.max_boost_db={db}" for db in (0, 100)]
    variants += ["link.power_rule=mmse", "link.power_rule=truncated link.cutoff_db=-100"]
    words = [f"sweep.variants={json.dumps(variants)}", "sweep.power_dbm=[0]", "pictures=0"]
    assert main(["sweep", *data, *words, f"output_dir={tmp_path}"]) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    usual, hashed, digital, alone, capped, uncapped, mmse, uncut = results["tables"]["results"]

    assert results["warnings"] == []
    assert hashed["family"] == "over the air" and hashed["ap_0.7"] > alone["ap_0.7"]
    assert 0 < hashed["superposed_share"] < 1 and digital["superposed_share"] is None
    for row in (hashed, capped):
        assert row["airtime_ms"] > 0 and 0 < row["energy_mj"] <= 3 * row["total_ms"] / 1000
    for name in ("snr_db", "energy_mj"):
        assert uncapped[name] == uncut[name] == usual[name] != capped[name]
    assert mmse["snr_db"] != usual["snr_db"]
    assert "Share added in the air" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("name", ["my_grant_free", "my_power_rule"])
def test_the_plugins_use_only_public_names(name):
    nodes = list(ast.walk(ast.parse((PLUGINS / f"{name}.py").read_text())))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {module for module in modules if "airfusion" in module} == {"airfusion_perception"}
    assert not [n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr[0] == "_"]


@pytest.mark.parametrize(
    "channel", ["rician", af.Sidelink(speed_kmh=0)], ids=["rician", "sidelink"]
)
def test_the_grant_free_scheme_adds_up_and_has_a_gradient(channel, plugins):
    features = torch.zeros(3, 5, 40, 40)
    features[1:, :, 3, 4:9] = torch.randn(2, 5, 5, generator=torch.Generator().manual_seed(0))
    link = {"channel": channel, "link": "fast", "target_snr_db": 60, "seed": 0}
    layer = af.AirFusion(100, GRANT_FREE, **link)
    fused = layer(features.requires_grad_(), [3], [[0, 0, 0], [20, 0, 0], [0, 30, 0]])
    torch.testing.assert_close(fused[0], features.mean(dim=0), atol=0.01, rtol=0)
    fused.sum().backward()
    torch.testing.assert_close(features.grad[1:, :, 3, 4:9], torch.full((2, 5, 5), 1 / 3))
    assert layer.reports[0].superposed_share == 1


@pytest.mark.parametrize("deadline_ms", [0, 0.05, 1])
def test_the_grant_free_scheme_keeps_a_short_deadline(deadline_ms, split, evaluate, plugins):
    words = f"scheme={GRANT_FREE}", f"link.deadline_ms={deadline_ms}"
    metrics = evaluate(split, "frames=1", *words)
    assert metrics["total_ms"] <= deadline_ms and bool(metrics["voxels_sent"]) == (
        deadline_ms > 0.1
    )


@pytest.mark.parametrize(
    ("words", "protocol", "lowest", "highest"),
    [
        ("power_dbm=20", "superposition", 0.01, 0.9),
        ("scheme=naive", "superposition", 1, 1),
        ("power_dbm=-10 link.deadline_ms=0.5", "pairing_first", 0, 0),
        ("dataset.max_agents=2 link.senders_apart=false", "superposition", 0, 0),
        ("scheme=digital_sparse", None, None, None),
        ("scheme=late", None, None, None),
    ],
)
def test_results_say_what_happened_in_the_air(
    split, evaluate, tmp_path, words, protocol, lowest, highest
):
    share = evaluate(split, "frames=1", *words.split())["superposed_share"]
    assert share is None if lowest is None else lowest <= share <= highest
    assert json.loads((tmp_path / "eval0/detections.jsonl").read_text())["protocol"] == protocol


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("link.power_rule=mse", "link.power_rule=mse is not a choice"),
        ("link.power_rule=truncated link.cutoff_db=high", "link.cutoff_db=high"),
        (f"link.power_rule={CAPPED} link.max_boost_db=-1", "link.max_boost_db=-1"),
        (f"link.power_rule={GRANT_FREE}", "subclass of PowerRule"),
    ],
)
def test_a_bad_rule_is_refused(data, refusal, words, message):
    assert message in refusal("eval", *data, *words.split())


@pytest.mark.parametrize("words", ["link.cutoff_db=-5", "link.power_rule=mmse scheme=late"])
def test_an_unused_setting_of_a_rule_gets_a_warning(split, evaluate, words):
    (warning,) = evaluate(split, "frames=1", *words.split())["warnings"]
    assert warning.startswith(words.partition("=")[0])


@pytest.mark.parametrize("plan_ahead", [True, False])
def test_training_follows_the_rule(data, tmp_path, plan_ahead):
    def weights(name, *rule):
        words = "checkpoint=compact train.steps=1 train.batch_size=1 train.workers=0 "
        words += f"validation.frames=1 train.plan_ahead={plan_ahead} train.power_dbm=[-15,-15]"
        assert main(["train", *data, *words.split(), *rule, f"output_dir={tmp_path / name}"]) == 0
        tensors = load_file(tmp_path / name / "last.safetensors")
        return torch.cat([tensors[key].flatten().double() for key in sorted(tensors)])

    usual = weights("usual")
    for name in ("mmse", CAPPED):
        trained = weights(name, f"link.power_rule={name}")
        assert trained.isfinite().all() and not trained.equal(usual)


@pytest.mark.parametrize("name", ["flat.Rician", "tdl.Tdl", "v2v.V2v", "sidelink.Sidelink"])
def test_a_channel_is_still_found_under_its_earlier_name(name):
    channel = build_channel({"_target_": f"airfusion_perception.radio.{name}", "antennas": 2})
    assert channel == getattr(af, name.partition(".")[2])(antennas=2)


def test_the_help_names_the_power_rule_and_no_old_switch():
    text = (ROOT / "airfusion_perception/cli/help.json").read_text()
    assert "link.power_rule" in text
    assert not [name for name in OldSwitches.model_fields if name in text]
