"""What the report of a comparison holds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dremnet.display.report import errors
from dremnet.display.report.drawn_run import DrawnRun
from dremnet.display.report.page import Page, PageTable, number
from dremnet.display.report.ranking import draw_ranking
from dremnet.display.report.round_axis import RoundAxis
from dremnet.display.report.style import CaptionedFigure
from dremnet.display.report.variants import Variants, label_variants
from dremnet.display.report.writer import ReportWriter
from dremnet.display.scene.labels import count
from dremnet.workflows.comparing import read_index

_COLUMNS = {
    "mse": "MSE",
    "mse_low": "95% from",
    "mse_high": "to",
    "v1": "V₁",
    "v2": "V₂",
    "ratio": "× bound",
    "worst_rmse": "worst RMSE",
}


def report_comparison(folder: Path, writer: ReportWriter, logarithmic: bool | None) -> Page:
    comparison, folders = read_index(folder)
    runs = {label: DrawnRun(path) for label, path in folders.items()}
    variants = count(len(runs) + len(comparison.failures), "variant")
    outline = f"{variants} on the same noise · {count(comparison.trials, 'trial')} each"
    page = Page(comparison.name, outline, {})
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
    page.add_table(_table(comparison.table))
    labelled = label_variants(runs, comparison.failures)
    writer.add(_figures(labelled, comparison.table, logarithmic), page)
    return page


def _figures(
    variants: Variants, table: list[dict[str, Any]], logarithmic: bool | None
) -> Iterator[CaptionedFigure]:
    first, *others = runs = list(variants.runs.values())
    spans = first.spans if all(other.spans == first.spans for other in others) else []
    axis = RoundAxis(max(run.last for run in runs), first.scenario.record_every, spans, logarithmic)
    if first.scenario.theta:
        yield errors.draw_mse(variants, axis)
        yield draw_ranking(variants, table, "mse")
        yield errors.draw_error_split(variants, axis)
        if any(run.ledger.counts["sent"] for run in runs):
            yield errors.draw_cost(variants, axis)
    else:
        yield errors.draw_agreement(variants, axis)
        yield draw_ranking(variants, table, "worst_rmse")


def _table(rows: list[dict[str, Any]]) -> PageTable:
    keys = [key for key in _COLUMNS if any(row.get(key) is not None for row in rows)]
    cells = [
        [row["label"], *(number(row.get(key)) for key in keys), f"{row['floats_sent']:,}"]
        for row in rows
    ]
    return PageTable(
        "At the last round", ["variant", *map(_COLUMNS.__getitem__, keys), "floats sent"], cells
    )
