"""The figures that show each sensor: its estimates, its distance, and its residual on data."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from dremnet.coordinator.scenario.data_source import Files
from dremnet.display.figures import scales, style
from dremnet.display.figures.drawn_run import MOST_LINES, MOST_PARAMETERS, DrawnRun
from dremnet.display.figures.scales import HEADROOM, LARGEST, RUNAWAY, RoundAxis
from dremnet.display.figures.style import BLUE, COLOURS, CaptionedFigure, finish, listed, number
from dremnet.display.figures.variants import Variants, divergence_note
from dremnet.display.scene.graph import distance_label
from dremnet.display.scene.labels import parameter_labels, shorten
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import InputError
from dremnet.regression.fitting import site_names

_MOST_NAMED = 30
_DOWN = "#d9dde3"


def draw_estimates(run: DrawnRun, axis: RoundAxis) -> CaptionedFigure:
    labels = parameter_labels(run.scenario)[:MOST_PARAMETERS]
    columns = 1 if len(labels) in (1, 3) else 2
    height = 2.3 if len(labels) <= 2 else 1.45
    figure, panels = style.new_figure(height, len(labels), columns)
    rounds, cropped, grown = run.estimates.rounds, [], []
    is_late = rounds >= run.last / 10  # The earlier rounds count as the run's start.
    for j, (axes, label) in enumerate(zip(panels, labels, strict=True)):
        values, truth = run.estimates.values[..., j], run.truths.values[..., j]
        usual = np.concatenate([values[0], values[is_late].ravel(), truth.ravel()])
        if unit := _outgrown_size(run, np.abs(values).max(axis=1), is_late):
            scales.use_signed_log_scale(axes, values, unit)
            grown.append(f"{label} reaches a size of {number(np.nanmax(np.abs(values)), 2)}")
        elif 0 < 2 * np.ptp(usual) < np.ptp(values):  # Early spikes would take most of the axis.
            margin = 0.2 * np.ptp(usual)
            axes.set_ylim(usual.min() - margin, usual.max() + margin)
            cropped.append(f"{label} spans {number(values.min())} to {number(values.max())}")
        _draw_sensors(axes, axis, rounds, values, run.scenario.sensors)
        for line in truth.T:
            if run.scenario.drift:
                axis.line(axes, run.truths.rounds, line, label="truth", **style.REFERENCE)
            else:
                axes.axhline(line[0], label="truth", **style.REFERENCE)
        axis.dress(axes, labelled=j >= len(labels) - columns)
        if len(label) > 16:
            axes.set(title=label, ylabel="estimate")
        else:
            axes.set_ylabel(label)
    figure.align_ylabels()
    notes = divergence_note(run) + listed("On a log scale to either side of 0", grown)
    notes += listed("Early spikes run off the scale", cropped)
    caption = "Each sensor's estimate of each parameter"
    caption += f", as the mean of {run.trials:,} trials." if run.trials > 1 else "."
    if run.scenario.dimension > MOST_PARAMETERS:
        caption += f" These are the first {MOST_PARAMETERS} of {run.scenario.dimension} parameters."
    if any(episode.kind in ("sensor", "chance") for episode in run.episodes):
        caption += " A sensor that is down keeps its last estimate."
    return finish(figure, "estimates", "Estimates", caption, notes)


def _outgrown_size(run: DrawnRun, sizes: Floats, is_late: Mask) -> float | None:
    """A parameter's usual size, if the `sizes` of its estimates outgrow that by far."""
    if run.scenario.theta:
        unit, factor = max(np.abs(run.truths.values).max(), sizes[0]), RUNAWAY
    else:  # Without θ the size comes from the first estimates, a poor guide, so allow more growth.
        unit, factor = 0, RUNAWAY**2
    unit = unit or next(iter(sizes[sizes > 0]), 1)
    limit = (HEADROOM if run.diverged else factor) * unit
    return None if (sizes[is_late] <= limit).all() else unit


def _draw_sensors(axes: Axes, axis: RoundAxis, rounds: Ints, values: Floats, n: int) -> None:
    if n <= len(COLOURS):
        for i, sensor in enumerate(values.T):
            label = f"sensor {i + 1}" if n <= 4 or i == 0 else str(i + 1)
            axis.line(axes, rounds, sensor, color=COLOURS[i], linewidth=1, label=label)
    elif n <= MOST_LINES:
        label = f"each of {n} sensors"
        for sensor in values.T:
            axis.line(axes, rounds, sensor, color=BLUE, linewidth=0.6, alpha=0.55, label=label)
    else:
        least, lower, median, upper, greatest = values.T
        axis.band(axes, rounds, least, greatest, color=BLUE, alpha=0.18, label=f"all {n:,} sensors")
        axis.band(axes, rounds, lower, upper, color=BLUE, alpha=0.4, label="middle half")
        axis.line(axes, rounds, median, color=BLUE, label="median")


def draw_sensor_map(run: DrawnRun, alone: Variants) -> CaptionedFigure:
    """Draw a heat map of each sensor's distance by round. `alone` holds just this run."""
    n, rows, axis = run.scenario.sensors, run.map_rows, alone.axis
    rounds, far = run.distances
    starts = axis.starts(rounds, 500)
    far = np.maximum.reduceat(far, starts).T
    ends = rounds[np.append(starts[1:], len(rounds)) - 1]
    is_down = np.zeros(far.shape, dtype=bool)
    for outage in run.ledger.outages:
        if "node" in outage:
            first, last = np.searchsorted(ends, [outage["first_round"], outage["last_round"]])
            is_down[np.searchsorted(rows, outage["node"]) - 1, first : last + 1] = True
    # Neither one sensor's chance crossing of the truth nor a spike should set the scale for all.
    ceiling = np.sqrt(n * alone.scale.ceiling) if run.scenario.theta else LARGEST
    low, high = scales.log_limits(np.median(far, axis=0), far.max(axis=0), ceiling=ceiling)
    is_under, is_over = bool((far < low).any()), not (far <= high).all()
    if is_over and ceiling < LARGEST:
        high = max(high, ceiling)  # so that only values past the ceiling get the last colour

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
    label = distance_label(run.scenario, run.trials, run.folder)
    arrows = (("neither", "max"), ("min", "both"))[is_under][is_over]
    bar = figure.colorbar(mesh, pad=0.02, fraction=0.03, aspect=14, extend=arrows)
    bar.set_label(label.replace(" the ", "\nthe "))
    scales.label_log_axis(bar.ax.yaxis)
    if is_down.any():
        axes.fill([], [], color=_DOWN, label="down")
    caption = f"Each sensor's {label}, round by round."
    if len(starts) < len(rounds):
        caption += " A column shows the worst of several rounds, and any outage in them."
    if is_under or is_over:
        caption += " Values beyond a pointed end of the colour bar have that end's colour."
    if len(rows) < n:
        caption += f" A row shows the worst of {rows[1]} sensors."
    return finish(figure, "sensors", "Sensor by sensor", caption, divergence_note(run))


def draw_residuals(run: DrawnRun) -> CaptionedFigure | None:
    """Draw each sensor's RMSE. Return None unless the summary or the data files can give it."""
    if not isinstance(source := run.scenario.source, Files):
        return None
    n = run.scenario.sensors
    paths, rmse, rows = source.files or [], np.full(n, np.nan), np.zeros(n)
    for sensor, facts in run.summary.get("sites", {}).items():
        if facts.get("rows_used", [0])[0]:
            rmse[int(sensor) - 1], rows[int(sensor) - 1] = facts["rmse"][0], facts["rows_used"][0]
    if not rows.any() and all(Path(path).is_file() for path in paths):
        with suppress(InputError):  # the files have changed since
            rmse = source.prediction_errors(run.scenario.setup(), run.final)
    rmse = scales.drawable(rmse)
    if np.isnan(rmse).all():
        return None

    label = f"root mean squared residual of {shorten(str(source.y))}"
    figure, (axes,) = style.new_figure(0.2 * n if n <= _MOST_NAMED else 2.6)
    ids = run.scenario.ids
    if n <= _MOST_NAMED:
        axes.barh(ids, rmse, height=0.62, color=BLUE)
        axes.set_yticks(ids, [shorten(name, 48) for name in site_names(run.scenario)])
        axes.tick_params(left=False)
    else:
        axes.plot(rmse, ids, ".", color=BLUE, markersize=3)
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylabel("sensor")
    axes.set(xlabel=label, xlim=(0, 1.06 * np.nanmax(rmse) or 1), ylim=(n + 0.6, 0.4))
    axes.grid(False, axis="y")
    if rows.any():
        pooled = np.sqrt(np.nansum(rows * rmse**2) / rows.sum())
        axes.axvline(pooled, label=f"all {rows.sum():,.0f} rows: {pooled:.4g}", **style.REFERENCE)
    whose = "its own rows" if rows.any() else "the rows of all the data files"
    caption = f"The residual of each sensor's last estimate on {whose}."
    if np.isnan(rmse).any():
        caption += " A sensor with no rows, or whose estimate overflowed, is left blank."
    return finish(figure, "residuals", "Residuals", caption)
