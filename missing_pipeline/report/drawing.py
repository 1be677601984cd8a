"""What all plots share: colours that colour-blind readers can tell apart, and SVG output."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

# Okabe and Ito's palette. Markers repeat the distinction for print in grey.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, INK = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#222222"
GREY = "#999999"
_SERIES = (INK, BLUE, RED, GREEN, PURPLE, ORANGE, SKY)
_MARKERS = "os^DvP*X"

WIDTH = 8.0
_LONGEST = 46

_STYLE: Any = {
    "font.size": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "missing-pipeline",
    # Labels come from the data, so a dollar sign is a dollar sign.
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.markersize": 5,
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        # The browser draws the text with its own fonts, so a glyph that matplotlib lacks is no loss.
        warnings.filterwarnings("ignore", "Glyph")
        yield


def series(number: int) -> dict[str, Any]:
    return {"color": _SERIES[number % len(_SERIES)], "marker": _MARKERS[number % len(_MARKERS)]}


def short(label: str, longest: int = _LONGEST) -> str:
    label = "".join(character if character.isprintable() else " " for character in label)
    return label if len(label) <= longest else f"{label[: longest - 1]}…"


def room_for(labels: Sequence[str]) -> float:
    """Inches for a column of tick labels. Fixed margins spare a layout pass, which would double the time."""
    return 0.25 + 0.075 * max(map(len, labels), default=0)


def canvas(height: float, left: float = 0.8, right: float = 1.9, bottom: float = 0.55, top: float = 0.15) -> Axes:
    """One plot, with margins in inches."""
    box = left / WIDTH, bottom / height, 1 - (left + right) / WIDTH, 1 - (bottom + top) / height
    return Figure((WIDTH, height)).add_axes(box)


def label_categories(axes: Axes, labels: Sequence[str]) -> None:
    """Along the bottom, thinned so that they do not collide."""
    labels = [short(label, 16) for label in labels]
    step = -(-len(labels) * (max(map(len, labels)) + 2) // 70)
    axes.set_xticks(range(0, len(labels), step), labels[::step])


def legend(axes: Axes, handles: Sequence[Any], labels: Sequence[str]) -> None:
    axes.legend(handles, [short(label, 22) for label in labels], loc="upper left", bbox_to_anchor=(1.01, 1))


def svg(figure: Any) -> str:
    text = io.StringIO()
    FigureCanvasSVG(figure).print_svg(text, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))  # type: ignore[no-untyped-call]
    return text.getvalue()
