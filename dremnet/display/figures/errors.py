"""The network's errors and metrics against rounds, seconds or bytes, for one run or several."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from dremnet.coordinator.metrics.bound import bound_name, cramer_rao, first_measurement
from dremnet.display.figures import scales, style
from dremnet.display.figures.drawn_run import DrawnRun, ErrorCurves
from dremnet.display.figures.scales import BAND_REACH
from dremnet.display.figures.style import COLOURS, CaptionedFigure, Drawing, finish, listed, once
from dremnet.display.figures.variants import Variants
from dremnet.display.scene.labels import shorten
from dremnet.node.common.arrays import Floats

_RARE = 0.02  # A band that is near 0 over more than this share of the page loses its lower half.
_WIDE_TIMES = 10  # Runs whose durations differ by more than this factor get a log axis.
_WIDE_METRIC = 100  # A metric whose values span more than this factor gets a log axis.
_MOST_METRICS = 12
_OF_METRICS = "The estimator's own metrics, as means over the trials and the sensors of the MSE."


def draw_mse(axes: Axes, variants: Variants) -> Drawing:
    runs, axis = list(variants.runs.values()), variants.axis
    width = 1.2 if len(runs) <= 3 else 0.8
    for _, run, look in variants.each():
        axis.line(axes, run.rounds, variants.shown(run.mse), linewidth=width, **look)
    edges, cuts = _draw_bands(axes, variants)
    has_bound = _draw_bounds(axes, variants)
    curves = [curve for run in runs for curve in (run.mse, run.cramer_rao)]
    variants.set_scale(axes, "mean squared error", *curves, *edges, ceiling=variants.scale.ceiling)
    axis.dress(axes)
    caption = "The squared norm of the error, as the mean over all sensors"
    if not all(run.scenario.sound.all() for run in runs):
        caption += " that do not misread, lie or attack"
    trials = runs[0].trials
    caption += f" and {trials:,} trials." if trials > 1 else "."
    if has_bound:
        caption += (
            " The bound is the least that an unbiased estimator with all their measurements "
            "could reach on average."
        )
        caption += " A single trial can dip under it." if trials == 1 else ""
    notes = variants.notes + variants.scale.notes
    return Drawing("Mean squared error", " ".join([caption, *cuts]), notes)


def _draw_bounds(axes: Axes, variants: Variants) -> bool:
    """Draw each run's bound, and return whether there is any."""
    runs = list(variants.runs.values())
    bounds = [(run, {"color": look["color"]}) for _, run, look in variants.each()]
    if all(_have_one_bound(run, runs[0]) for run in runs):
        # One line serves all variants. It is the lowest of their bounds, which none can beat.
        bounds = [(min(runs, key=lambda run: first_measurement(run.scenario)), {})]
    bounds = [(run, colour) for run, colour in bounds if np.isfinite(run.cramer_rao).any()]
    for run, colour in bounds:
        look = style.REFERENCE | colour | {"label": once(axes, bound_name(run.scenario))}
        variants.axis.line(axes, run.rounds, variants.shown(run.cramer_rao), **look)
    return bool(bounds)


def _have_one_bound(one: ErrorCurves, other: ErrorCurves) -> bool:
    """Whether two runs have the same bound, apart from DREM's use of measurement 0."""
    first = first_measurement(other.scenario)
    alike = first == first_measurement(one.scenario)
    bound = one.cramer_rao if alike else cramer_rao(one.scenario, one.rounds, first)
    return np.array_equal(bound, other.cramer_rao, equal_nan=True)


def _draw_bands(axes: Axes, variants: Variants) -> tuple[list[Floats], list[str]]:
    """Draw the confidence bands. Return their edges, and notes on what is left out."""
    if len(variants.runs) > len(COLOURS) and any(map(_has_band, variants.runs.values())):
        return [], [f"Confidence bands are left out for more than {len(COLOURS)} curves."]
    axis, scale = variants.axis, variants.scale
    edges, halved, cut, tall = [], [], [], []
    for label, (_, run, look) in zip(variants.runs, variants.each(), strict=True):
        if label in scale.runaways or not _has_band(run):
            continue
        starts = axis.starts(run.rounds)
        mse, low = np.fmin.reduceat(run.mse, starts), np.fmin.reduceat(run.mse_low, starts)
        high = np.fmax.reduceat(run.mse_high, starts)
        # On a log scale, an edge that keeps falling to 0 would draw stripes down the page.
        share = np.mean(low < mse / BAND_REACH)
        if share > _RARE:
            low = mse
            halved.append(label)
        elif share:
            low = np.maximum(low, mse / BAND_REACH)
            cut.append(label)
        if (high >= scale.ceiling).any():
            tall.append(label)
        below, above = variants.shown(low), variants.shown(high)
        key = once(axes, "95% confidence band")
        axis.band(axes, run.rounds[starts], below, above, color=look["color"], alpha=0.2, label=key)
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
    return edges, [f"{what}: {'; '.join(who)}." for what, who in cuts.items() if who]


def _has_band(run: ErrorCurves) -> bool:
    return run.trials > 1 and bool((run.mse_high > run.mse_low).any())


def draw_error_split(variants: Variants) -> CaptionedFigure:
    figure, panels = style.new_figure(2.3, 2, 2)
    parts = {
        "error of the network mean, V₁": [run.v1 for run in variants.runs.values()],
        "disagreement, V₂": [run.v2 for run in variants.runs.values()],
    }
    for axes, (what, curves) in zip(panels, parts.items(), strict=True):
        for (_, run, look), curve in zip(variants.each(names_one=False), curves, strict=True):
            variants.axis.line(axes, run.rounds, variants.shown(curve), linewidth=0.8, **look)
        variants.set_scale(axes, what, *curves, ceiling=variants.scale.ceiling)
        variants.axis.dress(axes)
    caption = (
        "The two parts of the MSE. V₁ is the squared error of the sensors' mean estimate, and V₂ "
        "is their mean squared distance from it. A value of 0 is not drawn."
    )
    notes = variants.notes + variants.scale.notes
    return finish(figure, "error-split", "Mean error and disagreement", caption, notes)


def draw_agreement(variants: Variants) -> CaptionedFigure:
    figure, (axes,) = style.new_figure(2.4)
    spreads = [run.spread for run in variants.runs.values() if isinstance(run, DrawnRun)]
    for spread, (_, _, look) in zip(spreads, variants.each(names_one=False), strict=True):
        variants.axis.line(axes, *spread, **look)
    scales.use_log_scale(axes, *(spread.values for spread in spreads))
    axes.set_ylabel("widest relative spread")
    variants.axis.dress(axes)
    caption = (
        "The widest gap between two sensors in any parameter, relative to that parameter's size. "
        "Near 10⁻¹⁵ only rounding is left, and a gap of 0 is not drawn."
    )
    return finish(figure, "agreement", "Agreement", caption, variants.notes)


def draw_cost(axes: Axes, variants: Variants) -> Drawing:
    def cost(run: ErrorCurves) -> Floats:
        size = run.summary.get("bytes_per_message", 8 * run.summary.get("floats_per_message", 0))
        return scales.positive(run.traffic[:, 0] * size)

    costs, notes = _draw_against(axes, variants, cost, "nothing was sent")
    scales.use_log_scale(axes, np.zeros(0), *costs, along="x")
    axes.set_xlabel("bytes of payload sent by all sensors")
    caption = "What each variant's accuracy costs in traffic, as a mean over the trials."
    return Drawing("Error against traffic", caption, notes)


def draw_time(axes: Axes, variants: Variants) -> Drawing:
    times, notes = _draw_against(axes, variants, lambda run: run.traffic[:, 1], "no time passes")
    ends = [seconds[-1] for seconds in times] or [1.0]
    if max(ends) > _WIDE_TIMES * min(ends):
        scales.use_log_scale(axes, *times, along="x")
    else:
        axes.set_xlim(0, max(ends))
    axes.set_xlabel("seconds")
    caption = "Which gets there first, when each round lasts until its slowest message is in."
    return Drawing("Error against time", caption, notes)


def _draw_against(
    axes: Axes, variants: Variants, spent: Callable[[ErrorCurves], Floats], lack: str
) -> tuple[list[Floats], list[str]]:
    """Draw the MSE against what each run has `spent`. Return those amounts, and the notes."""
    amounts, curves, idle, scale = [], [], [], variants.scale
    for name, run, look in variants.each():
        rounds, mse = variants.axis.thin(run.rounds, run.mse)
        amount = np.interp(rounds, run.rounds, spent(run))
        if not amount[-1] > 0:
            idle.append(name)
            continue
        amounts.append(amount)
        curves.append(mse)
        scales.plot_curve(axes, amount, variants.shown(mse), linewidth=0.9, **look)
    variants.set_scale(axes, "mean squared error", np.zeros(0), *curves, ceiling=scale.ceiling)
    return amounts, variants.notes + listed(f"Not drawn, as {lack}", idle) + scale.notes


def metric_names(variants: Variants) -> list[str]:
    return list(dict.fromkeys(name for run in variants.runs.values() for name in run.metrics))


def draw_metrics(variants: Variants) -> CaptionedFigure:
    """Draw a panel for each metric, never in decibels, as they need not be squared errors."""
    names = metric_names(variants)
    shown = names[:_MOST_METRICS]
    figure, panels = style.new_figure(2.1, len(shown), min(len(shown), 2))
    for name, axes in zip(shown, panels, strict=True):
        draw_metric(name, axes, replace(variants, db=False), names_one=False)
    notes = variants.notes + listed("Not drawn", names[_MOST_METRICS:])
    return finish(figure, "metrics", "Metrics", _OF_METRICS, notes)


def draw_metric(name: str, axes: Axes, variants: Variants, names_one: bool = True) -> Drawing:
    curves, lacking = [], []
    for label, run, look in variants.each(names_one):
        if name not in run.metrics:
            lacking.append(label)
            continue
        rounds, values = run.metrics[name]
        curves.append(scales.drawable(values))
        variants.axis.line(axes, rounds, variants.shown(curves[-1]), linewidth=1.0, **look)
    known = np.concatenate([curve[np.isfinite(curve)] for curve in curves])
    if variants.db or (known.size and 0 < _WIDE_METRIC * known.min() < known.max()):
        variants.set_scale(axes, shorten(name), *curves)
    else:
        axes.set_ylabel(shorten(name))
    axes.yaxis.label.set_parse_math(False)  # a name may hold dollar signs
    variants.axis.dress(axes)
    return Drawing(name, _OF_METRICS, variants.notes + listed("Without this metric", lacking))
