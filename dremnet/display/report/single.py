"""What the report of one run or simulation holds."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dremnet.coordinator.metrics.band import no_band_text
from dremnet.coordinator.metrics.bound import bound_name, no_bound_text
from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.planning.stop_rule import disagreement
from dremnet.coordinator.scenario import Scenario, scenario_toml
from dremnet.coordinator.scenario.dependencies import is_measured
from dremnet.coordinator.scenario.source import Files
from dremnet.display.figures import errors, estimates, operation
from dremnet.display.figures.drawn_run import DrawnRun
from dremnet.display.figures.plotting import new_figure
from dremnet.display.figures.scales import RoundAxis
from dremnet.display.figures.style import CaptionedFigure, number
from dremnet.display.figures.topology import draw_topology
from dremnet.display.figures.variants import Variants
from dremnet.display.report.page import Page
from dremnet.display.scene.labels import name_outage, outline, parameter_labels
from dremnet.node.common.errors import DremnetError
from dremnet.regression.fitting import read_fit

_MOST_SCENARIO_CHARACTERS = 20_000
_ENDINGS = {
    "unfinished": "The run is still going, or its coordinator was killed.",
    "interrupted": "The run was interrupted.",
    "failed": "The run failed.",
}


def report_run(folder: Path, logarithmic: bool | None, db: bool) -> Page:
    record = DrawnRun(folder)
    scenario, summary = record.scenario, record.summary
    page = Page(scenario.name, outline(scenario, summary), _headline(record), is_measured(scenario))
    if record.diverged:
        page.add_alarm(divergence_text(record.diverged))
    elif text := no_band_text(summary):
        page.add_warning(text)
    if ending := _ENDINGS.get(summary.get("status", "unfinished")):
        reason = summary.get("reason", "")
        page.add_warning(f"{ending} This report goes up to round {record.last:,}. {reason}")
    for caveat in record.caveats:
        page.add_warning(caveat)
    if absent := _absent_text(scenario):
        page.add_warning(absent)
    _add_fit(record, page)
    _add_last_estimates(record, page)
    for figure in _figures(record, logarithmic, db):
        page.add_figure(figure)
    outages = [
        [name_outage(o), f"{o['first_round']:,}", f"{o['last_round']:,}", str(o["reason"])]
        for o in record.ledger.outages
    ]
    page.add_table("Outages", ["what", "first round", "last round", "reason"], outages)
    _add_absences(record, page)
    text = scenario_toml(scenario)
    if len(text) > _MOST_SCENARIO_CHARACTERS:
        text = f"{text[:_MOST_SCENARIO_CHARACTERS]}\n… The rest is in scenario.toml."
    page.add_listing("Scenario", text)
    return page


def _absent_text(scenario: Scenario) -> str:
    """Why the report lacks the bound or the network, if it does."""
    network = f"The network is not drawn, as the plug-in '{scenario.topology.kind}' is not loaded."
    texts = scenario.theta and no_bound_text(scenario), not scenario.has_topology and network
    return " ".join(text for text in texts if isinstance(text, str))


def _figures(record: DrawnRun, logarithmic: bool | None, db: bool) -> Iterator[CaptionedFigure]:
    scenario = record.scenario
    alone = Variants({"MSE": record}, {}, db=db, log_rounds=logarithmic)
    yield estimates.draw_estimates(record, alone.axis)
    if scenario.theta:
        yield from (new_figure("mse", alone), errors.draw_error_split(alone))
        if any(fault.kind in ("latency", "bandwidth") for fault in scenario.faults):
            yield new_figure("time", alone)
    else:
        yield errors.draw_agreement(alone)
    if residuals := estimates.draw_residuals(record):
        yield residuals
    if record.metrics:
        yield errors.draw_metrics(alone)
    yield estimates.draw_sensor_map(record, alone)
    if scenario.has_topology:
        yield draw_topology(scenario)
    # Nothing converges in the figures that follow, so their rounds are linear by default.
    axis = RoundAxis(record.last, scenario.record_every, record.spans, bool(logarithmic))
    if record.episodes or record.absences:
        yield operation.draw_faults(record, axis)
    if record.ledger.counts["sent"]:
        yield operation.draw_messages(record, axis)
    if record.ledger.round and not record.is_simulated:
        yield operation.draw_round_times(record, axis)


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
    headings = ["term", "coefficient", "standard error", "95% from", "to"]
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
