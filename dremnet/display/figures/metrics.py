"""A plug-in's own metrics against rounds, for one run or several side by side."""

import numpy as np
from matplotlib.axes import Axes

from dremnet.display.figures import style
from dremnet.display.figures.margins import (
    CaptionedFigure,
    Drawing,
    Legend,
    finish,
    listed,
)
from dremnet.display.figures.round_axis import RoundAxis
from dremnet.display.figures.variants import Variants
from dremnet.display.scene.labels import shorten

_CAPTION = "The estimator's own metrics, as means over the trials and the sensors of the MSE."
_MOST_PANELS = 12
_WIDE_RANGE = 100  # values that span more than this factor get a logarithmic axis


def metric_names(variants: Variants) -> list[str]:
    return list(dict.fromkeys(name for run in variants.runs.values() for name in run.metrics))


def draw_metrics(variants: Variants, axis: RoundAxis) -> CaptionedFigure:
    """Draw a panel for each metric, never in decibels, as they need not be squared errors."""
    names, keys = metric_names(variants), Legend()
    shown = names[:_MOST_PANELS]
    figure, panels = style.new_figure(2.1, len(shown), min(len(shown), 2))
    for name, axes in zip(shown, panels, strict=False):
        keys |= draw_metric(name, axes, variants._replace(db=False), axis).keys
    notes = variants.notes + listed("Not drawn", names[_MOST_PANELS:])
    keys = keys if len(variants.runs) > 1 else {}
    return finish(figure, "metrics", "Metrics", _CAPTION, keys, notes)


def draw_metric(name: str, axes: Axes, variants: Variants, axis: RoundAxis) -> Drawing:
    keys: Legend = {}
    curves, lacking = [], []
    for label, run, look in variants.each():
        if name not in run.metrics:
            lacking.append(label)
            continue
        rounds, values = run.metrics[name]
        curves.append(style.drawable(values))
        keys[label] = axis.line(axes, rounds, variants.shown(curves[-1]), linewidth=1.0, **look)
    known = (values := np.concatenate(curves))[np.isfinite(values)]
    if variants.db or (known.size and 0 < _WIDE_RANGE * known.min() < known.max()):
        variants.set_scale(axes, shorten(name), *curves)
    else:
        axes.set_ylabel(shorten(name))
    axes.yaxis.label.set_parse_math(False)  # a name may hold dollar signs
    keys |= axis.dress(axes)
    return Drawing(name, _CAPTION, keys, variants.notes + listed("Without this metric", lacking))
