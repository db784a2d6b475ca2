"""The sidelink's fading and its digital messages, against theory and against Sionna."""

import json
import os
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j0

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.seeds import seed_of
from airfusion_perception.radio import Site
from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.channels.sidelink import Sidelink
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.slotted import mcs, transport
from airfusion_perception.radio.links.slotted.adaptation import RoundRobin
from airfusion_perception.radio.links.slotted.carrier import SlotCarrier

STEADY = {"k_factor_db": 200, "shadowing": False, "speed_kmh": 0}
FULL_BLOCK = 15368  # (132 * 24 - 240 - 160) elements at MCS 28, rounded


def draw_links(channel, links=1500, lorry=False):
    """Two slots of many links, with or without a lorry in the way."""
    lorries = np.array([[30, 0, 0, 12, 2.5, 4, 0]] * lorry).reshape(-1, 7)
    return channel.draw(seed_of(0), Site(np.array([[0, 0, 0]] + [[60, 0, 0]] * links), lorries), 2)


def fading(state):
    """The helpers' gains relative to their mean, [slots, links, M]."""
    return (state.gains / np.sqrt(state.path_gain)[:, None])[:, 1:]


def carrier(channel, snr_db, agents=2, seed=0, **settings):
    """Every link has this mean SNR when its power is spread over the band."""
    drawn = DrawnChannel.at(Site(np.zeros((agents, 3))), channel, seed_of(seed))
    power_dbm = snr_db + 10 * np.log10(channel.subcarriers * drawn.noise_mw / drawn.path_gain[1])
    return SlotCarrier(drawn, power_dbm, MediumSettings(**settings))


def test_the_carriers_of_band_n47():
    sizes = [Sidelink().replace(bandwidth_mhz=mhz).subcarriers for mhz in (10, 20, 40)]
    assert sizes == [288, 612, 1272] and Sidelink().symbols_per_ms == 28
    assert (Sidelink(spacing_khz=60).subcarriers, Sidelink(spacing_khz=60).symbols_per_ms) == (
        132,
        56,
    )
    for name, value in (("spacing_khz", 120), ("bandwidth_mhz", 15), ("bandwidth_mhz", [10])):
        with pytest.raises(InputError, match=f"channel.{name}"):
            Sidelink.parse({name: value})


@pytest.mark.parametrize(
    ("environment", "lorry", "spread_ns", "k_factor_db", "deviation_db"),
    [
        ("highway", False, 5, 9, 3.5),
        ("highway", True, 5, 0, 4.5),
        ("urban", False, 21, 3.48, 2),
        ("urban", True, 46, 0, 4.5),
        ("urban_blocked", False, 56, -np.inf, 0),
    ],
)
def test_delay_spread_and_k_factor_follow_the_links_state(
    environment, lorry, spread_ns, k_factor_db, deviation_db
):
    state = draw_links(Sidelink(environment=environment), lorry=lorry)
    direct = np.abs(state.rays.amplitude[1:, 0, 0]) ** 2 / state.path_gain[1:]
    k = direct / (1 - direct)
    if deviation_db:
        assert np.mean(10 * np.log10(k)) == pytest.approx(k_factor_db, abs=0.3)
        assert np.std(10 * np.log10(k)) == pytest.approx(deviation_db, rel=0.06)
    else:
        assert not k.any()
    gains = fading(state)[0]
    power = np.abs(gains) ** 2
    assert power.mean() == pytest.approx(1, abs=0.06)
    assert power.var() == pytest.approx(np.mean((1 + 2 * k) / (1 + k) ** 2), rel=0.15)
    # At a small distance df in frequency, |correlation|^2 = 1 - (2 pi df spread)^2.
    low, high = gains[:, :-3], gains[:, 3:]
    kept = abs(np.vdot(low, high)) ** 2 / np.vdot(low, low).real / np.vdot(high, high).real
    assert np.sqrt(1 - kept) / (2 * np.pi * 90e-6) == pytest.approx(spread_ns, rel=0.06)


@pytest.mark.parametrize("speed_kmh", [0, 30, 60, 140])
def test_the_correlation_in_time_is_the_product_of_both_ends(speed_kmh):
    now, next_slot = fading(draw_links(Sidelink(speed_kmh=speed_kmh)))
    expected = j0(2 * np.pi * speed_kmh / 3.6 / (0.2998 / 5.9) * 0.5e-3) ** 2
    standard_error = len(now) ** -0.5
    assert abs(np.vdot(now, next_slot) / np.vdot(now, now) - expected) < 2.5 * standard_error


@pytest.mark.parametrize(
    ("table", "ours"),  # the second table's schemes up to 64-QAM are among the first's
    [
        (1, {n: n for n in range(3, 29)}),
        (2, {2: 4, 3: 6, 4: 8} | {n: n + 6 + (n > 10) for n in range(5, 20)}),
    ],
)
def test_a_tenth_of_the_blocks_fail_within_1_db_of_sionna(table, ours):
    folder = os.environ.get("AIRFUSION_SAMPLES")
    found = sorted(Path(folder).rglob(f"PDSCH_table{table}.json")) if folder else []
    if not found:
        pytest.skip("needs Sionna's bler_tables under AIRFUSION_SAMPLES")
    theirs = json.loads(found[0].read_text())["category"]["1"]["index"][str(table)]["MCS"]
    gaps_db, grid_db = [], np.arange(-10, 25, 0.05)
    for index, own in ours.items():
        for bits, curve in theirs[str(index)]["CBS"].items():
            rates, snr_db = np.array(curve["BLER"]), np.array(theirs[str(index)]["SNR_db"])
            if int(bits) < 100 or rates.min() > 0.1:
                continue
            around = (rates < 0.1).argmax() - np.arange(2)
            own_db = next(s for s in grid_db if mcs.block_error_rate(s, own, int(bits)) < 0.1)
            gaps_db.append(own_db - np.interp(0.1, rates[around], snr_db[around]))
    print(f"table {table}: {len(gaps_db)} curves, {min(gaps_db):.2f} to {max(gaps_db):.2f} dB")
    assert len(gaps_db) > 70 and np.abs(gaps_db).max() < 1


def test_the_table_has_the_standards_efficiencies():
    assert mcs.EFFICIENCY[[0, 16, 22, 28]] == pytest.approx([0.2344, 2.5703, 3.9023, 5.5547], 1e-3)
    assert (np.diff(mcs.THRESHOLD_DB) > 0).all()
    assert mcs.effective_snr_db(np.full(9, 10.0), 16) == pytest.approx(10)


@pytest.mark.parametrize(
    ("resource_blocks", "index", "dmrs", "beta", "bits"),
    [(20, 4, 21, 3.5, 1128), (20, 11, 15, 5, 2856), (10, 17, 12, 5, 1928), (10, 4, 15, 3.5, 432)],
)
def test_block_sizes_are_those_of_the_reference_channels(resource_blocks, index, dmrs, beta, bits):
    """From TS 38.521-4, table A.6.2.2-1."""
    assert transport.transport_block_bits(resource_blocks, index, dmrs, beta) == bits


@pytest.mark.parametrize(
    ("bits", "code_rate", "size"),
    [(1, 0.5, 24), (3824, 0.5, 3824), (3825, 0.5, 3840), (9000, 0.2, 8976), (15375, 0.9, 15368)],
)
def test_block_sizes_are_rounded_to_whole_code_blocks(bits, code_rate, size):
    assert transport.round_block_size(bits, code_rate) == size


def test_a_band_has_sub_channels_of_a_standard_size():
    bands = [Sidelink(bandwidth_mhz=mhz) for mhz in (10, 20, 40)] + [Sidelink(spacing_khz=60)]
    found = [transport.subchannels(band.subcarriers) for band in bands]
    assert found == [(2, 144), (5, 120), (10, 120), (1, 120)]


def test_a_slot_carries_one_transport_block_of_each_sender():
    link, times = carrier(Sidelink(**STEADY), 50), []
    for step in (
        lambda: link.send("data", [0, FULL_BLOCK]),
        lambda: link.send("data", [0, 10]),
        lambda: link.broadcast("grant", 10, [1]),
        lambda: link.send("data", [0, FULL_BLOCK + 1]),
        lambda: link.send_packets(np.array([0, 1000]), np.array([0, FULL_BLOCK - 1000])),
    ):
        step()
        times.append(link.timeline.ledger.total_ms)
    assert times == pytest.approx([0.5, 1, 1.5, 2.5, 3])
    assert link.timeline.ledger.bits("data") == 3 * FULL_BLOCK + 11 - 1000
    assert link.timeline.ledger.bits("feedback") == 1000


@pytest.mark.parametrize("phase", ["data", "feedback"])
@pytest.mark.parametrize(
    ("helpers", "mhz", "slots"), [(2, 10, 1), (3, 10, 2), (15, 10, 8), (15, 20, 3), (15, 40, 2)]
)
def test_senders_that_do_not_fit_wait_for_a_later_slot(helpers, mhz, slots, phase):
    link, bits = carrier(Sidelink(bandwidth_mhz=mhz, **STEADY), 50, helpers + 1), [300] * helpers
    assert link.send(phase, [0, *bits])[1:].tolist() == bits
    assert link.timeline.ledger.total_ms == 0.5 * slots


def test_a_helper_without_a_turn_before_the_deadline_expects_nothing():
    link, helpers = carrier(Sidelink(**STEADY), 50, 8, deadline_ms=1), range(1, 8)
    expected = link.expected_uplink("data", helpers) * link.symbols_after_pilots(helpers)
    assert link.send("data", [0, *[1e6] * 7]) == pytest.approx(expected)
    assert np.count_nonzero(expected > 1) == 4


@pytest.mark.parametrize("seed", range(20))
def test_the_round_robin_gives_each_group_its_share(seed):
    rng = np.random.default_rng(seed)
    needs, subchannels = rng.integers(1, 6, rng.integers(1, 9)), int(rng.integers(1, 6))
    groups = [[k] for k in range(len(needs))]
    schedule = RoundRobin(groups, needs.tolist(), [subchannels] * len(needs), subchannels)
    served = np.zeros(len(needs))
    for turns in islice(schedule.slots(), -(-needs.sum() // subchannels)):
        assert sorted(n for own in turns.values() for n in own) == list(range(subchannels))
        served[list(turns)] += [len(own) for own in turns.values()]
    assert (served >= needs).all()


@pytest.mark.parametrize("limit", ["deadline_ms", "airtime_budget_ms"])
def test_a_limit_leaves_whole_slots(limit):
    link = carrier(Sidelink(**STEADY), 50, **{limit: 1.4})
    assert link.send("data", [0, 1e6])[1] == 2 * FULL_BLOCK
    assert link.timeline.ledger.total_ms == pytest.approx(1)


@pytest.mark.parametrize("up", [True, False])
def test_a_failed_message_is_sent_again_or_lost(up):
    """A sender allows for the fades of nine frames in ten."""

    def lost(retransmissions):
        channel = Sidelink(k_factor_db=-100, delay_spread_ns=0, retransmissions=retransmissions)
        links = [carrier(channel, 20, seed=seed) for seed in range(200)]
        expected = links[0].expected_uplink if up else links[0].expected_downlink
        bits = round(14 * expected("data", [1])[1])  # one full block
        whole = [
            link.send("data", [0, bits])[1] == bits if up else link.broadcast("grant", bits, [1])
            for link in links
        ]
        return 1 - np.mean(whole), np.array([link.timeline.ledger.total_ms for link in links])

    (once, once_ms), (often, often_ms) = lost(0), lost(3)
    assert once == pytest.approx(0.1, abs=0.05) and (once_ms == 0.5).all()
    assert often < 0.015 and np.mean(often_ms >= 1.5) == pytest.approx(once)


def test_antennas_let_senders_share_subcarriers():
    def time_ms(antennas):
        link = carrier(Sidelink(antennas=antennas, k_factor_db=-100, shadowing=False), 45, agents=5)
        assert link.send("data", [0, *[1e5] * 4])[1:].tolist() == [1e5] * 4
        return link.timeline.ledger.total_ms

    assert time_ms(1) > 4e5 / FULL_BLOCK / 2 > 2.5 * time_ms(4)
