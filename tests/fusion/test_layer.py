import numpy as np
import pytest
import torch

from airfusion_perception import AirFusion
from airfusion_perception.radio.channels.flat import Rician
from airfusion_perception.radio.channels.recorded import Recorded

WEIGHTS = (0.5, 2.0, 1.0)


def sparse_maps(agents=3, dtype=torch.float64, shape=(4, 6, 7)):
    generator = torch.Generator().manual_seed(0)
    occupied = torch.rand(agents, 1, *shape[1:], generator=generator) < 0.6
    return (torch.rand(agents, *shape, generator=generator, dtype=dtype) + 0.2) * occupied


def by_definition(maps, pooling):
    occupied = maps != 0
    count = occupied.sum(0).clamp(min=1)
    return {
        "mean": maps.mean(0),
        "count_mean": maps.sum(0) / count,
        "max": maps.amax(0),
        "sqrt": maps.square().sum(0).sqrt(),
        "geometric": torch.where(occupied, maps, 1).prod(0) ** (1 / count) * occupied.any(0),
        "weighted": torch.einsum("k,kchw->chw", maps.new_tensor(WEIGHTS), maps),
    }[pooling]


@pytest.mark.filterwarnings("ignore:.* has no effect")
@pytest.mark.parametrize("scheme", ["perfect", "naive", "optimal", "digital"])
@pytest.mark.parametrize("pooling", ["mean", "count_mean", "max", "sqrt", "geometric", "weighted"])
def test_a_strong_link_gives_the_pooling(pooling, scheme):
    maps = sparse_maps()
    layer = AirFusion(290, scheme, pooling, weights=WEIGHTS, bits=16)
    layer.calibrate(maps)
    p_norm = pooling == "max" and scheme in ("naive", "optimal")
    # Two senders' 8-norm is scaled so that it is within 5.1 % of their maximum, either way.
    torch.testing.assert_close(
        layer(maps, [3])[0], by_definition(maps, pooling), atol=1e-3, rtol=0.051 * p_norm
    )


def test_the_maximum_is_exact_with_the_ego_and_with_one_sender():
    maps = sparse_maps()
    fused = AirFusion(80, pooling="max", seed=0)(maps, [3])[0]
    alone = (maps[1:, 0] != 0).sum(0) < 2
    torch.testing.assert_close(fused[:, alone], maps.amax(0)[:, alone], atol=1e-3, rtol=0)
    assert (fused >= maps[0]).all() and 0 < alone.sum() < alone.numel()


@pytest.mark.parametrize(("power_dbm", "worse_norms"), [(-5, (2, 4)), (25, (1, 4)), (100, (2, 8))])
def test_the_norm_suits_the_snr(power_dbm, worse_norms):
    torch.manual_seed(0)
    maps = (torch.randn(1, 32, 20, 20) + 0.7 * torch.randn(4, 32, 20, 20) - 0.5).relu()

    def error(**link):
        layer = AirFusion(power_dbm, pooling="max", seed=0, **link)
        return (layer(maps, [4])[0] - maps.amax(0)).norm()

    assert error() < min(error(max_norm=norm) for norm in worse_norms)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("pooling", ["mean", "max", "sqrt"])
def test_large_features_get_no_power_for_free(pooling, calibrated):
    maps, layer = sparse_maps(shape=(16, 20, 20)), AirFusion(0, pooling=pooling, seed=0)
    if calibrated:
        layer.calibrate(maps)
    errors = []
    for scale in (10, 1000) if calibrated else (1e-3, 1, 1000):
        errors.append((layer(scale * maps, [3])[0] / scale - by_definition(maps, pooling)).norm())
        ledger = layer.reports[0].ledger
        budget_mj = 2 * 1e-3 * ledger.total_ms  # two helpers at 1 mW
        assert 0.1 * budget_mj < ledger.energy_mj < budget_mj
    assert max(errors) < 1.1 * min(errors)


def test_helpers_select_by_scores_and_keep_a_budget():
    maps = sparse_maps(shape=(4, 30, 30))
    scores = torch.rand(3, 30, 30, generator=torch.Generator().manual_seed(1))
    chosen = (scores >= 0.6) | (torch.arange(3) == 0)[:, None, None]
    fused = AirFusion(200, threshold=0.6)(maps, [3], scores=scores)
    torch.testing.assert_close(fused[0], (maps * chosen[:, None]).mean(0))
    layer = AirFusion(airtime_budget_ms=0.1)
    layer(maps, [3], scores=scores)
    (report,) = layer.reports
    assert 0 < report.airtime_ms <= 0.1
    assert scores[1:].amax(0).flatten()[report.cells_sent].min() > 0.85
    for wrong, message in ((None, "needs `scores`"), (scores[:2], "30, 30"), (-scores, "sigmoid")):
        with pytest.raises(ValueError, match=message):
            layer(maps, [3], scores=wrong)


@pytest.mark.parametrize("pooling", ["mean", "count_mean", "max", "sqrt", "geometric", "weighted"])
def test_gradients(pooling):
    maps = sparse_maps(shape=(3, 2, 3))
    channel = Rician(phase_error_deg=10, csi_error_db=-20)
    layer = AirFusion(10, pooling=pooling, channel=channel, seed=1, weights=WEIGHTS, iq=True)
    assert torch.autograd.gradcheck(
        lambda x: layer(x * (maps != 0), [3]), maps.clone().requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_a_batch_with_a_lone_ego_and_an_empty_frame(dtype):
    maps = torch.cat([sparse_maps(4), torch.zeros(2, 4, 6, 7)]).to(dtype).requires_grad_()
    fused = AirFusion()(maps, torch.tensor([3, 1, 2]))
    assert (fused.shape, fused.dtype) == ((3, 4, 6, 7), dtype)
    assert torch.equal(fused[1], maps[3]) and not fused[2].any()
    fused.sum().backward()
    assert maps.grad[:3].max().item() == pytest.approx(1 / 3, abs=0.01)


def test_the_noise_follows_torchs_seed():
    layer, outputs = AirFusion(0), []
    for seed in (0, 0, 1):
        torch.manual_seed(seed)
        outputs.append(layer(sparse_maps(), [3]))
    assert torch.equal(outputs[0], outputs[1]) and not torch.equal(outputs[0], outputs[2])


@pytest.mark.parametrize("pooling", ["mean", "count_mean", "max", "sqrt", "geometric"])
@pytest.mark.parametrize("scheme", ["greedy", "naive", "digital", "digital_sparse"])
@pytest.mark.parametrize("link", ["paper", "fast"])
def test_a_dead_channel_leaves_the_egos_own_map(tmp_path, link, scheme, pooling):
    np.save(tmp_path / "dead.npy", np.zeros((1, 2, 26)))
    maps, channel = sparse_maps(), Recorded(path=str(tmp_path / "dead.npy"))
    maps[2] = 0  # one helper has nothing to send
    fused = AirFusion(20, scheme, pooling, channel=channel, link=link)(maps, [3])
    torch.testing.assert_close(fused[0], maps[0])


@pytest.mark.parametrize("scheme", ["greedy", "naive", "digital", "digital_sparse"])
def test_the_mean_leaves_out_a_helper_that_was_not_heard(scheme):
    maps, channel = sparse_maps(), Rician(helper_loss_db=(0, 200))
    layer = AirFusion(100, scheme, channel=channel, link="fast", deadline_ms=20, seed=0)
    layer.calibrate(maps)
    torch.testing.assert_close(layer(maps, [3])[0], maps[:2].mean(0), atol=0.03, rtol=0)
    assert layer.reports[0].left_out == (2,)


@pytest.mark.parametrize(
    ("options", "maps", "record_len", "message"),
    [
        ({}, sparse_maps(), [2], "add up"),
        ({}, sparse_maps(), [3, 0], "positive"),
        ({}, sparse_maps()[0], [4], "N, C, H, W"),
        ({"pooling": "max"}, -sparse_maps(), [3], "non-negative"),
        ({"pooling": "maen"}, sparse_maps(), [3], "Did you mean 'mean'"),
        ({"power_dbm": float("nan")}, sparse_maps(), [3], "finite"),
        ({}, sparse_maps().numpy(), [3], "torch.as_tensor"),
        ({}, sparse_maps(), None, r"record_len=None .* pass \[3\]"),
        ({}, sparse_maps(), "3", "record_len"),
        ({}, sparse_maps(), [[1], [1, 1]], "record_len"),
        ({"power_rule": "mse"}, sparse_maps(), [3], "Did you mean 'mmse'"),
        ({"channel": "v2v"}, sparse_maps(), [3], "positions"),
    ],
)
def test_bad_input_is_refused(options, maps, record_len, message):
    with pytest.raises(ValueError, match=message):
        AirFusion(**options)(maps, record_len)


def test_positions_may_be_a_list_and_have_to_be_finite():
    layer, places = AirFusion(channel="v2v", seed=0), [[0, 0, 0], [20, 3, 0], [-35, 0, 0.5]]
    kinds = places, np.array(places), torch.tensor(places), list(torch.tensor(places))
    first, *others = (layer(sparse_maps(), np.array([3]), each) for each in kinds)
    assert all(torch.equal(first, other) for other in others)
    for wrong in ([*places[:2], [np.nan, 0, 0]], places[:2], [[0, 0], *places[1:]], "near"):
        with pytest.raises(ValueError, match="positions"):
            layer(sparse_maps(), [3], wrong)


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        (sparse_maps() / sparse_maps(), "NaN"),
        (0 * sparse_maps(), "empty"),
        (sparse_maps()[0], "N, C, H, W"),
        (sparse_maps().numpy(), "torch tensor"),
    ],
)
def test_calibrate_refuses_bad_maps_and_keeps_its_statistics(maps, message):
    layer = AirFusion()
    layer.calibrate(sparse_maps())
    before = {name: tensor.clone() for name, tensor in layer.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        layer.calibrate(maps)
    torch.testing.assert_close(layer.state_dict(), before)


@pytest.mark.parametrize("activation", [torch.relu, torch.clone])
@pytest.mark.parametrize("scheme", ["greedy", "lattice", "digital", "digital_sparse"])
def test_the_relative_error_does_not_depend_on_the_scale(scheme, activation):
    noise = torch.randn(3, 16, 12, 12, generator=torch.Generator().manual_seed(0))
    maps, layer = (
        activation(noise) * (sparse_maps(shape=(1, 12, 12)) != 0),
        AirFusion(20, scheme, seed=0),
    )
    small, large = (float((layer(s * maps, [3])[0] / s - maps.mean(0)).norm()) for s in (0.01, 100))
    assert small == pytest.approx(large, rel=0.01) and small < 0.25 * maps.mean(0).norm()


@pytest.mark.parametrize("scheme", ["greedy", "digital_sparse"])
def test_a_scale_that_is_agreed_in_the_frame_is_paid_for(scheme):
    def control_bits(layer, scale):
        layer(scale * sparse_maps(), [3])
        return layer.reports[0].ledger.control_bits

    plain, calibrated = (AirFusion(20, scheme, seed=0) for _ in range(2))
    calibrated.calibrate(sparse_maps())
    messages = 2 * 16 + 16  # from two helpers, and from the ego
    assert control_bits(plain, 1) == control_bits(calibrated, 1) + messages
    assert control_bits(calibrated, 10) == control_bits(plain, 10)


def test_variance_accounting_keeps_the_budget_that_the_papers_can_exceed():
    def peak_share(**link):
        layer = AirFusion(0, seed=0, **link)
        layer(sparse_maps(shape=(64, 20, 20)) ** 4, [3])
        data = [t for t in layer.reports[0].ledger.transmissions if t.phase == "data"]
        return max(t.energy.max() / t.symbols for t in data)

    assert peak_share(power_control="variance") <= 1 + 1e-9 < peak_share()


def test_a_compiled_model_gives_the_same_output_and_gradient():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.scale, self.fuse = torch.nn.Parameter(torch.ones(())), AirFusion(0, seed=0)

        def forward(self, maps):
            return self.fuse(self.scale * maps, [3]).square().sum()

    model = Model()
    eager, compiled = (m(sparse_maps()) for m in (model, torch.compile(model, backend="aot_eager")))
    torch.testing.assert_close(eager, compiled)
    torch.testing.assert_close(*(torch.autograd.grad(y, model.scale) for y in (eager, compiled)))
