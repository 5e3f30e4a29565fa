"""Each sensor's estimates, and how far each sensor is from where it should be."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dremnet.display.figures import scales, style
from dremnet.display.figures.drawn_run import MOST_LINES, MOST_PARAMETERS, DrawnRun
from dremnet.display.figures.margins import (
    CaptionedFigure,
    Legend,
    finish,
    listed,
)
from dremnet.display.figures.round_axis import RoundAxis
from dremnet.display.figures.style import BLUE, COLOURS, number
from dremnet.display.figures.thinning import Curve
from dremnet.display.figures.variants import divergence_note
from dremnet.display.scene.graph import distance_label
from dremnet.display.scene.labels import parameter_labels

_DOWN = "#d9dde3"


def draw_estimates(record: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    labels = parameter_labels(record.scenario)[:MOST_PARAMETERS]
    columns = 1 if len(labels) in (1, 3) else 2
    height = 2.3 if len(labels) <= 2 else 1.45
    figure, panels = style.new_figure(height, len(labels), columns)
    keys: Legend = {}
    cropped, grown = [], []
    for j, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        curve = Curve(record.estimates.rounds, record.estimates.values[..., j])
        peak = number(np.nanmax(np.abs(curve.values)), 2)
        truth = record.truths.values[..., j]
        if unit := scales.growth_unit(record, j, axis):
            scales.use_signed_log_scale(axes, curve.values, unit)
            grown.append(f"{label} reaches a size of {peak}")
        elif scales.crop_early_spikes(axes, curve, truth.ravel().tolist(), axis):
            low, high = number(curve.values.min()), number(curve.values.max())
            cropped.append(f"{label} spans {low} to {high}")
        keys = _draw_sensors(axes, axis, curve, record.scenario.sensors)
        for line in truth.T:
            if record.scenario.drift:
                keys["truth"] = axis.line(axes, record.truths.rounds, line, **style.REFERENCE)
            else:
                keys["truth"] = axes.axhline(line[0], **style.REFERENCE)
        keys |= axis.dress(axes, labelled=j >= len(labels) - columns)
        if len(label) > 16:
            axes.set(title=label, ylabel="estimate")
        else:
            axes.set_ylabel(label)
    figure.align_ylabels()
    notes = divergence_note(record) + listed("On a log scale to either side of 0", grown)
    notes += listed("Early spikes run off the scale", cropped)
    caption = "Each sensor's estimate of each parameter"
    caption += f", as the mean of {record.trials:,} trials." if record.trials > 1 else "."
    if record.scenario.dimension > MOST_PARAMETERS:
        caption += (
            f" These are the first {MOST_PARAMETERS} of {record.scenario.dimension} parameters."
        )
    if any(episode.kind in ("sensor", "chance") for episode in record.episodes):
        caption += " A sensor that is down keeps its last estimate."
    return finish(figure, "estimates", "Estimates", caption, keys, notes)


def _draw_sensors(axes: Axes, axis: RoundAxis, curve: Curve, n: int) -> Legend:
    rounds, values = curve
    if n <= len(COLOURS):
        return {
            f"sensor {i + 1}" if n <= 4 or i == 0 else str(i + 1): axis.line(
                axes, rounds, values[:, i], color=COLOURS[i], linewidth=1
            )
            for i in range(n)
        }
    if n <= MOST_LINES:
        look = {"color": BLUE, "linewidth": 0.6, "alpha": 0.55}
        lines = [axis.line(axes, rounds, sensor, **look) for sensor in values.T]
        return {f"each of {n} sensors": lines[0]}
    least, lower, median, upper, greatest = values.T
    return {
        f"all {n:,} sensors": axis.band(axes, rounds, least, greatest, BLUE, 0.18),
        "middle half": axis.band(axes, rounds, lower, upper, BLUE, 0.4),
        "median": axis.line(axes, rounds, median, color=BLUE),
    }


def draw_sensor_map(record: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    n, rows = record.scenario.sensors, record.map_rows
    rounds, far = record.distances
    starts = axis.starts(rounds, 500)
    far = np.maximum.reduceat(far, starts).T
    ends = rounds[np.append(starts[1:], len(rounds)) - 1]
    is_down = np.zeros(far.shape, dtype=bool)
    for outage in record.ledger.outages:
        if "node" in outage:
            first, last = np.searchsorted(ends, [outage["first_round"], outage["last_round"]])
            is_down[np.searchsorted(rows, outage["node"]) - 1, first : last + 1] = True
    # Neither one sensor's chance crossing of the truth nor a spike should set the scale for all.
    ceiling = style.LARGEST
    if record.scenario.theta:
        ceiling = np.sqrt(n * scales.error_scale({"": record}, axis).ceiling)
    worst = far.max(axis=0)
    low, high = style.log_limits(*(c[c < ceiling] for c in (np.median(far, axis=0), worst)))
    is_under, is_over = bool((far < low).any()), not (far <= high).all()
    if is_over and ceiling < style.LARGEST:
        high = max(high, ceiling)  # so that what lies beyond has a colour of its own

    figure, (axes,) = style.new_figure(min(2.6, 0.9 + 0.12 * n))
    mesh = axes.pcolormesh(
        np.append(-1, ends),
        np.append(rows, n) + 0.5,
        np.ma.masked_where(is_down, np.clip(np.nan_to_num(far, nan=high), low, high)),
        norm=LogNorm(low, high),
        cmap=colormaps["viridis_r"].with_extremes(bad=_DOWN),
        rasterized=True,
    )
    axis.dress(axes, shaded=False)
    axes.set(ylabel="sensor", ylim=(n + 0.5, 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.grid(False)
    label = distance_label(record.scenario, record.trials, record.folder)
    arrows = (("neither", "max"), ("min", "both"))[is_under][is_over]
    bar = figure.colorbar(mesh, pad=0.02, fraction=0.03, aspect=14, extend=arrows)
    bar.set_label(label.replace(" the ", "\nthe "))
    style.label_log_axis(bar.ax.yaxis)
    keys: Legend = {"down": Patch(color=_DOWN)} if is_down.any() else {}
    caption = f"Each sensor's {label}, round by round."
    if len(starts) < len(rounds):
        caption += " A column shows the worst of several rounds, and any outage in them."
    if is_under or is_over:
        caption += " Values beyond a pointed end of the colour bar have that end's colour."
    if len(rows) < n:
        caption += f" A row shows the worst of {rows[1]} sensors."
    return finish(figure, "sensors", "Sensor by sensor", caption, keys, divergence_note(record))
