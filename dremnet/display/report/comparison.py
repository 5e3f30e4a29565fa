"""What the report of a comparison holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dremnet.display.report import errors, style
from dremnet.display.report.drawn_run import DrawnRun
from dremnet.display.report.page import Page, PageTable, number
from dremnet.display.report.round_axis import RoundAxis
from dremnet.display.report.style import CaptionedFigure, Legend
from dremnet.display.report.writer import ReportWriter
from dremnet.display.scene.words import count, shorten
from dremnet.workflows.comparing import Comparison

_COLUMNS = {
    "mse": "MSE",
    "mse_low": "95% from",
    "mse_high": "to",
    "v1": "V₁",
    "v2": "V₂",
    "ratio": "× bound",
    "worst_rmse": "worst RMSE",
}


def report_comparison(
    comparison: Comparison, writer: ReportWriter, logarithmic: bool | None
) -> Page:
    variants = count(len(comparison.runs) + len(comparison.failures), "variant")
    outline = f"{variants} on the same noise · {count(comparison.trials, 'trial')} each"
    page = Page(comparison.name, outline, {})
    for label, failure in comparison.failures.items():
        page.add_warning(f"{label}: {failure}")
    if not comparison.runs:
        page.add_warning("No variant ran to its end, so there is nothing to draw.")
        return page
    page.add_table(_table(comparison.table))
    labels = [shorten(label, 70) for label in comparison.runs]
    if len(set(labels)) < len(labels):
        labels = [f"{index}: {label}" for index, label in enumerate(labels, 1)]
    records = dict(zip(labels, map(DrawnRun, comparison.runs.values()), strict=True))
    for drawn in _figures(records, comparison.table, logarithmic):
        writer.add(drawn, page)
    return page


def _figures(
    records: dict[str, DrawnRun], table: list[dict[str, Any]], logarithmic: bool | None
) -> Iterator[CaptionedFigure]:
    runs, (first, *others) = {label: r.run for label, r in records.items()}, records.values()
    spans = first.spans if all(other.spans == first.spans for other in others) else []
    last = max(record.last for record in records.values())
    axis = RoundAxis(last, first.scenario.record_every, spans, logarithmic)
    if first.scenario.theta:
        yield errors.draw_mse(runs, axis)
        yield _draw_ranking(dict(zip(runs, table, strict=True)), "mse")
        yield errors.draw_error_split(runs, axis)
        if any(record.ledger.counts["sent"] for record in records.values()):
            yield _draw_cost(records, axis)
    else:
        yield errors.draw_agreement(runs, axis)
        yield _draw_ranking(dict(zip(runs, table, strict=True)), "worst_rmse")


def _table(rows: list[dict[str, Any]]) -> PageTable:
    keys = [key for key in _COLUMNS if any(row.get(key) is not None for row in rows)]
    cells = [
        [row["label"], *(number(row.get(key)) for key in keys), f"{row['floats_sent']:,}"]
        for row in rows
    ]
    return PageTable(
        "At the last round", ["variant", *map(_COLUMNS.__getitem__, keys), "floats sent"], cells
    )


def _draw_ranking(rows: dict[str, dict[str, Any]], key: str) -> CaptionedFigure:
    values, low, high, bound = (
        style.positive(np.array([row.get(name) for row in rows.values()], dtype=float))
        for name in (key, "mse_low", "mse_high", "cramer_rao")
    )
    order = np.argsort(values, kind="stable")
    figure, (axes,) = style.new_figure(0.1 + 0.24 * len(rows))
    style.use_log_scale(axes, values, high, low, bound, along="x")
    keys: Legend = {}
    for place, index in enumerate(order):
        colour = errors.look_of(index)["color"]
        reach = np.fmax(low[index], axes.get_xlim()[0]), high[index]
        axes.plot(
            reach, [place, place], color=colour, linewidth=5, alpha=0.3, solid_capstyle="butt"
        )
        axes.plot(values[index], place, "o", color=colour, markersize=5)
    if np.isfinite(bound).any():
        marks = axes.plot(bound[order], range(len(rows)), "|", color=style.INK, markersize=9)
        keys["Cramér-Rao bound"] = marks[0]
    axes.set_yticks(range(len(rows)), [shorten(list(rows)[index], 50) for index in order])
    axes.tick_params(left=False)
    what = "mean squared error" if key == "mse" else "the worst sensor's RMSE on all rows"
    axes.set(xlabel=f"{what} at the last round", ylim=(len(rows) - 0.4, -0.6))
    style.add_legend(figure, keys)
    caption = "The best comes first." + " A bar is a 95% confidence band." * bool(
        (high > low).any()
    )
    return CaptionedFigure("ranking", "Ranking", caption, figure)


def _draw_cost(records: dict[str, DrawnRun], axis: RoundAxis) -> CaptionedFigure:
    figure, (axes,) = style.new_figure(2.8)
    keys: Legend = {}
    costs, curves = [], []
    for index, (label, record) in enumerate(records.items()):
        run = record.run
        some = axis.starts(run.rounds)
        sent = np.interp(run.rounds[some], record.rounds, record.counts["sent"])
        if sent.any():
            costs.append(style.positive(sent * run.summary["floats_per_message"]))
            curves.append(style.positive(run.mse[some]))
            keys[label] = axes.plot(costs[-1], curves[-1], linewidth=0.9, **errors.look_of(index))[
                0
            ]
    style.use_log_scale(axes, *costs, along="x")
    runs = {label: record.run for label, record in records.items()}
    style.use_log_scale(axes, *curves, ceiling=errors.ceiling_of(runs))
    axes.set(xlabel="floats sent by all sensors", ylabel="mean squared error")
    style.add_legend(figure, keys)
    caption = "What each variant's accuracy costs in traffic, counted in the first trial."
    return CaptionedFigure("cost", "Error against traffic", caption, figure)
