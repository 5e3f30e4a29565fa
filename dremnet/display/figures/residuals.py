"""How well the last estimates explain users' own data."""

from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from dremnet.coordinator.metrics.accuracy import prediction_errors
from dremnet.coordinator.scenario.source import Files
from dremnet.display.figures import style
from dremnet.display.figures.drawn_run import DrawnRun
from dremnet.display.figures.margins import CaptionedFigure, Legend, finish
from dremnet.display.figures.style import BLUE
from dremnet.display.scene.labels import shorten
from dremnet.node.common.errors import InputError
from dremnet.regression.fitting import site_names

_MOST_NAMED = 30


def draw_residuals(run: DrawnRun) -> CaptionedFigure | None:
    """None for a run without data files, or if neither they nor the summary can tell."""
    if not isinstance(source := run.scenario.source, Files):
        return None
    n = run.scenario.sensors
    paths, rmse, rows = source.files or [], np.full(n, np.nan), np.zeros(n)
    for sensor, facts in run.summary.get("sites", {}).items():
        if facts.get("rows_used", [0])[0]:
            rmse[int(sensor) - 1], rows[int(sensor) - 1] = facts["rmse"][0], facts["rows_used"][0]
    if not rows.any() and all(Path(path).is_file() for path in paths):
        with suppress(InputError):  # the files have changed since
            rmse = prediction_errors(run.scenario, run.final)
    rmse = style.drawable(rmse)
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
    keys: Legend = {}
    if rows.any():
        pooled = np.sqrt(np.nansum(rows * rmse**2) / rows.sum())
        keys[f"all {rows.sum():,.0f} rows: {pooled:.4g}"] = axes.axvline(pooled, **style.REFERENCE)
    whose = "its own rows" if rows.any() else "the rows of all the data files"
    caption = f"The residual of each sensor's last estimate on {whose}."
    if np.isnan(rmse).any():
        caption += " A sensor with no rows, or whose estimate overflowed, is left blank."
    return finish(figure, "residuals", "Residuals", caption, keys)
