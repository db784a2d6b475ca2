"""The calls whose outputs version 0.2.0 stored in version_0_2/outputs.json.

They use public names only, so they run unchanged against that release.
"""

import warnings

import numpy as np
import torch
import yaml

import airfusion_perception as af

CHECKPOINTS = ("hardy", "wary", "alert", "keen", "steady", "swift", "compact", "paper")
SCHEMES = (
    "naive", "vanilla", "greedy", "refined", "optimal", "lattice", "digital", "digital_sparse",
    "late", "early", "feedback_only", "perfect", "ego_only",
)  # fmt: skip
# At these operating points `refined` pairs first, keeps the senders apart, and superposes.
SHORT, WEAK = "power_dbm=-10 link.deadline_ms=0.3", "power_dbm=-15 link.deadline_ms=2"
STRONG = "power_dbm=10"
OLD_SWITCHES = ("short_lists", "short_grant", "padded_blocks", "pilots_first", "senders_apart")
LINK_SWITCHES = (
    "link=paper", "link.dealt_blocks=false", "link.spare_subcarriers=0", "link.iq=false",
    "link.power_control=peak", "link.power_control=nominal", "link.snr_aware=false",
    "link.symbol_level=true", "link.admission=false", "link.admission_snr_db=10",
    "link.selection=false", "link.threshold=0.6", "link.ego_transmits=true",
    "link.pooling=mean", "link.pooling=weighted link.weights=[1,2,1,0.5,1]",
    "link.airtime_budget_ms=0.1", "link.control_rate_mbps=1", "link.channel_knowledge=perfect",
    "link.pilot_repeats=4", "link.inversion=regularised", "link.keep_assignment=false",
)  # fmt: skip
OTHERS = (
    "scheme=optimal link.node_budget=0",
    "scheme=digital_sparse link.bits=2",
    f"scheme=digital_sparse {SHORT} link.packet_fill=0.6",
    f"scheme=digital_sparse {SHORT} link.short_lists=false",
    f"scheme=digital_sparse {WEAK} link.keep_assignment=false",
    "scheme=late link.box_code=fine link.box_merge=best",
    "scheme=naive link.waiver=dataset link.deadline_ms=null",
    "checkpoint=paper link.pooling=max link.max_norm=2",
    "checkpoint=paper link.pooling=sqrt",
    "checkpoint=paper link.pooling=geometric",
    "channel=rayleigh channel.antennas=4",
    "channel=tdl channel.csi_error_db=-20 channel.phase_error_deg=5 channel.speed_kmh=30",
    "channel.peak_limit_db=4 channel.frequency_offset_hz=100",
    "channel=v2v",
    "channel=sidelink",
    "channel=sidelink channel.antennas=2 link.power_control=peak",
    "channel=sidelink scheme=digital_sparse",
)
FRAME_CASES = (
    *(f"checkpoint={name}" for name in CHECKPOINTS),
    *(f"scheme={name} {point}" for name in SCHEMES for point in (STRONG, WEAK, SHORT)),
    *(f"link.{name}=false {point}" for name in OLD_SWITCHES for point in (WEAK, SHORT)),
    *(f"{switch} {point}" for switch in LINK_SWITCHES for point in (STRONG, WEAK)),
    *OTHERS,
)
LAYER_CASES = tuple(
    f"scheme={scheme} pooling={pooling} link={link} calibrate={calibrate}"
    for scheme in ("greedy", "digital_sparse")
    for pooling, link in (("mean", "paper"), ("max", "paper"), ("count_mean", "fast"))
    for calibrate in ("true", "false")
)
PHASES = ("pilots", "feedback", "grant", "data")


def keywords(case):
    return {n: yaml.safe_load(value) for n, value in (word.split("=") for word in case.split())}


def costs(ledger):
    return {
        "time_ms": [ledger.time_ms(phase) for phase in PHASES],
        "bits": [ledger.bits(phase) for phase in PHASES],
        "energy_mj": ledger.energy_mj,
    }


def five_agents():
    """A simulated frame with four helpers."""
    scene = {"scenes": 1, "frames_per_scene": 1, "min_agents": 5, "max_agents": 5, "rings": [32]}
    return af.open_dataset("demo", simulation=scene)[0]


def frame_output(case, frame, models):
    settings = keywords(case)
    name = settings.pop("checkpoint", "hardy")
    if name not in models:
        models[name] = af.load_model(name, precision="fp32", device="cpu")
    with warnings.catch_warnings(action="ignore"):
        seen = af.perceive(models[name], frame, **settings)
    return costs(seen.ledger) | {
        "voxels_sent": seen.voxels_sent,
        "left_out": seen.left_out,
        "blocks": len(seen.snr_db),
        "mean_snr": float(10 ** (seen.snr_db.mean() / 10)) if len(seen.snr_db) else 0.0,
        "score_sum": float(seen.scores.sum()),
        "best_scores": seen.scores[:3].tolist(),
        "box_sums": (np.abs(seen.boxes[:, :6]).T @ seen.scores).tolist(),
    }


def layer_output(case):
    settings, rng = keywords(case), np.random.default_rng(0)
    maps = torch.tensor(rng.random((4, 6, 12, 12)) * (rng.random((4, 1, 12, 12)) < 0.4))
    calibrate = settings.pop("calibrate")
    layer = af.AirFusion(0, seed=0, **settings)
    if calibrate:
        layer.calibrate(maps)
    error = layer(maps, [4]) - af.AirFusion(0, "perfect", settings["pooling"])(maps, [4])
    return costs(layer.reports[0].ledger) | {"error": error.square().mean().item()}
