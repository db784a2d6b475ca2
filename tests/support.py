import importlib.util
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from airfusion_perception.common.seeds import seed_of
from airfusion_perception.features.statistics import FeatureStatistics
from airfusion_perception.features.voxels import Voxels
from airfusion_perception.fusion.agents import Agents
from airfusion_perception.link.settings import PAPER_LINK, LinkSettings, Radio
from airfusion_perception.radio import Site
from airfusion_perception.radio.channels.flat import Rician

ROOT = Path(__file__).parents[1]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
FAST = LinkSettings()


def needs(*names):
    """Skip without these modules or programs, except where CI has promised them."""
    missing = [name for name in names if not (importlib.util.find_spec(name) or shutil.which(name))]
    skip = bool(missing) and not os.environ.get("AIRFUSION_REQUIRE_EXTRAS")
    return pytest.mark.skipif(skip, reason=f"needs {', '.join(missing)}: see CONTRIBUTING.md")


def make_radio(scheme="greedy", power_dbm=20, channel=None, link=PAPER_LINK, **changes):
    return Radio(
        scheme=scheme,
        power_dbm=power_dbm,
        channel=channel or Rician(),
        link=link.replace(**changes),
    )


def make_voxels(agents=4, cells=300, width=8, share=0.4, seed=0, scored=False):
    rng = np.random.default_rng(seed)
    agent, cell = np.nonzero(rng.random((agents, cells)) < share)
    score = rng.random(len(cell)) if scored else None
    return Voxels(
        agents, agent, cell, torch.tensor(rng.standard_normal((len(cell), width))), score, score
    )


def make_medium(radio, agents, seed=0, scored=True):
    return radio.medium(Site(np.zeros((agents, 3))), seed_of(seed), scored)


def run_scheme(voxels, radio, mu=0.0, sigma=1.0, seed=0):
    """The exchange under mean pooling, on a grid that is a little larger, and its medium."""
    statistics = FeatureStatistics()
    statistics.moments[0, 0], statistics.moments[0, 1] = mu, sigma
    helpers, cells = tuple(range(1, voxels.agents)), int(voxels.cell.max()) + 50
    medium = make_medium(radio, voxels.agents, seed, scored=voxels.score is not None)
    agents = Agents(voxels, helpers, cells, "mean", statistics)
    return radio.protocol.exchange(agents, medium), medium


def edit_yaml(path, change):
    content = yaml.load(path.read_text(), yaml.CSafeLoader)
    change(content)
    path.write_text(yaml.dump(content))


def tool(name, *words):
    return [sys.executable, str(ROOT / "tools" / f"{name}.py"), *map(str, words)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_two_ranks(script, *words):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    done = subprocess.run(
        [*launcher, str(script), *map(str, words)],
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-3000:]


def _heed_ctrl_c():
    """A shell's background jobs ignore it, and pass that on to their children."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def stop_when(command, ready, how):
    """Start a command, send it a signal once `ready()` holds, and return its code and errors."""
    process = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
        preexec_fn=_heed_ctrl_c,
    )
    deadline = time.monotonic() + 200
    while not ready() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.005)
    process.send_signal(how)
    try:
        errors = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    return process.returncode, errors
