"""The look that all figures share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dremnet.display.report.fonts import font_families
from dremnet.node.common.arrays import Floats

# Okabe and Ito's colours, which suit colour-blind readers, with a wine red for their pale yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#882255", "#777777")
BLUE, RED, GREEN, AMBER = COLOURS[:4]
INK, GREY, RULE = "#1b2430", "#7d8896", "#e3e7ed"
REFERENCE: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (5, 3)), "zorder": 4}
WIDTH = 7.0  # inches: both columns of a paper
LARGEST = 1e100  # matplotlib's own arithmetic overflows well before a float does

_DASHES = ("-", (0, (1, 1)), (0, (4, 1, 1, 1)), (0, (3, 1)))
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SETTINGS = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.hinting": "no_hinting",  # it is slow, and for coarser pictures than these
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # spares matplotlib the search for a place
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "legend.handlelength": 1.8,
    "legend.handletextpad": 0.5,
    "figure.dpi": 240,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), GREY),
}


class CaptionedFigure(NamedTuple):
    name: str  # of its files
    title: str
    caption: str
    figure: Figure


@contextmanager
def house_style() -> Iterator[None]:
    """Figures are made and saved inside it. The user's own matplotlibrc has no say."""
    styles: list[Any] = ["default", _SETTINGS | {"font.family": font_families()}]
    with matplotlib.style.context(styles), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(
    height: float, panels: int = 1, columns: int = 1, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """`height` is that of one row of panels, in inches."""
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(WIDTH, 0.6 + height * rows))
    FigureCanvasAgg(figure)  # so that the layout and the PNG share their measurements of text
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in grid[panels:]:
        spare.remove()
    return figure, grid[:panels]


def look_of(index: int) -> dict[str, Any]:
    lap, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[lap % len(_DASHES)]}


def drawable(values: Floats) -> Floats:
    """A gap where a run has all but overflowed."""
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def positive(values: Floats) -> Floats:
    """A gap where a log axis has no place."""
    return np.where(values > 0, drawable(values), np.nan)


def use_log_scale(axes: Axes, *curves: Floats, along: str = "y", ceiling: float = math.inf) -> None:
    """Just wide enough for what the curves have under the ceiling."""
    limits = log_limits(*(curve[curve < ceiling] for curve in curves))
    axes.set(**{f"{along}lim": limits})
    axes.set(**{f"{along}scale": "log"})
    axis = axes.yaxis if along == "y" else axes.xaxis
    label_log_axis(axis)
    if all(np.isnan(positive(curve)).all() for curve in curves):
        axis.set_major_locator(NullLocator())
        axes.text(0.5, 0.5, "zero throughout", ha="center", transform=axes.transAxes)


def log_limits(*curves: Floats) -> tuple[float, float]:
    powers = np.log10(positive(np.concatenate([np.ravel(curve) for curve in curves])))
    if np.isnan(powers).all():
        return 0.1, 1.0
    low, high = np.nanmin(powers), np.nanmax(powers)
    margin = 0.04 * (high - low) + 0.02
    return 10.0 ** (low - margin), 10.0 ** (high + margin)


def label_log_axis(axis: Axis) -> None:
    """matplotlib's own labels are mathtext, which is switched off."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    axis.set_minor_locator(NullLocator())
    if decades > 2.2:
        axis.set_major_locator(LogLocator(numticks=8))
        axis.set_major_formatter(lambda value, _: power(round(math.log10(value))))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if decades > 0.8 else MaxNLocator(5))
        axis.set_major_formatter("{x:g}")


def power(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"
