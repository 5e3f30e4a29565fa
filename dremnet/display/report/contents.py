"""What the report of a run, a simulation or a comparison holds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.metrics.band import no_band_text
from dremnet.coordinator.metrics.bound import bound_name, no_bound_text
from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.planning.stop_rule import disagreement
from dremnet.coordinator.scenario import scenario_toml
from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.dependencies import is_measured
from dremnet.display.figures import errors, estimates, operation
from dremnet.display.figures.drawn_run import DrawnRun
from dremnet.display.figures.plotting import one_panel
from dremnet.display.figures.ranking import measure_of, sweep_lines, swept_key
from dremnet.display.figures.scales import RoundAxis
from dremnet.display.figures.style import CaptionedFigure, number
from dremnet.display.figures.topology import draw_topology
from dremnet.display.figures.variants import Variants, divergence_note, label_variants
from dremnet.display.report.page import Page
from dremnet.display.scene.labels import count, name_outage, outline, parameter_labels
from dremnet.frames import with_metric_columns
from dremnet.node.common.errors import DremnetError
from dremnet.regression.fitting import read_fit

_MOST_SCENARIO_CHARACTERS = 20_000
_ENDINGS = {
    "unfinished": "The run is still going, or its coordinator was killed.",
    "interrupted": "The run was interrupted.",
    "failed": "The run failed.",
}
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


def report_run(folder: Path, logarithmic: bool | None, db: bool) -> Page:
    run = DrawnRun(folder)
    scenario, summary = run.scenario, run.summary
    page = Page(scenario.name, outline(scenario, summary), _headline(run), is_measured(scenario))
    if run.diverged:
        page.add_alarm(divergence_text(run.diverged))
    elif text := no_band_text(summary):
        page.add_warning(text)
    if ending := _ENDINGS.get(summary.get("status", "unfinished")):
        reason = summary.get("reason", "")
        page.add_warning(f"{ending} This report goes up to round {run.last:,}. {reason}")
    for caveat in run.caveats:
        page.add_warning(caveat)
    if scenario.theta and (text := no_bound_text(scenario)):
        page.add_warning(text)
    if not scenario.has_topology:
        kind = scenario.topology.kind
        page.add_warning(f"The network is not drawn, as the plug-in '{kind}' is not loaded.")
    _add_fit(run, page)
    _add_last_estimates(run, page)
    for figure in _figures_of_run(run, logarithmic, db):
        page.add_figure(figure)
    outages = [
        [name_outage(o), f"{o['first_round']:,}", f"{o['last_round']:,}", str(o["reason"])]
        for o in run.ledger.outages
    ]
    page.add_table("Outages", ["what", "first round", "last round", "reason"], outages)
    _add_absences(run, page)
    text = scenario_toml(scenario)
    if len(text) > _MOST_SCENARIO_CHARACTERS:
        text = f"{text[:_MOST_SCENARIO_CHARACTERS]}\n… The rest is in scenario.toml."
    page.add_listing("Scenario", text)
    return page


def _figures_of_run(run: DrawnRun, logarithmic: bool | None, db: bool) -> Iterator[CaptionedFigure]:
    scenario = run.scenario
    alone = Variants({"MSE": run}, {}, db=db, log_rounds=logarithmic)
    the_run = Variants({"the run": run}, {}, log_rounds=logarithmic)
    yield estimates.draw_estimates(run, alone.axis)
    if scenario.theta:
        yield from (one_panel("mse", alone), errors.draw_error_split(alone))
        if any(fault.kind in ("latency", "bandwidth") for fault in scenario.faults):
            yield one_panel("time", alone)
    else:
        yield errors.draw_agreement(the_run)
    if residuals := estimates.draw_residuals(run):
        yield residuals
    if run.metrics:
        yield errors.draw_metrics(the_run)
    yield estimates.draw_sensor_map(run, alone)
    if scenario.has_topology:
        yield draw_topology(scenario)
    # Nothing converges in the figures that follow, so their rounds are linear by default.
    axis = RoundAxis(run.last, scenario.record_every, run.spans, bool(logarithmic))
    if run.episodes or run.absences:
        yield operation.draw_faults(run, axis)
    if run.ledger.counts["sent"]:
        yield operation.draw_messages(run, axis)
    if run.ledger.round and not run.is_simulated:
        yield operation.draw_round_times(run, axis)


def _headline(run: DrawnRun) -> dict[str, str]:
    ledger = run.ledger
    figures = {"rounds": f"{run.last:,}"}
    if run.diverged:
        figures["diverged in round"] = f"{run.diverged:,}"
    if run.scenario.theta:
        figures["MSE"] = number(run.last_mse)
        if spread := run.summary.get("mse_quartiles"):
            figures["median trial's MSE"] = number(spread["median"])
    else:
        figures["relative spread"] = number(disagreement(run.final), 2)
    if np.isfinite(run.cramer_rao[-1]):
        figures[bound_name(run.scenario)] = number(run.cramer_rao[-1])
    figures["messages delivered"] = "{delivered:,} of {sent:,}".format(**ledger.counts)
    if ledger.seconds and not run.is_simulated:
        figures["rounds a second"] = f"{ledger.round / ledger.seconds:,.1f}"
    return figures


def _add_fit(run: DrawnRun, page: Page) -> None:
    source = run.scenario.source
    if not (run.summary.get("sites") and isinstance(source, Files) and source.files):
        return
    try:
        fit = read_fit(run.scenario, run.summary, run.folder)
    except DremnetError as error:
        page.add_warning(str(error))
        return
    for caveat in fit.caveats:
        page.add_warning(caveat)
    rows = [[row.label, *(number(value, 6) for value in row[2:])] for row in fit.table]
    headings = ["term", "coefficient", f"{fit.errors} standard error", "95% from", "to"]
    page.add_table("The fit", headings, rows)


def _add_absences(run: DrawnRun, page: Page) -> None:
    rows = [
        [
            f"{first - 1:,}",
            f"{seconds:,.1f}" if seconds else "unknown",
            f"{first:,} to {last:,}" if first <= last else "none, as the sensors waited",
            reason,
        ]
        for first, last, seconds, reason in run.absences
    ]
    headings = ["after round", "seconds", "rounds without it", "reason"]
    page.add_table("When the coordinator was away", headings, rows)


def _add_last_estimates(run: DrawnRun, page: Page) -> None:
    final, scenario = run.final, run.scenario
    columns = {"network mean": final.mean(0), "least": final.min(0), "greatest": final.max(0)}
    if scenario.has_theta_for_each:
        columns |= {"least truth": run.last_truth.min(0), "greatest truth": run.last_truth.max(0)}
    elif scenario.theta:
        columns["truth"] = run.last_truth
    names = parameter_labels(scenario, longest=200)
    rows = [
        [name, *(number(column[j], 6) for column in columns.values())]
        for j, name in enumerate(names)
    ]
    page.add_table("Last estimates", ["parameter", *columns], rows)


def report_comparison(folder: Path, logarithmic: bool | None, db: bool) -> Page:
    from dremnet.workflows.comparing import metric_columns, read_index  # loads the simulator

    comparison, folders = read_index(folder)
    runs = {label: DrawnRun(path) for label, path in folders.items()}
    measured = any(is_measured(run.scenario) for run in runs.values())
    how_many = count(len(runs) + len(comparison.failures), "variant")
    outline = f"{how_many} on the same noise · {count(comparison.trials, 'trial')} each"
    page = Page(comparison.name, outline, {}, measured)
    for label, failure in comparison.failures.items():
        page.add_alarm(f"{label}: {failure}")
    for label, run in runs.items():
        for note in divergence_note(run):
            page.add_alarm(f"{label}: {note}")
    for label, run in runs.items():
        for caveat in run.caveats:
            is_shared = all(caveat in other.caveats for other in runs.values())
            page.add_warning(caveat if is_shared else f"{label}: {caveat}")
    if not runs:
        page.add_warning("No variant ran to its end, so there is nothing to draw.")
        return page
    variants = label_variants(runs, comparison.failures, comparison.table, db, logarithmic)
    _add_variants(variants, metric_columns(comparison.table), page)
    for figure in _figures_of_variants(variants):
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


def _figures_of_variants(variants: Variants) -> Iterator[CaptionedFigure]:
    if swept_key(variants.table):
        yield one_panel("sweep", variants)
    if errors.metric_names(variants):
        yield errors.draw_metrics(variants)
    if measure_of(variants) != "mse":
        yield from (errors.draw_agreement(variants), one_panel("ranking", variants))
        return
    yield from (one_panel("mse", variants), one_panel("ranking", variants))
    yield errors.draw_error_split(variants)
    if any(row["floats_sent"] for row in variants.table):
        yield one_panel("cost", variants)
    if any(row.get("seconds") for row in variants.table):
        yield one_panel("time", variants)


def _add_variants(variants: Variants, metrics: dict[str, Any], page: Page) -> None:
    rows = variants.table
    keys = [key for key in _COLUMNS if any(row.get(key) is not None for row in rows)]
    figures = {_COLUMNS[key]: [row.get(key) for row in rows] for key in keys}
    figures = with_metric_columns(figures, metrics)
    cells = [
        [row["label"], *map(number, values), f"{row['floats_sent']:,}"]
        for row, *values in zip(rows, *figures.values(), strict=True)
    ]
    page.add_table(variants.when.capitalize(), ["variant", *figures, "floats sent"], cells)
