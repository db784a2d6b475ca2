import numpy as np
import pytest

from airfusion_perception.experiments.synthetic import (
    error_against_heterogeneity,
    error_against_power,
)

# Mean SNR in dB at 10 dBm, from an independent implementation with HiGHS for the optimum
REFERENCE_SNR_DB = {"naive": 13.0, "vanilla": 16.9, "greedy": 23.2, "optimal": 24.6}


def test_the_snr_matches_an_independent_implementation():
    snr_db = {
        r["scheme"]: r["snr_mean_db"] for r in error_against_power(4000, 0) if r["power_dbm"] == 10
    }
    assert {name: snr_db[name] for name in REFERENCE_SNR_DB} == pytest.approx(
        REFERENCE_SNR_DB, abs=0.3
    )
    assert 0 < snr_db["optimal"] - snr_db["refined"] < 0.1


def test_heterogeneity_helps_the_pairing_and_not_naive_aircomp():
    rows = error_against_heterogeneity(500, 0)
    naive, greedy = (
        np.array([r["snr_mean_db"] for r in rows if r["scheme"] == s]) for s in ("naive", "greedy")
    )
    assert np.ptp(naive) < 2.5
    assert greedy[-1] - greedy[0] > 5
