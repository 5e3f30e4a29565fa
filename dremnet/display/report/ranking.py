"""A comparison's variants in the order of their last error, each with a row whatever its fate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dremnet.coordinator.metrics.bound import bound_name
from dremnet.display.report import style
from dremnet.display.report.margins import Legend, add_legend
from dremnet.display.report.page import number
from dremnet.display.report.scales import RUNAWAY
from dremnet.display.report.style import INK, CaptionedFigure
from dremnet.display.report.variants import Variants
from dremnet.display.scene.labels import shorten
from dremnet.node.common.arrays import Floats, Mask

_BAND_REACH = 10  # how far from its value a band may widen the scale


def draw_ranking(variants: Variants, table: list[dict[str, Any]], key: str) -> CaptionedFigure:
    values, low, high, bound = (
        np.array([row.get(name) for row in table], dtype=float)
        for name in (key, "mse_low", "mse_high", "cramer_rao")
    )
    counted = _counted(variants, values, key)
    figure, (axes,) = style.new_figure(0.1 + 0.24 * (len(table) + len(variants.failures)))
    reach = np.clip([low, high], values / _BAND_REACH, values * _BAND_REACH)
    style.use_log_scale(axes, values[counted], reach[:, counted], bound, along="x")
    left, right = axes.get_xlim()
    order, is_cut = np.argsort(values, kind="stable"), False
    for place, index in enumerate(order):
        colour, value = style.look_of(index)["color"], values[index]
        if not left <= value <= right:
            _write_in_row(axes, place, *_off_scale(value, left))
            continue
        ends = np.array([low[index], high[index]])
        shown, look = np.clip(ends, left, right), {"color": colour, "alpha": 0.3}
        axes.plot(shown, [place, place], linewidth=5, solid_capstyle="butt", **look)
        for end, marker, cut in zip(shown, "<>", np.abs(ends - shown) > 0, strict=True):
            if cut:
                axes.plot(end, place, marker, color=colour, markersize=5, clip_on=False)
                is_cut = True
        axes.plot(value, place, "o", color=colour, markersize=5)
    for place, failure in enumerate(variants.failures.values(), len(table)):
        _write_in_row(axes, place, shorten(failure, 70), "right")
    keys: Legend = {}
    if np.isfinite(bound).any():
        marks = axes.plot(bound[order], range(len(table)), "|", color=INK, markersize=9)
        bounds = dict.fromkeys(bound_name(run.scenario) for run in variants.runs.values())
        keys[" or ".join(bounds)] = marks[0]
    names = [*(variants.names[index] for index in order), *variants.failures]
    axes.set_yticks(range(len(names)), [shorten(name, 50) for name in names])
    axes.tick_params(left=False)
    what = "mean squared error" if key == "mse" else "the worst sensor's RMSE on all rows"
    axes.set(xlabel=f"{what} at the last round", ylim=(len(names) - 0.4, -0.6))
    add_legend(figure, keys)
    caption = "The best comes first."
    if (high > low).any():
        caption += " A bar is a 95% confidence band."
    if is_cut:
        caption += " An arrowhead marks a band that goes on beyond the scale."
    return CaptionedFigure("ranking", "Ranking", caption, figure)


def _counted(variants: Variants, values: Floats, key: str) -> Mask:
    """Which values set the scale: those of the runs that did not run away, if there are any."""
    runs = variants.runs.values()
    if key == "mse":
        usual = np.fmax.reduce([np.fmin.reduce(values), *(run.mse[0] for run in runs)])
    else:
        usual = np.sort(values)[(np.isfinite(values).sum() - 1) // 2]
    counted = (values <= RUNAWAY * usual) & [not run.diverged for run in runs]
    return counted if counted.any() else np.isfinite(values)


def _off_scale(value: float, left: float) -> tuple[str, str]:
    if np.isnan(value):
        return "no finite value", "right"
    if value < left:
        return f"← {number(value)}", "left"
    return f"off the scale, at {number(value)} →", "right"


def _write_in_row(axes: Axes, place: int, text: str, side: str) -> None:
    ground = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
    where: dict[str, Any] = {"ha": side, "va": "center", "transform": axes.get_yaxis_transform()}
    axes.text(0.995 if side == "right" else 0.005, place, text, bbox=ground, zorder=5, **where)
