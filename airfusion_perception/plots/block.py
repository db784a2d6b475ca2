"""One VoCa-PPA block: who sends what, on which subcarrier, at what cost."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from airfusion_perception.plots.birds_eye import Snapshot
from airfusion_perception.plots.style import BLACK, BLUE, GREY, VERMILION, new_figure
from airfusion_perception.solver.power import agent_loads


def draw_block(frame: Snapshot) -> Figure:
    sends = frame["block_sparsity"].any(axis=1)
    names, sparsity, cost = (
        frame[key][sends] for key in ("agents", "block_sparsity", "block_cost_mw")
    )
    subcarrier, rows = frame["block_subcarrier"], np.arange(len(names))
    figure = new_figure(11, 6)
    (pattern, gains), (pairing, loads) = figure.subplots(2, 2)

    pattern.imshow(sparsity, cmap="Greys", aspect="auto", interpolation="nearest", vmin=0, vmax=1.3)
    pattern.set(title="Sparsity pattern (dark: the agent sends)", xlabel="Voxel", ylabel="Agent")

    image = gains.imshow(
        -10 * np.log10(cost.clip(1e-30, 1e30)),
        cmap="cividis",
        aspect="auto",
        interpolation="nearest",
    )
    agent, voxel = np.nonzero(sparsity)
    gains.plot(subcarrier[voxel], agent, "o", color="white", markeredgecolor=BLACK, markersize=5)
    gains.set(title="Channel gains (dots: in use)", xlabel="Subcarrier", ylabel="Agent")
    figure.colorbar(image, label="SNR at 0 dBm (dB)")

    pairing.plot(np.arange(len(subcarrier)), subcarrier, "s", color=BLUE)
    for idle in np.setdiff1d(np.arange(cost.shape[1]), subcarrier):
        pairing.axhline(idle, color=GREY, linestyle=":")
    pairing.set(title="Pairing (dotted: idle)", xlabel="Voxel", ylabel="Subcarrier")

    for offset, chosen, style in (
        (
            -0.2,
            np.arange(len(subcarrier)),
            {"label": "voxels in order", "color": VERMILION, "hatch": "//"},
        ),
        (0.2, subcarrier, {"label": str(frame["scheme"]), "color": BLUE}),
    ):
        loads.bar(
            rows + offset,
            np.nan_to_num(agent_loads(sparsity, cost, chosen), posinf=0),
            0.4,
            **style,
        )
    loads.set(
        title="Load (the highest sets the SNR)",
        xlabel="Agent",
        ylabel="Power for an SNR of 0 dB (mW)",
    )
    loads.set_xticks(rows, names)
    loads.legend()
    for axes in (pattern, gains):
        axes.set_yticks(rows, names)
    for axis in (pattern.xaxis, gains.xaxis, pairing.xaxis, pairing.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    return figure
