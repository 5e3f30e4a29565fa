"""Each sensor's estimates, and how far each sensor is from where it should be."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from dremnet.display.report import style
from dremnet.display.report.drawn_run import DrawnRun
from dremnet.display.report.round_axis import RoundAxis
from dremnet.display.report.style import BLUE, COLOURS, CaptionedFigure, Legend
from dremnet.display.scene.distances import distance_label, distances
from dremnet.display.scene.words import parameter_labels
from dremnet.node.common.arrays import Floats, Ints

_MOST_PANELS = 12
_MOST_LINES = 40
_MOST_ROWS = 400  # of the heat map; beyond, a row shows the worst of several sensors
_DOWN = "#d9dde3"


def draw_estimates(record: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    run, theta = record.run, record.scenario.theta
    labels = parameter_labels(record.scenario)[:_MOST_PANELS]
    columns = 1 if len(labels) in (1, 3) else 2
    height = 2.3 if len(labels) <= 2 else 1.45
    figure, panels = style.new_figure(height, len(labels), columns)
    keys: Legend = {}
    is_cropped = False
    for j, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        keys = _draw_sensors(axes, axis, run.rounds, run.estimates[..., j])
        if theta:
            keys["truth"] = axes.axhline(theta[j], **style.REFERENCE)
        if record.scenario.sensors > _MOST_LINES:
            is_cropped |= _crop_spikes(
                axes, run.estimates[..., j], theta[j : j + 1] if theta else []
            )
        keys |= axis.dress(axes, labelled=j >= len(labels) - columns)
        if len(label) > 16:
            axes.set(title=label, ylabel="estimate")
        else:
            axes.set_ylabel(label)
    figure.align_ylabels()
    style.add_legend(figure, keys)
    caption = "Each sensor's estimate of each parameter"
    caption += f", as the mean of {record.trials:,} trials." if record.trials > 1 else "."
    if record.scenario.dimension > _MOST_PANELS:
        caption += f" These are the first {_MOST_PANELS} of {record.scenario.dimension} parameters."
    if is_cropped:
        caption += " Brief spikes of a few sensors run off the scale."
    if any(episode.kind == "sensor" for episode in record.episodes):
        caption += " A sensor that is down keeps its last estimate."
    return CaptionedFigure("estimates", "Estimates", caption, figure)


def _draw_sensors(axes: Axes, axis: RoundAxis, rounds: Ints, values: Floats) -> Legend:
    n = values.shape[1]
    if n <= len(COLOURS):
        return {
            f"sensor {i + 1}" if n <= 4 or i == 0 else str(i + 1): axis.line(
                axes, rounds, values[:, i], color=COLOURS[i], linewidth=1
            )
            for i in range(n)
        }
    if n <= _MOST_LINES:
        look = {"color": BLUE, "linewidth": 0.6, "alpha": 0.55}
        lines = [axis.line(axes, rounds, curve, **look) for curve in values.T]
        return {f"each of {n} sensors": lines[0]}
    some = axis.starts(rounds)
    lower, median, upper = np.quantile(values[some], [0.25, 0.5, 0.75], axis=1)
    return {
        f"all {n:,} sensors": axis.band(axes, rounds, values.min(1), values.max(1), BLUE, 0.18),
        "middle half": axis.band(axes, rounds[some], lower, upper, BLUE, 0.4),
        "median": axis.line(axes, rounds[some], median, color=BLUE),
    }


def _crop_spikes(axes: Axes, values: Floats, truth: list[float]) -> bool:
    """Among many sensors, one always strays so far at first that the rest would look flat."""
    values = style.drawable(values[:: 1 + len(values) // 2000])
    usual = [np.quantile(values.min(axis=1), 0.03), np.quantile(values.max(axis=1), 0.97)]
    shown = np.concatenate([usual, np.median(values, axis=1), truth, values[-1]])
    low, high = shown.min(), shown.max()
    if not 0 < 2 * (high - low) < np.ptp(values):
        return False
    axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    return True


def draw_sensor_map(record: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    run, n = record.run, record.scenario.sensors
    some = axis.starts(run.rounds, 500)
    rounds = run.rounds[some]
    far = distances(run.estimates[some], record.scenario.theta).T
    is_down = np.zeros(far.shape, dtype=bool)
    for outage in record.ledger.outages:
        if "node" in outage:
            during = (outage["first_round"] <= rounds) & (rounds <= outage["last_round"])
            is_down[outage["node"] - 1] |= during
    rows = np.arange(0, n, -(-n // _MOST_ROWS))
    far, is_down = np.fmax.reduceat(far, rows), np.logical_or.reduceat(is_down, rows)
    # One sensor's chance crossing of the truth should not set the scale for all.
    low, high = style.log_limits(np.median(far, axis=0), far.max(axis=0))

    figure, (axes,) = style.new_figure(min(2.6, 0.9 + 0.12 * n))
    mesh = axes.pcolormesh(
        np.append(-1, rounds),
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
    label = distance_label(record.scenario.theta, record.trials)
    bar = figure.colorbar(mesh, pad=0.02, aspect=14, label=label.replace(" the ", "\nthe "))
    style.label_log_axis(bar.ax.yaxis)
    style.add_legend(figure, {"down": Patch(color=_DOWN)} if is_down.any() else {})
    caption = f"Each sensor's {label}, round by round."
    if len(rows) < n:
        caption += f" A row shows the worst of {rows[1]} sensors."
    return CaptionedFigure("sensors", "Sensor by sensor", caption, figure)
