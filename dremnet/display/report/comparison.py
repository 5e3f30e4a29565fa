"""What the report of a comparison holds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.scenario.dependencies import is_measured
from dremnet.display.figures import errors
from dremnet.display.figures.drawn_run import DrawnRun
from dremnet.display.figures.plotting import new_figure
from dremnet.display.figures.ranking import measure_of, sweep_lines, swept_key
from dremnet.display.figures.style import CaptionedFigure, number
from dremnet.display.figures.variants import Variants, label_variants
from dremnet.display.report.page import Page
from dremnet.display.scene.labels import count
from dremnet.frames import with_metric_columns
from dremnet.workflows.comparing import metric_columns, read_index

_COLUMNS = {
    "mse": "MSE",
    "mse_low": "95% from",
    "mse_high": "to",
    "v1": "V₁",
    "v2": "V₂",
    "ratio": "× bound",
    "worst_rmse": "worst RMSE",
    "seconds": "seconds",
}


def report_comparison(folder: Path, logarithmic: bool | None, db: bool) -> Page:
    comparison, folders = read_index(folder)
    runs = {label: DrawnRun(path) for label, path in folders.items()}
    measured = any(is_measured(run.scenario) for run in runs.values())
    how_many = count(len(runs) + len(comparison.failures), "variant")
    outline = f"{how_many} on the same noise · {count(comparison.trials, 'trial')} each"
    page = Page(comparison.name, outline, {}, measured)
    for label, failure in comparison.failures.items():
        page.add_alarm(f"{label}: {failure}")
    for label, run in runs.items():
        if run.diverged:
            page.add_alarm(f"{label}: The run diverged in round {run.diverged:,}.")
    for label, run in runs.items():
        for caveat in run.caveats:
            is_shared = all(caveat in other.caveats for other in runs.values())
            page.add_warning(caveat if is_shared else f"{label}: {caveat}")
    if not runs:
        page.add_warning("No variant ran to its end, so there is nothing to draw.")
        return page
    variants = label_variants(runs, comparison.failures, comparison.table, db, logarithmic)
    _add_table(comparison.table, variants.when, page)
    for figure in _figures(variants):
        page.add_figure(figure)
    if key := swept_key(comparison.table):
        rows = [
            [label, *("" if np.isnan(value) else value for value in point), round(diverged)]
            for label, line in sweep_lines(variants, key).items()
            for *point, diverged in line.tolist()
        ]
        columns = ["label", key, measure_of(variants), "mse_low", "mse_high", "diverged_trials"]
        page.add_numbers("sweep", [columns, *rows])
    return page


def _figures(variants: Variants) -> Iterator[CaptionedFigure]:
    if swept_key(variants.table):
        yield new_figure("sweep", variants)
    if errors.metric_names(variants):
        yield errors.draw_metrics(variants)
    if measure_of(variants) != "mse":
        yield from (errors.draw_agreement(variants), new_figure("ranking", variants))
        return
    yield from (new_figure("mse", variants), new_figure("ranking", variants))
    yield errors.draw_error_split(variants)
    if any(row["floats_sent"] for row in variants.table):
        yield new_figure("cost", variants)
    if any(row.get("seconds") for row in variants.table):
        yield new_figure("time", variants)


def _add_table(rows: list[dict[str, Any]], when: str, page: Page) -> None:
    keys = [key for key in _COLUMNS if any(row.get(key) is not None for row in rows)]
    figures = {_COLUMNS[key]: [row.get(key) for row in rows] for key in keys}
    figures = with_metric_columns(figures, metric_columns(rows))
    cells = [
        [row["label"], *map(number, values), f"{row['floats_sent']:,}"]
        for row, *values in zip(rows, *figures.values(), strict=True)
    ]
    page.add_table(when.capitalize(), ["variant", *figures, "floats sent"], cells)
