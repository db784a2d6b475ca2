"""Okabe and Ito's colours, which survive colour blindness, and markers that survive grey print."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfusion_perception.common.files import replacing

BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY, BLACK = "#56B4E9", "#CC79A7", "#888888", "#000000"
_AGENTS = (GREY, SKY, ORANGE, PURPLE, GREEN, "#C9BC1F")
_SERIES = (
    (BLUE, "o", "-"),
    (VERMILION, "v", "--"),
    (GREEN, "s", "-."),
    (ORANGE, "X", ":"),
    (PURPLE, "D", "--"),
    (SKY, "P", "-."),
    (BLACK, "+", ":"),
    (GREY, "^", "-"),
)


def agent_colour(number: int) -> str:
    """The ego is grey, and the helpers go round the other colours."""
    return _AGENTS[0] if number == 0 else _AGENTS[1 + (number - 1) % (len(_AGENTS) - 1)]


def series_style(number: int) -> dict[str, Any]:
    """Past the last colour, the colours come round again with other markers."""
    colour, _, line = _SERIES[number % len(_SERIES)]
    marker = _SERIES[(number + 3 * (number // len(_SERIES))) % len(_SERIES)][1]
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": 5}


def scheme_styles(schemes: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A style for each scheme, in the order in which they first come."""
    return {name: series_style(number) for number, name in enumerate(dict.fromkeys(schemes))}


def plain(text: str) -> str:
    """A user's text, kept from being read as a formula."""
    return text.encode("utf-8", "replace").decode().replace("$", r"\$")


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, whether or not pyplot has been set up."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure that needs no display and touches none of pyplot's global state."""
    return _Figure((width, height), dpi=110, layout="constrained")


def save(figure: Figure, path: Path) -> Path:
    with replacing(path) as scratch:
        figure.savefig(scratch)
    return path
