"""The look that all figures share: colours, dashes and fonts, the legend and the notes."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from fontTools import subset  # type: ignore[import-untyped]
from matplotlib import get_data_path
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

# Okabe and Ito's colours, which suit colour-blind readers, with a wine red for their pale yellow.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#882255", "#777777")
BLUE, RED, GREEN, AMBER = COLOURS[:4]
INK, GREY, RULE = "#1b2430", "#7d8896", "#e3e7ed"
REFERENCE: dict[str, Any] = {"color": INK, "linewidth": 0.9, "linestyle": (0, (5, 3)), "zorder": 4}
WIDTH = 7.0  # inches: both columns of a paper
COLUMN = 3.5

# The counts of dashes and markers share no factor with that of the colours, so curves differ.
_DASHES = ("-", (0, (3, 1)), (0, (1, 1)), (0, (4, 1, 1, 1)), (0, (6, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>pX"
_MARKER_SPACING = 0.16  # of the panel's diagonal
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SIZE, _SMALL = 8.5, 7.0  # of text, in points
_SETTINGS = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.hinting": "no_hinting",  # Hinting is slow, and helps only coarser pictures.
    "font.size": _SIZE,
    "axes.titlesize": 9,
    "axes.titley": 1.0,  # A fixed height spares Matplotlib the search for one.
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
_MOST_LEGEND_SHARE = 0.2  # of the figure's height
_TALLEST = 9.0  # No figure is taller than a page, in inches.
_NOTE_CHARACTERS = 17  # So many characters of a note fit in an inch.
_MOST_LISTED = 6


class Drawing(NamedTuple):
    """What goes with the curves that were drawn on some axes."""

    title: str
    caption: str
    notes: list[str]


class CaptionedFigure(NamedTuple):
    name: str  # It names the figure's files.
    title: str
    caption: str
    figure: Figure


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


def finish(
    figure: Figure, name: str, title: str, caption: str, notes: Sequence[str] = ()
) -> CaptionedFigure:
    """Put the notes under a figure's panels, and a legend of all that has a label above them."""
    # The notes are in the figure itself, since it is also used without its report.
    if lines := textwrap.wrap(" ".join(notes), int(_NOTE_CHARACTERS * figure.get_figwidth())):
        figure.supxlabel("\n".join(lines), x=0.01, y=0.015, ha="left", fontsize=_SMALL)
        figure.set_figheight(figure.get_figheight() + 0.08 + 0.12 * len(lines))
    _add_legend(figure)
    return CaptionedFigure(name, title, caption, figure)


def _add_legend(figure: Figure) -> None:
    """Put the legend where it covers no curve. A long one is set small."""
    keys: dict[str, Artist] = {}
    for axes in figure.axes:
        keys |= {label: key for key, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    if not keys:
        return
    labels, width = list(keys), figure.get_figwidth()
    size = _SIZE if _legend_rows(labels, _SIZE, width) <= 2 else _SMALL
    rows = _legend_rows(labels, size, width)
    row = 1.5 * size / 72
    share = _MOST_LEGEND_SHARE * WIDTH / width
    roomy = min((rows + 1) * row / share, _TALLEST)
    figure.set_figheight(max(figure.get_figheight() + row * (rows - 1), roomy))
    columns = math.ceil(len(labels) / rows)
    figure.legend(list(keys.values()), labels, loc="upper center", ncols=columns, fontsize=size)


def _legend_rows(labels: list[str], size: float, width: float) -> int:
    """The fewest rows in which the legend fits the page's width."""
    widths = np.array([(4.5 + 0.6 * len(label)) * size / 72 for label in labels])
    for rows in range(1, len(labels)):
        columns = np.array_split(widths, math.ceil(len(labels) / rows))
        if sum(column.max() for column in columns) <= width:
            return rows
    return len(labels)


def once(axes: Axes, label: str) -> str | None:
    """A label for the legend, unless something on these axes has it already."""
    return None if label in axes.get_legend_handles_labels()[1] else label


def listed(heading: str, items: Sequence[str]) -> list[str]:
    """A list with one note that names the items, or an empty list if there are none."""
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 1], f"and {len(items) - _MOST_LISTED + 1} more"]
    return [f"{heading}: {'; '.join(items)}."] if items else []


def look_of(index: int, curves: int = 2) -> dict[str, Any]:
    """The style of one of so many `curves`. Dashes and markers tell them apart in grey print."""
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


def font_families() -> list[str]:
    """The fonts to use. Each character is taken from the first of them that has it."""
    with suppress(OSError):  # Without a temporary folder we use the whole font, which is slower.
        _install_lean_font()
    installed = {font.name for font in fontManager.ttflist}
    return [name for name in (_LEAN, _WHOLE, *_OTHER_SCRIPTS) if name in installed]


@cache
def _install_lean_font() -> TemporaryDirectory[str]:
    """Install a small font of only the usual characters. The cache keeps its folder until exit.

    Matplotlib makes a new subset of the font for each PDF. With the 6,000 glyphs and the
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


def power(exponent: int) -> str:
    return f"10{str(exponent).translate(_SUPERSCRIPTS)}"
