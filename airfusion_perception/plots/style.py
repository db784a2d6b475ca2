"""Okabe and Ito's colours, which survive colour blindness, and markers that survive grey print."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfusion_perception.common.files import replacing

BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY, BLACK = "#56B4E9", "#CC79A7", "#888888", "#000000"
_AGENTS = (GREY, SKY, ORANGE, PURPLE, GREEN, "#C9BC1F")
_SCHEMES = {
    "refined": (BLUE, "o", "-"),
    "greedy": (GREEN, "s", "--"),
    "optimal": (BLACK, "+", ":"),
    "vanilla": (ORANGE, "^", "-."),
    "naive": (VERMILION, "v", "-"),
    "digital": (PURPLE, "D", "--"),
    "digital_sparse": (SKY, "P", "-."),
    "late": (ORANGE, "X", ":"),
    "perfect": (BLACK, "", "--"),
    "ego_only": (GREY, "", "-."),
}


def agent_colour(number: int) -> str:
    """The ego is grey, and the helpers go round the other colours."""
    return _AGENTS[0] if number == 0 else _AGENTS[1 + (number - 1) % (len(_AGENTS) - 1)]


def scheme_style(scheme: str) -> dict[str, Any]:
    colour, marker, line = _SCHEMES.get(scheme, (PURPLE, "*", "-"))
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": 5}


def series_style(number: int) -> dict[str, Any]:
    marked = [name for name, (_, marker, _) in _SCHEMES.items() if marker]
    return scheme_style(marked[number % len(marked)])


def plain(text: str) -> str:
    """A user's text, kept from being read as a formula."""
    return text.encode("utf-8", "replace").decode().replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no display and touches none of pyplot's global state."""
    return Figure((width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as scratch:
        figure.savefig(scratch)
    return path
