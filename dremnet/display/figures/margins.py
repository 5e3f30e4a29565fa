"""What stands around a figure's panels: the legend above, and notes below."""

import math
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from dremnet.display.figures.style import WIDTH

Legend = dict[str, Artist]  # label → what it stands for

_SIZE, _SMALL = 8.5, 7.0  # of text, in points
_MOST_LEGEND_SHARE = 0.2  # of the figure's height
_TALLEST = 9.0  # No figure is taller than a page, in inches.
_NOTE_CHARACTERS = 17  # So many characters of a note fit in an inch.
_MOST_LISTED = 6


class Drawing(NamedTuple):
    """What goes with the curves that were drawn on some axes."""

    title: str
    caption: str
    keys: Legend
    notes: list[str]


class CaptionedFigure(NamedTuple):
    name: str  # It names the figure's files.
    title: str
    caption: str
    figure: Figure


def finish(
    figure: Figure, name: str, title: str, caption: str, keys: Legend, notes: Sequence[str] = ()
) -> CaptionedFigure:
    """Put the notes and the legend around its panels."""
    _add_notes(figure, notes)
    _add_legend(figure, keys)
    return CaptionedFigure(name, title, caption, figure)


def _add_legend(figure: Figure, keys: Legend) -> None:
    """Put the legend above the panels, where it covers no curve. A long one is set small."""
    if not keys:
        return
    # A leading underscore would hide a label.
    labels = [f" {label}" if label.startswith("_") else label for label in keys]
    width = figure.get_figwidth()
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


def _add_notes(figure: Figure, notes: Sequence[str]) -> None:
    """Write the notes into the figure itself, since it is also used without its report."""
    if lines := textwrap.wrap(" ".join(notes), int(_NOTE_CHARACTERS * figure.get_figwidth())):
        figure.supxlabel("\n".join(lines), x=0.01, y=0.015, ha="left", fontsize=_SMALL)
        figure.set_figheight(figure.get_figheight() + 0.08 + 0.12 * len(lines))


def listed(heading: str, items: Sequence[str]) -> list[str]:
    """A note, or none if there are no items."""
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 1], f"and {len(items) - _MOST_LISTED + 1} more"]
    return [f"{heading}: {'; '.join(items)}."] if items else []
