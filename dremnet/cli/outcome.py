"""The tables and sentences that tell a result: the estimates of a run, and a fit."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich import box
from rich.table import Table

from dremnet.cli.terminal import console, say
from dremnet.coordinator.metrics.accuracy import clusters
from dremnet.coordinator.metrics.band import shared_text
from dremnet.coordinator.metrics.bound import bound_name, no_bound_text
from dremnet.coordinator.metrics.sites import read_sites
from dremnet.coordinator.planning.stop_rule import disagreement
from dremnet.coordinator.record.schema import Outage, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.output import list_some, name_sensors, printable
from dremnet.regression.fit import Coefficient, OddSites
from dremnet.regression.fitting import Fit, find_odd_sites, fit_of_run, write_table
from dremnet.workflows.warnings import warn_of_outcome

_MOST_ROWS = 12
_MOST_DIGITS = 12
_MOST_PARAMETERS = 5
_ORDERS = {
    "cta": "combines first and then adapts (estimator.order = cta). With atc it adapts first, as "
    "lms does.",
    "atc": "adapts first and then combines (estimator.order = atc), as lms does.",
}


def new_table(first: str, *numbers: str) -> Table:
    """An empty table with a column of names, followed by columns of numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column(first, overflow="fold")
    for heading in numbers:
        table.add_column(printable(heading), justify="right", no_wrap=True)
    return table


def show_table(table: Table) -> None:
    say()
    console.print(table)
    say()


def show_outcome(scenario: Scenario, summary: Summary, folder: Path) -> None:
    fit = fit_of_run(scenario, summary, folder)  # It may raise, so it precedes all output.
    estimates = np.array(list(summary["estimates"].values()))
    trials = summary.get("trials", 1)
    show_table(_estimates_table(scenario, summary, estimates))
    if trials > 1:
        rms = ", and each error is their RMS" if scenario.theta else ""
        say(f"These are the means of {trials:,} trials{rms}.")
    if scenario.estimator.is_own_estimator:
        say(f"{printable(scenario.estimator.kind)} {_ORDERS[scenario.estimator.settings.order]}")
    if summary["mse"] is not None:
        _show_mse(scenario, summary)
    elif "diverged" not in summary:
        _show_agreement(summary, estimates)
    counts = ", ".join(
        f"{count:,} {name}"
        for name, count in summary["messages"].items()
        if count or name == "sent"
    )
    speed = "" if "trials" in summary else f" at {summary['rounds_per_second']:,.1f} a second"
    messages = "Messages in trial 1" if trials > 1 else "Messages"
    say(f"{summary['rounds']:,} rounds{speed}. {messages}: {counts}.")
    if summary["outages"]:
        say(f"Outages: {list_some(list(map(_outage, summary['outages'])), '; ')}.")
    if fit:
        show_fit(write_table(fit))
    elif odd := find_odd_sites(read_sites(summary), scenario.source.labels(scenario.sensors)):
        _show_without(odd, scenario.parameter_names)
    warn_of_outcome(scenario, summary, fit)
    show_folder(folder)


def _show_agreement(summary: Summary, estimates: Floats) -> None:
    """Say how closely the sensors agree. Those that are down hold stale estimates, if any."""
    down = [
        each.get("node") for each in summary["outages"] if each["last_round"] >= summary["rounds"]
    ]
    up = estimates[[int(sensor) not in down for sensor in summary["estimates"]]]
    if len(up):
        who = "The sensors" if len(up) == len(estimates) else "The sensors that are up"
        say(f"{who} agree to {disagreement(up):.2g} of each parameter's size.")


def _show_mse(scenario: Scenario, summary: Summary) -> None:
    bound = summary["cramer_rao"]
    say(
        f"MSE {summary['mse']:.3g} = {summary['v1']:.3g} (network mean) + "
        f"{summary['v2']:.3g} (disagreement)."
        + (f" {bound_name(scenario)} {bound:.3g}." if bound else "")
    )
    if not bound and (text := no_bound_text(scenario)):
        say(text)
    if not scenario.sound.all():
        say(f"The MSE leaves out the faulty {name_sensors(scenario.faulty_sensors)}.")
    if (spread := summary.get("mse_quartiles")) and "diverged" not in summary:
        low, high = summary["mse_low"], summary["mse_high"]
        band = "" if None in (low, high) else f"95% band {low:.3g} to {high:.3g}. "
        say(
            f"{band}The median trial has {spread['median']:.3g}, and the middle half "
            f"{spread['lower']:.3g} to {spread['upper']:.3g}."
        )
        if text := shared_text(scenario):
            say(text)


def show_fit(fit: Fit) -> None:
    _show_coefficients(fit.table, fit.errors)
    table = new_table("site", "rows used", "rows skipped", "RMSE", "")
    for site in fit.sites:
        remark, style = ("stands out", "yellow") if site.stands_out else ("", None)
        counts = str(site.rows_used), str(site.rows_skipped)
        table.add_row(printable(site.name), *counts, _number(site.rmse, 6), remark, style=style)
    totals = sum(site.rows_used for site in fit.sites), sum(s.rows_skipped for s in fit.sites)
    table.add_row("all", *map(str, totals), _number(fit.rmse, 6), style="bold")
    console.print(table)
    say()
    if not math.isnan(fit.r_squared):
        say(f"R² is {fit.r_squared:.6g}{'' if fit.source['intercept'] else ', about 0'}.")
    for unit in fit.units:
        say(printable(unit))
    if fit.odd:
        _show_without(fit.odd, fit.names)


def _show_without(odd: OddSites, names: list[str]) -> None:
    say(printable(odd.verdict))
    rows = zip(names, odd.coefficients, odd.standard_errors, strict=True)
    _show_coefficients([Coefficient(name, "", c, e, math.nan, math.nan) for name, c, e in rows])


def _show_coefficients(rows: Sequence[Coefficient], kind: str = "classical") -> None:
    has_intervals = not all(math.isnan(row.low) for row in rows)
    headings = ["coefficient", f"{kind} standard error", *["95% interval"] * has_intervals]
    table = new_table("term", *headings)
    for row in rows:
        _, _, value, error, low, high = row
        interval = f"{_rounded(low, error)} to {_rounded(high, error)}"
        cells = _rounded(value, error), _rounded(error, error), "-" if math.isnan(low) else interval
        table.add_row(printable(row.label), *cells[: len(headings)])
    show_table(table)


def _rounded(value: float, error: float) -> str:
    """`value` as text, rounded to the place of its standard error's third digit."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return _number(value, _MOST_DIGITS)
    place = math.floor(math.log10(error)) - 2
    if not (value := round(value, -place)):
        return "0"
    digits = math.floor(math.log10(abs(value))) - place + 1
    if digits > _MOST_DIGITS:
        return _number(value, _MOST_DIGITS)
    is_plain = 1e-4 <= abs(value) < 1e12
    return f"{value:.{max(-place, 0)}f}" if is_plain else f"{value:.{digits - 1}e}"


def show_folder(folder: Path) -> None:
    plugins = click.get_current_context().meta.get("plugins", ())
    words = [str(folder), *(word for path in plugins for word in ("--plugin", path))]
    say(f"Results are in {folder}. For figures: dremnet report {shlex.join(words)}")


def _number(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def _outage(outage: Outage) -> str:
    what = "sensor {node}" if "node" in outage else "link {link[0]} → {link[1]}"
    return f"{what.format(**outage)} in rounds {outage['first_round']}-{outage['last_round']}"


def parameter_headings(scenario: Scenario) -> list[str]:
    names = scenario.parameter_names
    return [*names[:_MOST_PARAMETERS], "…"] if len(names) > _MOST_PARAMETERS else names


def estimate_cells(values: Any) -> list[str]:
    shown = ["overflow" if value is None else f"{value:.6g}" for value in values[:_MOST_PARAMETERS]]
    return [*shown, "…"] if len(values) > _MOST_PARAMETERS else shown


def _estimates_table(scenario: Scenario, summary: Summary, estimates: Floats) -> Table:
    table = new_table("sensor", *parameter_headings(scenario), *["error"] * bool(scenario.theta))
    n, half = len(estimates), _MOST_ROWS // 2
    for index in range(n) if n <= _MOST_ROWS else [*range(half - 1), None, *range(n - half, n)]:
        if index is None:
            table.add_row("…")
            continue
        row = estimate_cells(estimates[index])
        if scenario.theta:
            error = summary["errors"][str(index + 1)]
            row.append("overflow" if error is None else f"{error:.3g}")
        table.add_row(str(index + 1), *row)
    if scenario.has_theta_for_each:
        for ids in (groups := clusters(scenario))[:half]:
            truth = estimate_cells(summary["theta"][ids[0] - 1])
            table.add_row(f"truth of {name_sensors(ids)}", *truth, style="bold")
        if len(groups) > half:
            table.add_row("…")
    elif scenario.theta:
        table.add_row("truth", *estimate_cells(summary["theta"]), style="bold")
    return table
