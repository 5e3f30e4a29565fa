"""The network's error against rounds, seconds or bytes, for one run or several side by side."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from dremnet.coordinator.metrics.bound import bound_name, cramer_rao, first_measurement
from dremnet.display.figures import style
from dremnet.display.figures.drawn_run import DrawnRun, ErrorCurves
from dremnet.display.figures.margins import (
    CaptionedFigure,
    Drawing,
    Legend,
    finish,
    listed,
)
from dremnet.display.figures.round_axis import RoundAxis, plot_curve
from dremnet.display.figures.scales import ErrorScale, error_scale
from dremnet.display.figures.style import COLOURS, positive
from dremnet.display.figures.variants import Variants
from dremnet.node.common.arrays import Floats

_BAND = "95% confidence band"
_BAND_REACH = 10  # a lower edge this far under its curve is as good as 0
_WIDE_RANGE = 10
_RARE = 0.02  # A band that is near 0 over more than this share of the page loses its lower half.


def _have_one_bound(one: ErrorCurves, other: ErrorCurves) -> bool:
    """Whether two runs have the same bound, apart from DREM's use of measurement 0."""
    first = first_measurement(other.scenario)
    alike = first == first_measurement(one.scenario)
    bound = one.cramer_rao if alike else cramer_rao(one.scenario, one.rounds, first)
    return np.array_equal(bound, other.cramer_rao, equal_nan=True)


def draw_mse(axes: Axes, variants: Variants, axis: RoundAxis) -> Drawing:
    runs, scale = variants.runs, error_scale(variants.runs, axis)
    first = next(iter(runs.values()))
    shared = all(_have_one_bound(run, first) for run in runs.values())
    # Of a bound that is shared, the lowest is drawn, which no variant can beat.
    lowest = min(runs.values(), key=lambda run: first_measurement(run.scenario))
    keys: Legend = {}
    bounds: Legend = {}
    width = 1.2 if len(runs) <= 3 else 0.8
    for name, run, look in variants.each():
        keys[name] = axis.line(axes, run.rounds, variants.shown(run.mse), linewidth=width, **look)
        if np.isfinite(run.cramer_rao).any() and (run is lowest or not shared):
            reference = style.REFERENCE | ({} if shared else {"color": look["color"]})
            bound = axis.line(axes, run.rounds, variants.shown(run.cramer_rao), **reference)
            bounds.setdefault(bound_name(run.scenario), bound)
    band, edges, cuts = _draw_bands(axes, variants, scale, axis)
    curves = [curve for run in runs.values() for curve in (run.mse, run.cramer_rao)]
    variants.set_scale(axes, "mean squared error", *curves, *edges, ceiling=scale.ceiling)
    keys |= band | bounds | axis.dress(axes)
    caption = "The squared norm of the error, as the mean over all sensors"
    if not all(run.scenario.sound.all() for run in runs.values()):
        caption += " that do not misread, lie or attack"
    caption += f" and {first.trials:,} trials." if first.trials > 1 else "."
    if bounds:
        caption += (
            " The bound is the least that an unbiased estimator with all their measurements "
            "could reach on average." + " A single trial can dip under it." * (first.trials == 1)
        )
    return Drawing(
        "Mean squared error", " ".join([caption, *cuts]), keys, variants.notes + scale.notes
    )


def _draw_bands(
    axes: Axes, variants: Variants, scale: ErrorScale, axis: RoundAxis
) -> tuple[Legend, list[Floats], list[str]]:
    """Draw the confidence bands. Return their key, their edges, and notes on what is left out."""
    banded = {label: run for label, run in variants.runs.items() if _has_band(run)}
    if banded and len(variants.runs) > len(COLOURS):
        return {}, [], [f"Confidence bands are left out for more than {len(COLOURS)} curves."]
    keys: Legend = {}
    edges, halved, cut, tall = [], [], [], []
    for label, (_, run, look) in zip(variants.runs, variants.each(), strict=True):
        if label not in banded or label in scale.runaways:
            continue
        starts = axis.starts(run.rounds)
        mse, low = np.fmin.reduceat(run.mse, starts), np.fmin.reduceat(run.mse_low, starts)
        high = np.fmax.reduceat(run.mse_high, starts)
        # On a log scale, an edge that keeps falling to 0 would draw stripes down the page.
        share = np.mean(low < mse / _BAND_REACH)
        if share > _RARE:
            low = mse
            halved.append(label)
        elif share:
            low = np.maximum(low, mse / _BAND_REACH)
            cut.append(label)
        if (high >= scale.ceiling).any():
            tall.append(label)
        below, above = variants.shown(low), variants.shown(high)
        keys.setdefault(_BAND, axis.band(axes, run.rounds[starts], below, above, look["color"]))
        edges += [low, high]
    cuts = {
        "No band is drawn for an error that ran away": [
            label for label in scale.runaways if variants.runs[label].trials > 1
        ],
        "Only the upper half of a band is drawn if its lower edge is often near 0": halved,
        "A band is cut off where it falls under a tenth of its curve": cut,
        "No band is drawn where a few trials make up so much of the error that none would hold": [
            label
            for label, run in variants.runs.items()
            if (np.isnan(run.mse_high) & np.isfinite(run.mse)).any() and not run.diverged
        ],
        "A band runs off the top of the scale": tall,
    }
    return keys, edges, [f"{what}: {'; '.join(who)}." for what, who in cuts.items() if who]


def _has_band(run: ErrorCurves) -> bool:
    return run.trials > 1 and bool((run.mse_high > run.mse_low).any())


def draw_error_split(variants: Variants, axis: RoundAxis) -> CaptionedFigure:
    figure, panels = style.new_figure(2.3, 2, 2)
    runs, scale = variants.runs.values(), error_scale(variants.runs, axis)
    parts = {
        "error of the network mean, V₁": [run.v1 for run in runs],
        "disagreement, V₂": [run.v2 for run in runs],
    }
    keys: Legend = {}
    for axes, (what, curves) in zip(panels, parts.items(), strict=True):
        for (name, run, look), curve in zip(variants.each(), curves, strict=True):
            keys[name] = axis.line(axes, run.rounds, variants.shown(curve), linewidth=0.8, **look)
        variants.set_scale(axes, what, *curves, ceiling=scale.ceiling)
        shading = axis.dress(axes)
    keys = (keys if len(runs) > 1 or variants.failures else {}) | shading
    caption = (
        "The two parts of the MSE. V₁ is the squared error of the sensors' mean estimate, and V₂ "
        "is their mean squared distance from it. A value of 0 is not drawn."
    )
    notes = variants.notes + scale.notes
    return finish(figure, "error-split", "Mean error and disagreement", caption, keys, notes)


def draw_agreement(variants: Variants, axis: RoundAxis) -> CaptionedFigure:
    figure, (axes,) = style.new_figure(2.4)
    runs = [run for run in variants.runs.values() if isinstance(run, DrawnRun)]
    keys = {
        name: axis.line(axes, *run.spread, **look)
        for run, (name, _, look) in zip(runs, variants.each(), strict=True)
    }
    style.use_log_scale(axes, *(run.spread.values for run in runs))
    axes.set_ylabel("widest relative spread")
    keys = (keys if len(runs) > 1 or variants.failures else {}) | axis.dress(axes)
    caption = (
        "The widest gap between two sensors in any parameter, relative to that parameter's size. "
        "Near 10⁻¹⁵ only rounding is left, and a gap of 0 is not drawn."
    )
    return finish(figure, "agreement", "Agreement", caption, keys, variants.notes)


def draw_cost(axes: Axes, variants: Variants, axis: RoundAxis) -> Drawing:
    def cost(run: ErrorCurves) -> Floats:
        size = run.summary.get("bytes_per_message", 8 * run.summary.get("floats_per_message", 0))
        return positive(run.traffic[:, 0] * size)

    keys, notes, costs = _draw_against(axes, variants, axis, cost, "nothing was sent")
    style.use_log_scale(axes, np.zeros(0), *costs, along="x")
    axes.set_xlabel("bytes of payload sent by all sensors")
    caption = "What each variant's accuracy costs in traffic, as a mean over the trials."
    return Drawing("Error against traffic", caption, keys, notes)


def draw_time(axes: Axes, variants: Variants, axis: RoundAxis) -> Drawing:
    keys, notes, times = _draw_against(
        axes, variants, axis, lambda run: run.traffic[:, 1], "no time passes"
    )
    ends = [seconds[-1] for seconds in times] or [1.0]
    if max(ends) > _WIDE_RANGE * min(ends):
        style.use_log_scale(axes, *times, along="x")
    else:
        axes.set_xlim(0, max(ends))
    axes.set_xlabel("seconds")
    caption = "Which gets there first, when each round lasts until its slowest message is in."
    return Drawing("Error against time", caption, keys, notes)


def _draw_against(
    axes: Axes,
    variants: Variants,
    axis: RoundAxis,
    spent: Callable[[ErrorCurves], Floats],
    lack: str,
) -> tuple[Legend, list[str], list[Floats]]:
    """The MSE against what each run has `spent`. Returns the keys, the notes, and those amounts."""
    keys: Legend = {}
    amounts, curves, idle = [], [], []
    for name, run, look in variants.each():
        rounds, mse = axis.thin(run.rounds, run.mse)
        if not (amount := np.interp(rounds, run.rounds, spent(run)))[-1] > 0:
            idle.append(name)
            continue
        amounts.append(amount)
        curves.append(mse)
        keys[name] = plot_curve(axes, amount, variants.shown(mse), linewidth=0.9, **look)
    scale = error_scale(variants.runs, axis)
    variants.set_scale(axes, "mean squared error", np.zeros(0), *curves, ceiling=scale.ceiling)
    return keys, variants.notes + listed(f"Not drawn, as {lack}", idle) + scale.notes, amounts
