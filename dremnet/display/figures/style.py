"""The look that all figures share: colours, dashes, fonts and scales."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import matplotlib.style
import numpy as np
from fontTools import subset  # type: ignore[import-untyped]
from matplotlib import get_data_path
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from dremnet.node.common.arrays import Floats

# Okabe and Ito's colours, which suit colour-blind readers, with a wine red for their pale yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#882255", "#777777")
BLUE, RED, GREEN, AMBER = COLOURS[:4]
INK, GREY, RULE = "#1b2430", "#7d8896", "#e3e7ed"
REFERENCE: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (5, 3)), "zorder": 4}
WIDTH = 7.0  # inches: both columns of a paper
COLUMN = 3.5
LARGEST = 1e100  # matplotlib's own arithmetic overflows well before a float does

# The counts of dashes and markers share no factor with that of the colours, so curves differ.
_DASHES = ("-", (0, (3, 1)), (0, (1, 1)), (0, (4, 1, 1, 1)), (0, (6, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>pX"
_MARKER_SPACING = 0.16  # of the panel's diagonal
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SETTINGS = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.hinting": "no_hinting",  # Hinting is slow, and helps only coarser pictures.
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
    "legend.handlelength": 2.6,
    "legend.handletextpad": 0.5,
    "figure.dpi": 240,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), GREY),
}
_WHOLE, _LEAN = "DejaVu Sans", "DejaVu Sans Lean"
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "PingFang SC", "Arial Unicode MS", "Droid Sans Fallback")
_USUAL = "".join(map(chr, range(32, 127))) + "é×θ−–…←→↔⁻⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉"
_NAMES = {1: _LEAN, 2: "Regular", 6: "DejaVuSansLean"}  # family, style and PostScript name


@contextmanager
def house_style() -> Iterator[None]:
    """The style in which to make and save figures. It overrides the user's own matplotlibrc."""
    styles: list[Any] = ["default", _SETTINGS | {"font.family": font_families()}]
    with matplotlib.style.context(styles), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(
    height: float, panels: int = 1, columns: int = 1, width: float = WIDTH, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels. `height` is that of one row of panels, in inches."""
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(width, 0.6 + height * rows))
    FigureCanvasAgg(figure)  # so that the layout and the PNG share their measurements of text
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for spare in grid[panels:]:
        spare.remove()
    return figure, grid[:panels]


def look_of(index: int, curves: int = 2) -> dict[str, Any]:
    """Several `curves` differ by colour, dashes and marker, so grey print tells them apart."""
    look = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    if curves == 1:
        return look
    return look | {
        "marker": _MARKERS[index % len(_MARKERS)],
        "markevery": (_MARKER_SPACING * (index + 1) / (curves + 1), _MARKER_SPACING),
        "markersize": 4,
        "markerfacecolor": "white" if index % 2 else look["color"],
        "markeredgewidth": 0.8,
    }


def drawable(values: Floats) -> Floats:
    """The values with NaN, which leaves a gap, where they have all but overflowed."""
    return np.where(np.abs(values) < LARGEST, values, np.nan)


def positive(values: Floats) -> Floats:
    """The values with NaN, which leaves a gap, where a log axis cannot show them."""
    return np.where(values > 0, drawable(values), np.nan)


def use_log_scale(axes: Axes, *curves: Floats, along: str = "y", ceiling: float = math.inf) -> None:
    """Use a log scale just wide enough for the curves' values under the `ceiling`."""
    limits = log_limits(*(curve[curve < ceiling] for curve in curves))
    axes.set(**{f"{along}lim": limits})
    if along == "y":
        axes.set_yscale("log")
    else:  # a curve must not seem to have held its first value from the start
        axes.set_xscale("log", nonpositive="mask")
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
    """Label a log axis in plain text. Matplotlib's own labels need mathtext, which is off."""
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


def font_families() -> list[str]:
    """The fonts to use. Each character is taken from the first of them that has it."""
    with suppress(OSError):  # with no temporary folder, the same figures take longer
        _install_lean_font()
    installed = {font.name for font in fontManager.ttflist}
    return [name for name in (_LEAN, _WHOLE, *_OTHER_SCRIPTS) if name in installed]


@cache
def _install_lean_font() -> TemporaryDirectory[str]:
    """Cut the usual characters out of the whole font once. The cache keeps the folder till exit.

    matplotlib cuts each PDF's characters out of the font anew. With the 6,000 glyphs and the
    shaping tables of the whole font, that takes a third of a report's time.
    """
    options = subset.Options(legacy_kern=True, hinting=False, notdef_outline=True)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    cutter = subset.Subsetter(options)
    cutter.populate(text=_USUAL)
    folder = TemporaryDirectory(prefix="dremnet-", ignore_cleanup_errors=True)
    path = Path(folder.name, "lean.ttf")
    with subset.load_font(Path(get_data_path(), "fonts/ttf/DejaVuSans.ttf"), options) as font:
        cutter.subset(font)
        for record in font["name"].names:
            record.string = _NAMES.get(record.nameID, record.string)
        font["OS/2"].usWeightClass = 400  # which matplotlib calls normal
        font.save(path)
    fontManager.addfont(path)
    return folder


def number(value: float | None, digits: int = 3) -> str:
    return "–" if value is None or value != value else f"{value:.{digits}g}".replace("-", "−")
