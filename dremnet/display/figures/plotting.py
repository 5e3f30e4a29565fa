"""The figures that have one panel: for a report, or on a user's own axes."""

import textwrap
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from dremnet.display.figures import errors, ranking, style
from dremnet.display.figures.style import COLOURS, COLUMN, WIDTH, CaptionedFigure, Drawing, finish
from dremnet.display.figures.variants import CURVE, Variants, short_labels
from dremnet.node.common.errors import InputError, suggest

_DRAW: dict[str, Callable[[Axes, Variants], Drawing]] = {
    "mse": errors.draw_mse,
    "cost": errors.draw_cost,
    "time": errors.draw_time,
    "ranking": ranking.draw_ranking,
    "sweep": ranking.draw_sweep,
}
_OF_TABLES = ("ranking", "sweep")
_LONGEST_IN_A_COLUMN = 44  # characters of a label


def one_panel(kind: str, variants: Variants) -> CaptionedFigure:
    """Draw a figure of one panel. It is a journal's column wide if its legend fits in that."""
    labels = variants.names
    if kind == "sweep":
        lines = ranking.sweep_lines(variants, ranking.swept_key(variants.table) or "")
        labels = list(short_labels(lines).values())
    if kind == "ranking":
        figure, (axes,) = style.new_figure(0.1 + 0.24 * (len(labels) + len(variants.failures)))
    elif len(labels) <= len(COLOURS) and max(map(len, labels)) <= _LONGEST_IN_A_COLUMN:
        figure, (axes,) = style.new_figure(2.1, width=COLUMN)
    else:
        figure, (axes,) = style.new_figure(2.8, width=WIDTH)
    return finish(figure, kind, *_DRAW[kind](axes, variants))


@np.errstate(all="ignore")
def plot(kind: str, variants: Variants, axes: Axes | None) -> Axes:
    """Draw a plot on `axes`, or on new ones, in the user's own Matplotlib style."""
    own = {name: partial(errors.draw_metric, name) for name in errors.metric_names(variants)}
    own.pop("mse", None)
    kinds = [*(each for each in _DRAW if variants.table or each not in _OF_TABLES), *own]
    if not (isinstance(kind, str) and isinstance(axes, Axes | None)):
        raise InputError("plot takes the name of a kind, and as ax= one Matplotlib axes.")
    if kind not in kinds:
        raise InputError(f"There is no plot '{kind}' of this. {suggest(kind, kinds)}")
    if not variants.runs:
        raise InputError("Every variant diverged, so there is nothing to draw.")
    if kind not in (*_OF_TABLES, *own) and ranking.measure_of(variants) != "mse":
        raise InputError(f"The plot '{kind}' shows the MSE, which needs the scenario's theta.")
    if axes is None:
        from matplotlib import pyplot  # only here, as it chooses a backend

        _, axes = pyplot.subplots(layout="constrained")
    limits = axes.viewLim.frozen() if axes.lines else None
    earlier = sum(line.get_gid() == CURVE for line in axes.lines)
    notes = (_DRAW | own)[kind](axes, replace(variants, thins=False, first_look=earlier)).notes
    if limits and kind != "ranking":  # Earlier curves on these axes stay in view.
        both = Bbox.union([limits, axes.viewLim])
        axes.set(xlim=both.intervalx, ylim=both.intervaly)
    texts = axes.get_yticklabels() if kind == "ranking" else []
    if axes.get_legend_handles_labels()[1]:
        texts += axes.legend(fontsize="small").get_texts()
    if notes:
        lines = textwrap.fill(" ".join(notes), 70)
        texts.append(axes.text(0.01, 0.01, lines, transform=axes.transAxes, fontsize="x-small"))
    for text in texts:
        text.set_parse_math(False)  # a label may hold dollar signs
    return axes
