"""Reads the regression that a run found from its summary."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, repeat
from pathlib import Path
from statistics import median
from typing import cast

import numpy as np

from dremnet.coordinator.metrics import sites as reports
from dremnet.coordinator.metrics.caveats import row_caveats
from dremnet.coordinator.metrics.columns import Columns, alike_columns
from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.record.folder import FIT
from dremnet.coordinator.record.ownership import has_private_files
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.paths import split_host
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.csv_text import csv_text
from dremnet.node.common.errors import RunError
from dremnet.node.common.files import replacing
from dremnet.node.data.tables.columns import as_number, fold
from dremnet.node.estimators.results import Counts
from dremnet.node.protocol.messages import ColumnRead
from dremnet.regression import caveats, refusals
from dremnet.regression.fit import Coefficient, OddSites, Site
from dremnet.regression.fit import Fit as Fit
from dremnet.regression.solution import Solution

_ODD_SITE = 1.5  # times the median RMSE
_ODD_SITE_ROWS = 30  # fewer make an RMSE too noisy to judge


def fit_of_run(scenario: Scenario, summary: Summary, folder: Path) -> Fit | None:
    """The run's fit, or None if it is synthetic or simulated, or lost sensors that it needs."""
    with suppress(RunError):
        if "sites" in summary and scenario.source.is_data:
            return read_fit(scenario, summary, folder)
    return None


def read_fit(scenario: Scenario, summary: Summary, folder: Path) -> Fit:
    """The regression that a completed run found. Raises if its numbers cannot be trusted."""
    source = cast(Files, scenario.source)
    said = reports.read_sites(summary)
    counts = {sensor: site.counts for sensor, site in said.items() if site.counts}
    present = {sensor: said[sensor] for sensor in counts if not counts[sensor].absent}
    if len(counts) < scenario.sensors or not present:
        raise RunError(f"A sensor was lost, so the fit lacks rows. The record is in {folder}.")
    sites = _sites(scenario, source, list(counts.values()))
    columns = alike_columns(scenario, summary)
    rows = sum(site.rows_used for site in sites)
    refusals.require_rows(rows, sum(site.rows_skipped for site in sites), scenario.dimension)
    found = [
        f"{sites[sensor - 1].file} has no complete row."
        for sensor in present
        if not counts[sensor].rows_used and not counts[sensor].rows_taken
    ]
    found += caveats.of_data(summary, sites, scenario.excluded)
    found += summary["caveats"] if "caveats" in summary else row_caveats(scenario, summary)
    estimates = np.array([summary["estimates"][str(sensor)] for sensor in present])
    found += caveats.of_disagreement(estimates)
    if best := reports.best_informed(said):
        estimates = np.array([summary["estimates"][str(best)]])
    solution = Solution(scenario, said, sites, estimates.mean(axis=0))
    if not solution.precision:
        found += caveats.of_excitation(scenario, present, estimates)
    found += solution.judge()
    r_squared = _r_squared(said, solution.residual, source.intercept)
    if r_squared < 0 and not solution.precision:
        found.append(
            f"The estimate of {scenario.estimator.kind} has not converged: it fits worse than a "
            "constant. Without an [estimator] table, the scenario gives the exact fit."
        )
    own, first = solution.own, next(iter(columns.values()), [])
    whole_names = _whole_names(columns)
    names = np.array([_spelt_out(name, whole_names) for name in source.names], object)
    units = reports.unit_sentences(first)
    if (y := _spelt_out(str(source.y), whole_names)) != str(source.y):
        units.insert(0, f"The model is for {y!r}.")
    for site, values, errors in zip(sites, solution.values, solution.errors, strict=True):
        site.coefficients = dict(zip(names[own], values[own].tolist(), strict=True))
        site.standard_errors = dict(zip(names[own], errors[own].tolist(), strict=True))
    return Fit(
        list(names[~own]),
        solution.values[0, ~own],
        solution.errors[0, ~own],
        solution.residual / math.sqrt(rows),
        sites,
        found,
        folder,
        r_squared,
        units,
        scenario.resolved["source"],
        find_odd_sites(said, [site.file for site in sites], source.centre),
        solution.freedom,
        first,
        solution.kind,
    )


def _whole_names(columns: Columns) -> dict[str, str]:
    """For each column that was chosen by the beginning of its name, the name at every site."""
    titles: dict[str, set[str]] = {}
    for chosen, title, *_ in chain[ColumnRead](*columns.values()):
        if title and as_number(chosen) is None:
            titles.setdefault(chosen, set()).add(title)
    # Where the names differ, they do so in a serial number, and the chosen beginning says enough.
    return {
        chosen: min(each)
        for chosen, each in titles.items()
        if len(set(map(fold, each))) == 1 and fold(min(each)) != fold(chosen)
    }


def _spelt_out(term: str, whole_names: dict[str, str]) -> str:
    pattern = "|".join(map(re.escape, sorted(whole_names, key=len, reverse=True)))
    operand = rf"(?<![^(*]) *({pattern})(?= *(?:[),*^]|$))"
    return re.sub(operand, lambda match: whole_names[match[1]], term) if whole_names else term


def write_table(fit: Fit) -> Fit:
    """Save the coefficients, errors and intervals with all their digits, in the run's folder."""
    try:
        with replacing(fit.folder / FIT, private=has_private_files(fit.folder)) as file:
            file.write(csv_text([Coefficient._fields, *fit.table]).encode(errors="replace"))
    except OSError as error:
        raise RunError(f"Cannot write {fit.folder / FIT}: {error.strerror}.") from error
    return fit


def find_odd_sites(
    said: Sites, names: Sequence[str], centre: Sequence[float] | None = None
) -> OddSites | None:
    """The sites that `pooled` finds to disagree, if any. `names` lists all sites by id."""
    if not (best := reports.best_informed(said)) or not (dissent := said[best].dissent):
        return None
    values, errors = dissent.coefficients_without.copy(), dissent.errors_without.copy()
    if centre:
        values[0], errors[0] = values[0] - values[1:] @ centre, math.nan
    return OddSites([names[int(sensor) - 1] for sensor in dissent.odd_sites], values, errors)


def _r_squared(said: Sites, residual: float, intercept: bool) -> float:
    """R², or NaN unless every site has reported y's spread for just the rows in the fit."""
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
    """The shortest names that tell the sites apart: their groups, their files, or both."""
    source = cast(Files, scenario.source)
    names = [f"sensor {i}" for i in scenario.ids]
    if any(split_host(path)[0] for path in source.files or ()):
        names = [path if split_host(path)[0] else Path(path).name for path in source.files or ()]
    elif paths := source.files:
        shared = os.path.commonpath([Path(path).parent for path in paths])
        names = [os.path.relpath(path, shared) for path in paths]
    groups = [group or "(none)" for group in source.groups or ()]
    if len(set(groups)) == len(names):
        return groups
    return [": ".join(pair) for pair in zip(names, groups, strict=True)] if groups else names


def _sites(scenario: Scenario, source: Files, counts: list[Counts]) -> list[Site]:
    labels, sites = source.sites or [f"sensor {i}" for i in scenario.ids], []
    groups: Sequence[str | None] = source.groups or [*repeat(None, len(labels))]
    rmse = [each.rmse if each.rows_used and each.rmse is not None else math.nan for each in counts]
    typical = median([each for each in rmse if not math.isnan(each)] or [math.nan])
    for label, group, name, each, error in zip(
        labels, groups, site_names(scenario), counts, rmse, strict=True
    ):
        stands_out = each.rows_used >= _ODD_SITE_ROWS and error > max(_ODD_SITE * typical, 1e-9)
        counted = each.rows_used, each.rows_skipped
        sites.append(Site(label, *counted, error, stands_out, name, group))
    return sites
