"""One block of the voxel-carrier pairing: who sends what, on which subcarrier, at what cost."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from airfusion_perception.plots.birds_eye import Snapshot
from airfusion_perception.plots.curves import add_legend
from airfusion_perception.plots.names import DEFAULT_NAMES, Names
from airfusion_perception.plots.style import (
    BLACK,
    COLUMN_WIDTH_IN,
    GREY,
    in_paper_style,
    new_figure,
    plain,
    scheme_style,
)
from airfusion_perception.solver.power import agent_loads


@in_paper_style
def draw_block(frame: Snapshot, names: Names = DEFAULT_NAMES) -> Figure:
    """Draw the sparsity pattern, the channel gains, the pairing and each agent's load."""
    sends = frame["block_sparsity"].any(axis=1)
    sparsity, cost = frame["block_sparsity"][sends], frame["block_cost_mw"][sends]
    agents, rows = [plain(str(name)) for name in frame["agents"][sends]], np.arange(len(cost))
    subcarrier, in_order = frame["block_subcarrier"], np.arange(sparsity.shape[1])
    scheme, per_agent = str(frame["scheme"]), 0.15 * max(len(agents), 3)
    figure = new_figure(COLUMN_WIDTH_IN, 3.9 + 2 * per_agent)
    pattern, gains, pairing, loads = figure.subplots(4, height_ratios=[per_agent] * 2 + [1, 1])

    pattern.imshow(sparsity, cmap="Greys", aspect="auto", interpolation="nearest", vmin=0, vmax=1.3)
    pattern.set(xlabel="Voxel (dark: the agent sends it)", ylabel="Agent")

    snr_db = -10 * np.log10(cost.clip(1e-30, 1e30))
    image = gains.imshow(snr_db, cmap="cividis", aspect="auto", interpolation="nearest")
    agent, voxel = np.nonzero(sparsity)
    gains.plot(subcarrier[voxel], agent, "o", color="white", markeredgecolor=BLACK, markersize=3)
    gains.set(xlabel="Subcarrier (dot: in use)", ylabel="Agent")
    figure.colorbar(image, label="SNR (dB)\nat 0 dBm", aspect=8)

    colour = scheme_style(scheme)["color"]
    pairing.plot(in_order, subcarrier, "s", color=colour, markersize=2.5)
    for idle in np.setdiff1d(np.arange(cost.shape[1]), subcarrier):
        pairing.axhline(idle, color=GREY, linestyle=":", linewidth=0.5)
    pairing.set(xlabel="Voxel", ylabel="Subcarrier\n(dotted: idle)")

    bars = {}
    for label, offset, chosen, fill in (
        ("Voxels in order", -0.2, in_order, "#cccccc"),
        (names.scheme(scheme), 0.2, subcarrier, colour),
    ):
        load_mw = np.nan_to_num(agent_loads(sparsity, cost, chosen), posinf=0)
        bars[label] = loads.bar(rows + offset, load_mw, 0.4, color=fill)[0]
    loads.set(xlabel="Agent", ylabel="Power (mW) for\nan SNR of 0 dB")
    loads.set_xticks(rows, agents, rotation=90 * (len(agents) > 6))
    for axes in (pattern, gains):
        axes.set_yticks(rows, agents)
    for axis in (pattern.xaxis, gains.xaxis, pairing.xaxis, pairing.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    add_legend(figure, bars)
    return figure
