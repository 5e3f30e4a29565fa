"""Reads the regression that a run found from its summary, with the warnings that go with it."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, repeat
from pathlib import Path
from statistics import median
from typing import cast

import numpy as np

from dremnet.coordinator.metrics import sites as reports
from dremnet.coordinator.metrics.caveats import row_caveats
from dremnet.coordinator.metrics.site_notes import Columns, unit_sentences
from dremnet.coordinator.metrics.sites import Sites
from dremnet.coordinator.record.folder import FIT
from dremnet.coordinator.record.ownership import has_private_files
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.paths import split_host
from dremnet.node.common.arrays import Floats
from dremnet.node.common.csv_text import csv_text
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import replacing
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import is_built_in
from dremnet.node.data.tables.columns import as_number, fold
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.results import Counts, SiteResults
from dremnet.node.protocol.messages import ColumnRead
from dremnet.regression import refusals
from dremnet.regression.fit import Coefficient, OddSites, Site
from dremnet.regression.fit import Fit as Fit
from dremnet.regression.standard_errors import MAX_CONDITION, Design, standard_errors

_MAX_SPREAD = 1e-6  # between sensors that agree, relative to a coefficient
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
    source, said = cast(Files, scenario.source), reports.read_sites(summary)
    present = [sensor for sensor, site in said.items() if not site.counts.absent]
    if len(said) < scenario.sensors or not present:
        raise RunError(f"A sensor was lost, so the fit lacks rows. The record is in {folder}.")
    labels, columns = source.labels(scenario.sensors), reports.alike_columns(scenario, summary)
    rows, residual = reports.total_rows(said), reports.total_residual(said)
    skipped = sum(site.counts.rows_skipped for site in said.values())
    refusals.require_rows(rows, scenario.dimension, skipped)
    design = Design(said, np.array(source.own_terms), source.centre)
    estimates = np.array([summary["estimates"][str(sensor)] for sensor in present])
    caveats = [*_of_rows(scenario, summary, design, labels), *_of_disagreement(estimates)]
    r_squared = _r_squared(said, residual, source.intercept)
    if precision := reports.precision_of(said):
        refusals.require_solvable(design, precision, source)
    else:
        caveats += _of_convergence(scenario, [said[each] for each in present], estimates, r_squared)
    best = reports.best_informed(said)
    theta = np.array(summary["estimates"][str(best)]) if best else estimates.mean(axis=0)
    values, errors = design.coefficients(theta), standard_errors(scenario, design)
    own, first, whole_names = design.own, next(iter(columns.values()), []), _whole_names(columns)
    names = np.array([_spelt_out(name, whole_names) for name in source.names], object)
    units = unit_sentences(first)
    if (y := _spelt_out(str(source.y), whole_names)) != str(source.y):
        units.insert(0, f"The model is for {y!r}.")
    sites = _sites(scenario, labels, [site.counts for site in said.values()])
    for site, own_values, own_errors in zip(sites, values, errors.values, strict=True):
        site.coefficients = dict(zip(names[own], own_values[own].tolist(), strict=True))
        site.standard_errors = dict(zip(names[own], own_errors[own].tolist(), strict=True))
    return Fit(
        names=list(names[~own]),
        coefficients=values[0, ~own],
        standard_errors=errors.values[0, ~own],
        rmse=residual / math.sqrt(rows),
        sites=sites,
        caveats=[*caveats, *errors.caveats],
        folder=folder,
        r_squared=r_squared,
        units=units,
        source=scenario.resolved["source"],
        odd=find_odd_sites(said, labels, source.centre),
        degrees_of_freedom=errors.freedom,
        columns=first,
        errors=errors.kind,
    )


def _of_rows(
    scenario: Scenario, summary: Summary, design: Design, labels: list[str]
) -> Iterator[str]:
    """Caveats about the sites' rows. A warning that several sites share is given once."""
    for label, (counts, *_) in zip(labels, design.said.values(), strict=True):
        if not (counts.absent or counts.rows_used or counts.rows_taken):
            yield f"{label} has no complete row."
    who: dict[str, list[str]] = {}
    for key, notes in summary.get("site_notes", {}).items():
        for caveat in notes["caveats"] if int(key) not in scenario.source.excluded else ():
            who.setdefault(caveat, []).append(labels[int(key) - 1])
    yield from (f"{list_some(files, ', ')}: {caveat}" for caveat, files in who.items())
    yield from summary["caveats"] if "caveats" in summary else row_caveats(scenario, summary)
    for sensor in design.sums:
        if not design.is_determined[sensor - 1]:
            yield f"The rows of {labels[sensor - 1]} do not determine its own terms."


def _of_disagreement(estimates: Floats) -> Iterator[str]:
    spread, size = np.ptp(estimates, axis=0), np.abs(estimates).max(axis=0)
    # A coefficient that is 0 but for rounding has no size to compare with.
    apart = (spread > _MAX_SPREAD * size) & (spread > 1e-12 * size.max())
    if apart.any():
        gap = (spread[apart] / size[apart]).max()
        yield f"The sensors still differ by up to {gap:.2g} of a coefficient."


def _of_convergence(
    scenario: Scenario, present: list[SiteResults], estimates: Floats, r_squared: float
) -> Iterator[str]:
    """Caveats for an estimator that reports no pooled precision, so each site is judged alone."""
    kind, mixes = scenario.estimator.kind, scenario.estimator.settings.mixes
    collinear = all(site.spread and site.spread.own_condition > MAX_CONDITION for site in present)
    if collinear and mixes and is_built_in(ESTIMATORS[kind]):
        raise InputError(
            f"The regressors are collinear at every site, so {kind} learns nothing. Leave one out, "
            "or use least squares, which needs full rank only of all sites together."
        )
    if np.array_equal(estimates, scenario.initial_estimates()[: len(estimates)]):
        yield "No estimate moved from its initial value."
    elif collinear:
        yield f"No site alone determines the coefficients, so {kind} may not have reached them yet."
    if r_squared < 0:
        yield (
            f"The estimate of {kind} has not converged: it fits worse than a constant. Without an "
            "[estimator] table, the scenario gives the exact fit."
        )


def _whole_names(columns: Columns) -> dict[str, str]:
    """The full name of each column that was chosen by a prefix, if all sites agree on that name."""
    titles: dict[str, set[str]] = {}
    for chosen, title, *_ in chain[ColumnRead](*columns.values()):
        if title and as_number(chosen) is None:
            titles.setdefault(chosen, set()).add(title)
    # If the sites' names differ, as by a serial number, the prefix is kept as the name.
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
        if counts.rows_used:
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


def _sites(scenario: Scenario, labels: list[str], counts: list[Counts]) -> list[Site]:
    groups = cast(Files, scenario.source).groups or repeat(None)
    rmse = [each.rmse if each.rows_used and each.rmse is not None else math.nan for each in counts]
    typical = median([each for each in rmse if not math.isnan(each)] or [math.nan])
    sites = []
    for label, (used, skipped, *_), error, name, group in zip(
        labels, counts, rmse, site_names(scenario), groups, strict=False
    ):
        stands_out = used >= _ODD_SITE_ROWS and error > max(_ODD_SITE * typical, 1e-9)
        sites.append(Site(label, used, skipped, error, stands_out, name, group))
    return sites
