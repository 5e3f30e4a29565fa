"""Draws a comparison's final errors, as a ranking with a row each or against a varied number."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dremnet.coordinator.metrics.band import rank_key
from dremnet.coordinator.metrics.bound import bound_name
from dremnet.coordinator.scenario.overrides import variant_label
from dremnet.display.figures import style
from dremnet.display.figures.scales import BAND_REACH, RUNAWAY, use_log_scale
from dremnet.display.figures.style import INK, Drawing, number
from dremnet.display.figures.variants import Variants, short_labels
from dremnet.display.scene.labels import shorten
from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import InputError

_MEASURES = {"mse": "mean squared error", "worst_rmse": "the worst sensor's RMSE on all rows"}


def draw_ranking(axes: Axes, variants: Variants) -> Drawing:
    table, key = variants.table, measure_of(variants)
    variants = replace(variants, db=variants.db and key == "mse")
    values, low, high, bound = (
        np.array([row.get(name) for row in table], dtype=float)
        for name in (key, "mse_low", "mse_high", "cramer_rao")
    )
    counted = _counted(variants, values, key)
    reach = np.clip([low, high], values / BAND_REACH, values * BAND_REACH)
    what = f"{_MEASURES[key]} {variants.when}"
    variants.set_scale(axes, what, values[counted], reach[:, counted], bound, along="x")
    left, right = axes.get_xlim()
    values, low, high, bound = map(variants.shown, (values, low, high, bound))
    order, is_cut = sorted(range(len(table)), key=lambda i: rank_key(table[i], key)), False
    for place, index in enumerate(order):
        colour, value = style.look_of(index)["color"], values[index]
        if value < left:
            _write_in_row(axes, place, f"← {number(value)}", "left")
            continue
        if not value <= right:
            text = "no finite value" if np.isnan(value) else f"off the scale, at {number(value)} →"
            _write_in_row(axes, place, text, "right")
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
    if np.isfinite(bound).any():
        bounds = dict.fromkeys(bound_name(run.scenario) for run in variants.runs.values())
        label = style.once(axes, " or ".join(bounds))
        axes.plot(bound[order], range(len(table)), "|", color=INK, markersize=9, label=label)
    names = [*(variants.names[index] for index in order), *variants.failures]
    axes.set_yticks(range(len(names)), [shorten(name, 60) for name in names])
    axes.tick_params(left=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    caption = "The best comes first."
    if (high > low).any():
        caption += " A bar is a 95% confidence band."
    if is_cut:
        caption += " An arrowhead marks a band that goes on beyond the scale."
    if variants.left_out:
        caption += " Those with more trials that diverged come later."
    return Drawing("Ranking", caption, variants.left_out)


def measure_of(variants: Variants) -> str:
    """The column of the table by which its variants are judged."""
    return "mse" if next(iter(variants.runs.values())).scenario.theta else "worst_rmse"


def swept_key(table: Sequence[Mapping[str, Any]]) -> str | None:
    """The first varied key that takes several values, all of them numbers, or else None."""
    for key in table[0].get("values", ()) if table else ():
        values = [row["values"][key] for row in table]
        if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
            return key
    return None


def sweep_lines(variants: Variants, key: str) -> dict[str, Floats]:
    """Each line's points by its label, as rows of [value, error, low, high, diverged trials].

    The error of a variant that diverged is NaN.
    """
    lines: dict[str, list[list[Any]]] = {}
    for row in variants.table:
        others = {other: value for other, value in row["values"].items() if other != key}
        figures = [row[name] for name in (measure_of(variants), "mse_low", "mse_high")]
        point = [row["values"][key], *([None] * 3 if row["diverged"] else figures)]
        point.append(row.get("diverged_trials", 0))
        lines.setdefault(variant_label(row["series"], others), []).append(point)
    return {
        label: np.array(sorted(line, key=itemgetter(0)), float) for label, line in lines.items()
    }


def draw_sweep(axes: Axes, variants: Variants) -> Drawing:
    if not (key := swept_key(variants.table)):
        raise InputError("A sweep needs a varied key whose values are numbers, and there is none.")
    measure, lines = measure_of(variants), sweep_lines(variants, key)
    variants = replace(variants, db=variants.db and measure == "mse")
    curves, has_bands = [], False
    for index, (label, short) in enumerate(short_labels(lines).items()):
        values, errors, low, high = lines[label].T[:4]
        look: dict[str, Any] = variants.look(index, short) | {"markevery": 1}
        axes.plot(values, variants.shown(errors), **look)
        low = np.maximum(low, errors / BAND_REACH)
        curves += [errors, low, high]
        if (high > low).any():
            below, above, has_bands = variants.shown(low), variants.shown(high), True
            axes.fill_between(values, below, above, color=look["color"], alpha=0.18, linewidth=0)
    variants.set_scale(axes, _MEASURES[measure], *curves)
    values = np.unique(np.concatenate([line[:, 0] for line in lines.values()]))
    if _is_geometric(values):
        use_log_scale(axes, values, along="x")
    elif not (values % 1).any():
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.set_xlabel(_name_of(key, variants), parse_math=False)
    caption = f"The {_MEASURES[measure].removeprefix('the ')} {variants.when}."
    if has_bands:
        caption += " Shading is a 95% confidence band."
    return Drawing("Sweep", caption, variants.notes)


def _is_geometric(values: Floats) -> bool:
    """Whether the sorted values span a decade, and lie more evenly on a log axis."""
    if values[0] <= 0 or values[-1] < 10 * values[0] or len(values) < 3:
        return False
    widest = [np.diff(each).max() / np.ptp(each) for each in (np.log(values), values)]
    return bool(widest[0] < widest[1])


def _name_of(key: str, variants: Variants) -> str:
    """The axis label for a varied key, such as "loss probability" for faults.0.probability."""
    if found := re.fullmatch(r"faults[.\[](\d+)]?\.(\w+)", key):
        faults = (run.scenario.faults[int(found[1])] for run in variants.runs.values())
        kinds = dict.fromkeys(fault.kind for fault in faults)
        return f"{' or '.join(kinds)} {found[2]}".replace("_", " ")
    return re.sub(r"[._]", " ", key.removeprefix("estimator."))


def _counted(variants: Variants, values: Floats, key: str) -> Mask:
    """Which values set the scale: those of the runs that did not run away, if there are any."""
    runs = variants.runs.values()
    if key == "mse":
        usual = np.fmax.reduce([np.fmin.reduce(values), *(run.mse[0] for run in runs)])
    else:
        usual = np.sort(values)[(np.isfinite(values).sum() - 1) // 2]
    counted = (values <= RUNAWAY * usual) & [not run.diverged for run in runs]
    return counted if counted.any() else np.isfinite(values)


def _write_in_row(axes: Axes, place: int, text: str, side: str) -> None:
    ground = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
    where: dict[str, Any] = {"ha": side, "va": "center", "transform": axes.get_yaxis_transform()}
    axes.text(0.995 if side == "right" else 0.005, place, text, bbox=ground, zorder=5, **where)
