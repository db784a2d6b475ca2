"""The size, font, colours and markers of every figure, made for one column of an IEEE paper.

The colours are Okabe and Ito's, which readers with colour blindness can tell apart. Each scheme
also has its own marker, for print in grey.
"""

import io
import zlib
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from airfusion_perception.common.files import replacing

COLUMN_WIDTH_IN = 3.5
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY, BLACK = "#56B4E9", "#CC79A7", "#888888", "#000000"
_AGENTS = (GREY, SKY, ORANGE, PURPLE, GREEN, "#C9BC1F")
_SCHEMES = {
    "refined": (BLUE, "o"),
    "greedy": (SKY, "s"),
    "optimal": (GREEN, "*"),
    "vanilla": (PURPLE, "D"),
    "naive": (VERMILION, "v"),
    "lattice": (SKY, "P"),
    "digital": ("#882255", "<"),
    "digital_sparse": (ORANGE, "^"),
    "late": (GREEN, "X"),
    "early": ("#332288", ">"),
    "feedback_only": ("#999933", "d"),
    "perfect": (GREY, "p"),
    "ego_only": (BLACK, "h"),
}
_USER_COLOURS = ("#AA4499", "#44AA99", "#CC6677", "#117733", "#661100", "#6699CC", "#997700")
_USER_MARKERS = ("o", "s", "D", "^", "v", "P", "X", "*", "<", ">", "d")
# The lines of one scheme under different settings
_VARIATIONS = (
    ("-", "full"),
    ("--", "none"),
    ("-.", "left"),
    (":", "top"),
    ((0, (7, 1.5)), "right"),
    ((0, (3, 1, 1, 1, 1, 1)), "bottom"),
)
MAX_VARIATIONS = len(_VARIATIONS)
_DPI = 400
_RC: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # like Times, and both come with matplotlib
    "mathtext.fontset": "stix",
    "text.usetex": False,
    "pdf.fonttype": 42,  # TrueType. IEEE's PDF check refuses the default, Type 3
    "ps.fonttype": 42,
    "font.size": 8,
    "axes.labelsize": 8.5,
    "axes.linewidth": 0.6,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "grid.linewidth": 0.4,
    "grid.color": "#dddddd",
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "savefig.bbox": "standard",
}
# Decorates each function that builds a figure. Matplotlib's global settings stay as they are.
in_paper_style = matplotlib.rc_context(_RC)


def agent_colour(number: int) -> str:
    """The ego is grey, and the helpers cycle through the other colours."""
    return _AGENTS[0] if number == 0 else _AGENTS[1 + (number - 1) % (len(_AGENTS) - 1)]


def scheme_style(scheme: str) -> dict[str, Any]:
    """A scheme's colour and marker. They depend on its name alone, also for a user's scheme."""
    number = zlib.crc32(ascii(scheme).encode())
    own = _USER_COLOURS[number % len(_USER_COLOURS)], _USER_MARKERS[number % len(_USER_MARKERS)]
    colour, marker = _SCHEMES.get(scheme, own)
    return {"color": colour, "marker": marker}


def variation_style(number: int) -> dict[str, Any]:
    """The dashes and the marker's filling that tell several lines of one scheme apart."""
    linestyle, fillstyle = _VARIATIONS[number % MAX_VARIATIONS]
    return {"linestyle": linestyle, "fillstyle": fillstyle}


def plain(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as a formula."""
    return text.encode("utf-8", "replace").decode().replace("$", r"\$")


class _Figure(Figure):
    """Keeps the style when it is saved, since ticks and PDF fonts are only made then."""

    @in_paper_style
    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", _DPI)
        super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows it, whether or not pyplot has been set up."""
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=self.dpi)
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches, which needs no display and is unknown to pyplot."""
    return _Figure((width, height), dpi=200, layout="constrained")


def save(figure: Figure, path: Path) -> Path:
    """Write the figure in the format of the path's suffix. The same figure gives the same bytes."""
    with replacing(path) as scratch:
        figure.savefig(scratch, metadata={"CreationDate": None} if path.suffix == ".pdf" else None)
    return path
