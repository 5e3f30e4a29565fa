"""A linear regression over data files that stay with their own sensor processes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.record.caveats import row_caveats
from dremnet.coordinator.record.schema import Diagnostics, Summary
from dremnet.coordinator.record.sites import best_informed
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.drem.settings import MixingSettings
from dremnet.node.estimators.pooled import most_sites

MAX_CONDITION = 1e8  # beyond this, rounding reaches the sixth digit
_ROWS_PER_ROUND = 1000
_MIXED = 1e-15  # what is left of any difference between sensors when they stop combining
_AGREED = 1e-6  # of a coefficient
_SAME_ERRORS = 0.01  # standard errors further apart show that the information has not mixed
_ODD_SITE = 1.5  # times the median RMSE
_ODD_SITE_ROWS = 30  # fewer make an RMSE too noisy to judge


class Site(NamedTuple):
    file: str  # or "sensor I", if only its operator knows the file
    rows_used: int
    rows_skipped: int
    rmse: float  # NaN if no row was used
    stands_out: bool


@dataclass(frozen=True, eq=False)
class Fit:
    """A regression over all sites. The arrays are in the order of `names`."""

    names: list[str]
    coefficients: Floats
    standard_errors: Floats  # NaN where there are none
    rmse: float
    sites: list[Site]
    caveats: list[str]
    folder: Path


def fit_scenario(
    paths: Sequence[str | Path], source: Mapping[str, Any], changes: Mapping[str, Any]
) -> Scenario:
    """`pooled` on a ring, unless `changes` or the number of files call for another estimator."""
    files = [Path(path).resolve() for path in paths]
    if not files:
        raise InputError("There are no data files. If a pattern names them, it matches none.")
    if twice := next((path for path in files if files.count(path) > 1), None):
        raise InputError(f"{twice} is named twice, so its rows would count double.")

    def load(kind: str, tuning: Mapping[str, Any]) -> Scenario:
        table = {
            "name": "fit",
            "estimator": {"kind": kind},
            "source": {"kind": "files", "files": list(paths), **source},
            "topology": {"kind": "ring"},
            # Doing without a slow sensor would cost its rows, and a dead one is noticed at once.
            "network": {"lookahead": 16, "deadline": 120.0},
        }
        return load_scenario(table, {**tuning, **changes})

    scenario = load("least-squares", {})
    if scenario.sensors <= most_sites(scenario.dimension):
        pooled = load("pooled", {})
        if len([*pooled.estimator.ignored()]) <= len([*scenario.estimator.ignored()]):
            scenario = pooled
    if not ESTIMATORS[scenario.estimator.kind].takes_several_rows:
        return scenario
    tuning = {"source.rows_per_round": _ROWS_PER_ROUND, "settle": _rounds_to_settle(scenario)}
    return load(scenario.estimator.kind, tuning)


def read_fit(scenario: Scenario, summary: Summary, folder: Path) -> Fit:
    """The regression that a completed run found. Raises if its numbers cannot be trusted."""
    by_sensor, names, d = summary.get("sites", {}), scenario.parameter_names, scenario.dimension
    present = {sensor: site for sensor, site in by_sensor.items() if "absent" not in site}
    if len(by_sensor) < scenario.sensors or not present:
        raise RunError(f"A sensor was lost, so the fit lacks rows. The record is in {folder}.")
    files = scenario.resolved["source"].get("files")
    sites = _sites(files or [f"sensor {i}" for i in scenario.ids], list(by_sensor.values()))
    rows = sum(site.rows_used for site in sites)
    if rows < d:
        skipped = sum(site.rows_skipped for site in sites)
        raise InputError(
            f"{rows} complete rows ({skipped} skipped) cannot determine {d} coefficients."
        )
    residual = math.hypot(*(math.sqrt(s.rows_used) * s.rmse for s in sites if s.rows_used))
    caveats = [
        f"{site.file} has no complete row."
        for site, said in zip(sites, map(present.get, by_sensor), strict=True)
        if said and not site.rows_used and not said.get("rows_taken", [0])[0]
    ]
    caveats += summary["caveats"] if "caveats" in summary else row_caveats(scenario, summary)
    estimates = np.array([summary["estimates"][sensor] for sensor in present])
    caveats += _disagreement_caveats(estimates)
    if best := best_informed(by_sensor):
        present, estimates = {best: present[best]}, np.array([summary["estimates"][best]])
    diagnostics, errors = list(present.values()), np.full(d, np.nan)
    if not all("unit_errors" in site for site in diagnostics):
        caveats += _excitation_caveats(scenario, diagnostics, estimates)
    else:
        _require_well_conditioned(min(diagnostics, key=lambda site: site["condition"][0]), names)
        unit_errors = np.array([site["unit_errors"] for site in diagnostics])
        if not np.allclose(unit_errors, unit_errors[0], rtol=_SAME_ERRORS, atol=0):
            caveats.append("There are no standard errors, as the sensors differ on them.")
        elif rows > d and scenario.estimator.forgetting == 1:
            # With least squares, each sensor holds the mean of the n sites' information.
            shares = 1 if best else len(sites)
            errors = unit_errors.mean(axis=0) * residual / math.sqrt((rows - d) * shares)
    rmse = residual / math.sqrt(rows)
    return Fit(names, estimates.mean(axis=0), errors, rmse, sites, caveats, folder)


def _disagreement_caveats(estimates: Floats) -> list[str]:
    spread, size = np.ptp(estimates, axis=0), np.abs(estimates).max(axis=0)
    # A coefficient that is 0 but for rounding has no size to compare with.
    apart = (spread > _AGREED * size) & (spread > 1e-12 * size.max())
    if not apart.any():
        return []
    gap = (spread[apart] / size[apart]).max()
    return [f"The sensors still differ by up to {gap:.2g} of a coefficient."]


def _excitation_caveats(
    scenario: Scenario, diagnostics: list[Diagnostics], estimates: Floats
) -> list[str]:
    """Estimators other than least squares share no information, so each site is judged alone."""
    kind = scenario.estimator.kind
    collinear = all(site["own_condition"][0] > MAX_CONDITION for site in diagnostics)
    if (
        collinear
        and isinstance(scenario.estimator.settings, MixingSettings)
        and is_built_in(ESTIMATORS[kind])
    ):
        raise InputError(
            f"The regressors are collinear at every site, so {kind} learns nothing. Leave one out, "
            "or use least squares, which needs full rank only of all sites together."
        )
    if np.array_equal(estimates, scenario.initial_estimates()[: len(estimates)]):
        return ["No estimate moved from its initial value."]
    doubt = "The regressors are collinear at every site, so the coefficients may be arbitrary."
    return [doubt] if collinear else []


def _rounds_to_settle(scenario: Scenario) -> int | None:
    """For a fixed graph. Estimates can agree before the information behind them has mixed."""
    topology, n = scenario.make_topology(), scenario.sensors
    if topology.period != 1 or scenario.faults:
        return None
    if ESTIMATORS[scenario.estimator.kind].keeps_every_row:
        return n // 2 if scenario.topology.kind == "ring" else n - 1  # the longest way
    graph, deviation = topology.graph(1), np.full((n, n), -1 / n)
    deviation[graph.receivers, graph.senders] += graph.weights
    shrinkage = max(float(np.linalg.norm(deviation, 2)), _MIXED)
    return math.ceil(math.log(_MIXED) / math.log(shrinkage)) + 1 if shrinkage < 1 - 1e-9 else None


def _sites(files: list[str], diagnostics: list[Diagnostics]) -> list[Site]:
    used = [int(site["rows_used"][0]) for site in diagnostics]
    rmse = [
        site["rmse"][0] if rows and "rmse" in site else math.nan
        for site, rows in zip(diagnostics, used, strict=True)
    ]
    typical = float(np.nanmedian(rmse)) if not np.isnan(rmse).all() else math.nan
    return [
        Site(
            file,
            rows,
            int(site["rows_skipped"][0]),
            error,
            stands_out=rows >= _ODD_SITE_ROWS and error > max(_ODD_SITE * typical, 1e-9),
        )
        for file, site, rows, error in zip(files, diagnostics, used, rmse, strict=True)
    ]


def _require_well_conditioned(diagnostics: Diagnostics, names: list[str]) -> None:
    (condition,) = diagnostics["condition"]
    if condition <= MAX_CONDITION:
        return
    direction = np.abs(diagnostics["weakest_direction"])
    involved = [name for name, part in zip(names, direction, strict=True) if part > 1e-4]
    if len(involved) == 1:
        raise InputError(f"'{involved[0]}' is 0 in every complete row. Leave it out.")
    how = "collinear" if condition > 1e13 else f"ill-conditioned (condition {condition:.1g})"
    raise InputError(
        f"The regressors are {how}: each of {', '.join(involved)} is all but a combination of the "
        "others, so their coefficients cannot be told apart. Leave one out, or centre the columns."
    )
