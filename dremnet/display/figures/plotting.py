"""The figures that have one panel: for a report, or on a user's own axes."""

import textwrap
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from dremnet.display.figures import errors, metrics, ranking, style
from dremnet.display.figures.margins import CaptionedFigure, Drawing, finish
from dremnet.display.figures.round_axis import RoundAxis
from dremnet.display.figures.style import COLOURS, COLUMN, WIDTH
from dremnet.display.figures.variants import Variants, short_labels
from dremnet.node.common.errors import InputError, suggest

_DRAW: dict[str, Callable[[Axes, Variants, RoundAxis], Drawing]] = {
    "mse": errors.draw_mse,
    "cost": errors.draw_cost,
    "time": errors.draw_time,
    "ranking": ranking.draw_ranking,
    "sweep": ranking.draw_sweep,
}
_OF_TABLES = ("ranking", "sweep")
_CURVE = "dremnet-curve"  # marks a line, so that the next on the same axes gets another look
_LONGEST_IN_A_COLUMN = 44  # characters of a label


def round_axis(variants: Variants, logarithmic: bool | None, thins: bool = True) -> RoundAxis:
    first, *others = runs = list(variants.runs.values())
    spans = first.spans if all(other.spans == first.spans for other in others) else []
    last = max(run.last for run in runs)
    return RoundAxis(last, first.scenario.record_every, spans, logarithmic, thins)


def new_figure(kind: str, variants: Variants, axis: RoundAxis) -> CaptionedFigure:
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
    return finish(figure, kind, *_DRAW[kind](axes, variants, axis))


@np.errstate(all="ignore")
def plot(kind: str, variants: Variants, axes: Axes | None) -> Axes:
    """Draw a plot on `axes`, or on new ones, in the user's own Matplotlib style."""
    own = {name: partial(metrics.draw_metric, name) for name in metrics.metric_names(variants)}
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
    earlier = axes.get_legend_handles_labels()[1]
    limits = axes.viewLim.frozen() if axes.lines else None
    variants = variants._replace(first_look=sum(line.get_gid() == _CURVE for line in axes.lines))
    _, _, keys, notes = (_DRAW | own)[kind](axes, variants, round_axis(variants, None, thins=False))
    for label, artist in keys.items():
        if label in variants.names:
            artist.set_gid(_CURVE)
        if label in variants.names or label not in earlier:
            artist.set_label(f" {label}" if label.startswith("_") else label)
    if limits and kind != "ranking":  # what was there stays in view
        both = Bbox.union([limits, axes.viewLim])
        axes.set(xlim=both.intervalx, ylim=both.intervaly)
    texts = [
        *(axes.legend(fontsize="small").get_texts() if keys else ()),
        *axes.get_yticklabels()[: len(variants.table) * (kind == "ranking")],
    ]
    if notes:
        lines = textwrap.fill(" ".join(notes), 70)
        texts.append(axes.text(0.01, 0.01, lines, transform=axes.transAxes, fontsize="x-small"))
    for text in texts:
        text.set_parse_math(False)  # a label may hold dollar signs
    return axes
