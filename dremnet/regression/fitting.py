"""Reads the regression that a run found from its summary."""

import csv
import math
import os
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np

from dremnet.coordinator.metrics import sites as reports
from dremnet.coordinator.metrics.caveats import row_caveats
from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.record.folder import FIT
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.estimators.results import Counts
from dremnet.regression import doubts
from dremnet.regression.fit import Coefficient, OddSites, Site
from dremnet.regression.fit import Fit as Fit
from dremnet.regression.solution import Solution

_ODD_SITE = 1.5  # times the median RMSE
_ODD_SITE_ROWS = 30  # fewer make an RMSE too noisy to judge


def read_fit(scenario: Scenario, summary: Summary, folder: Path) -> Fit:
    """The regression that a completed run found. Raises if its numbers cannot be trusted."""
    source, said = scenario.resolved["source"], reports.read_sites(summary)
    counts = {sensor: site.counts for sensor, site in said.items() if site.counts}
    present = {sensor: said[sensor] for sensor in counts if not counts[sensor].absent}
    if len(counts) < scenario.sensors or not present:
        raise RunError(f"A sensor was lost, so the fit lacks rows. The record is in {folder}.")
    sites = _sites(scenario, list(counts.values()))
    columns = {
        sites[sensor - 1].file: reports.read_columns(summary, sensor)
        for sensor in present
        if counts[sensor].rows_used
    }
    # An older summary says nothing of a feed's columns.
    is_known = [counts[s].rows_missing is not None for s in present if counts[s].rows_used]
    columns = {k: v for (k, v), known in zip(columns.items(), is_known, strict=True) if v or known}
    doubts.require_same_units(columns)
    if (rows := sum(site.rows_used for site in sites)) < scenario.dimension:
        raise InputError(
            f"{rows} complete rows ({sum(site.rows_skipped for site in sites)} skipped) cannot "
            f"determine {scenario.dimension} coefficients."
        )
    caveats = [
        f"{sites[sensor - 1].file} has no complete row."
        for sensor in present
        if not counts[sensor].rows_used and not counts[sensor].rows_taken
    ]
    caveats += [*doubts.of_data(summary, sites, scenario.excluded), *doubts.of_names(columns)]
    caveats += doubts.of_steps(columns)
    caveats += summary["caveats"] if "caveats" in summary else row_caveats(scenario, summary)
    estimates = np.array([summary["estimates"][str(sensor)] for sensor in present])
    caveats += doubts.of_disagreement(estimates)
    if best := reports.best_informed(said):
        estimates = np.array([summary["estimates"][str(best)]])
    solution = Solution(scenario, said, sites, estimates.mean(axis=0))
    if not solution.precision:
        caveats += doubts.of_excitation(scenario, present, estimates)
    try:
        caveats += solution.judge()
    except InputError as error:  # one absurd row can make any regressors collinear
        raise InputError(
            " ".join([str(error), *doubts.of_data(summary, sites, scenario.excluded)])
        ) from None
    own, first = solution.own, next(iter(columns.values()), [])
    names = np.array(scenario.parameter_names, object)
    for site, values, errors in zip(sites, solution.values, solution.errors, strict=True):
        site.coefficients = dict(zip(names[own], values[own].tolist(), strict=True))
        site.standard_errors = dict(zip(names[own], errors[own].tolist(), strict=True))
    return Fit(
        list(names[~own]),
        solution.values[0, ~own],
        solution.errors[0, ~own],
        solution.residual / math.sqrt(rows),
        sites,
        caveats,
        folder,
        _r_squared(said, solution.residual, source["intercept"]),
        reports.unit_sentences(first),
        source,
        find_odd_sites(said, [site.file for site in sites], source.get("centre")),
        solution.freedom,
        first,
    )


def write_table(fit: Fit) -> Fit:
    """Save the coefficients, errors and intervals with all their digits, in the run's folder."""
    try:
        with (fit.folder / FIT).open("w", newline="", encoding="utf-8", errors="replace") as file:
            csv.writer(file, lineterminator="\n").writerows([Coefficient._fields, *fit.table])
    except OSError as error:
        raise RunError(f"Cannot write {fit.folder / FIT}: {error.strerror}.") from error
    return fit


def find_odd_sites(
    said: Sites, names: Sequence[str], centre: Sequence[float] | None = None
) -> OddSites | None:
    """`names` are those of all sites, in order of id."""
    if not (best := reports.best_informed(said)) or not (dissent := said[best].dissent):
        return None
    values, errors = dissent.coefficients_without.copy(), dissent.errors_without.copy()
    if centre:
        values[0], errors[0] = values[0] - values[1:] @ centre, math.nan
    return OddSites([names[int(sensor) - 1] for sensor in dissent.odd_sites], values, errors)


def _r_squared(said: Sites, residual: float, intercept: bool) -> float:
    """NaN unless every site has said how its y spreads, for just the rows that are in the fit."""
    parts, rows = [], []
    for counts, spread, *_ in said.values():
        if counts and counts.rows_used:
            if not spread or spread.y_parts is None or counts.rows_used != counts.rows_taken:
                return math.nan
            parts.append(spread.y_parts)
            rows.append(counts.rows_used)
    along, across = np.array(parts).T
    size = math.hypot(*along)
    if intercept:
        # Each site's part along the constant is √n ȳ. What the common mean explains is taken off.
        roots = np.sqrt(rows)
        along = along - roots * (roots @ along) / (roots @ roots)
    total = math.hypot(*along, *across)
    return math.nan if total <= 1e-14 * size else 1 - (residual / total) ** 2


def site_names(scenario: Scenario) -> list[str]:
    """The shortest that tell the sites apart: their groups, their files, or both."""
    source = scenario.resolved["source"]
    names = [f"sensor {i}" for i in scenario.ids]
    if paths := source.get("files"):
        shared = os.path.commonpath([Path(path).parent for path in paths])
        names = [os.path.relpath(path, shared) for path in paths]
    groups = [group or "(none)" for group in source.get("groups", ())]
    if len(set(groups)) == len(names):
        return groups
    return [": ".join(pair) for pair in zip(names, groups, strict=True)] if groups else names


def _sites(scenario: Scenario, counts: list[Counts]) -> list[Site]:
    source, sites = scenario.resolved["source"], []
    files = source.get("files") or [f"sensor {i}" for i in scenario.ids]
    groups = source.get("groups") or [None] * len(files)
    rmse = [each.rmse if each.rows_used and each.rmse is not None else math.nan for each in counts]
    typical = median([each for each in rmse if not math.isnan(each)] or [math.nan])
    for file, group, name, each, error in zip(
        files, groups, site_names(scenario), counts, rmse, strict=True
    ):
        stands_out = each.rows_used >= _ODD_SITE_ROWS and error > max(_ODD_SITE * typical, 1e-9)
        label = file if group is None else f"{file}: {group or '(none)'}"
        site = Site(label, each.rows_used, each.rows_skipped, error, stands_out)
        site.name, site.group = name, group
        sites.append(site)
    return sites
