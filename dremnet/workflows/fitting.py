"""A linear regression over data files that stay with their own sensor processes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError, RunError
from dremnet.topologies.graph import SUM_TOLERANCE

MAX_CONDITION = 1e8  # beyond this, rounding reaches the sixth digit
_ROWS_PER_ROUND = 1000
_MIXED = 1e-15  # what is left of any difference between sensors when they stop combining
_AGREED = 1e-6  # of a coefficient
_SAME_ERRORS = 0.01  # standard errors further apart show that the information has not mixed
_ODD_SITE = 1.5  # times the median RMSE
_ODD_SITE_ROWS = 30  # fewer make an RMSE too noisy to judge
Diagnostics = dict[str, list[float]]  # what a sensor says at the end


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
    """Least squares on a ring, unless `changes` say otherwise."""
    files = [Path(path).resolve() for path in paths]
    if not files:
        raise InputError("There are no data files. If a pattern names them, it matches none.")
    if twice := next((path for path in files if files.count(path) > 1), None):
        raise InputError(f"{twice} is named twice, so its rows would count double.")
    table = {
        "name": "fit",
        "estimator": {"kind": "least-squares"},
        "source": {"kind": "files", "files": list(paths), **source},
        "topology": {"kind": "ring"},
        # Doing without a slow sensor would cost its rows, and a dead one is noticed at once.
        "network": {"lookahead": 16, "deadline": 120.0},
    }
    scenario = load_scenario(table, changes)
    if scenario.estimator.kind != "least-squares":
        return scenario
    tuning = {"source.rows_per_round": _ROWS_PER_ROUND, "settle": _rounds_to_mix(scenario)}
    return load_scenario(table, tuning | dict(changes))


def read_fit(scenario: Scenario, summary: dict[str, Any], folder: Path) -> Fit:
    """The regression that a completed run found. Raises if its numbers cannot be trusted."""
    diagnostics = list(summary.get("sites", {}).values())
    names, d = scenario.parameter_names, scenario.dimension
    files = scenario.resolved["source"].get("files")
    # Sites that run their own sensors come and go; with all files listed, that is an accident.
    if len(diagnostics) < scenario.sensors or (
        files and summary["outages"] and not scenario.faults
    ):
        raise RunError(
            f"A sensor or a link was lost, so the fit lacks rows. The record is in {folder}."
        )
    sites = _sites(files or [f"sensor {i}" for i in scenario.ids], diagnostics)
    rows = sum(site.rows_used for site in sites)
    if rows < d:
        skipped = sum(site.rows_skipped for site in sites)
        raise InputError(
            f"{rows} complete rows ({skipped} skipped) cannot determine {d} coefficients."
        )
    residual = math.hypot(*(math.sqrt(s.rows_used) * s.rmse for s in sites if s.rows_used))
    estimates, errors = np.array(list(summary["estimates"].values())), np.full(d, np.nan)
    caveats = [f"{site.file} has no complete row." for site in sites if not site.rows_used]
    caveats += _network_caveats(scenario, summary, estimates)
    if scenario.estimator.kind != "least-squares":
        caveats += _excitation_caveats(scenario, diagnostics, estimates)
    else:
        _require_well_conditioned(min(diagnostics, key=lambda site: site["condition"]), names)
        unit_errors = np.array([site["unit_errors"] for site in diagnostics])
        mixed = np.allclose(unit_errors, unit_errors[0], rtol=_SAME_ERRORS, atol=0)
        if not mixed:
            caveats.append("There are no standard errors, as the sensors differ on them.")
        elif rows > d and scenario.estimator.forgetting == 1:
            # Each sensor holds the mean of the n sites' information, not their sum.
            errors = unit_errors.mean(axis=0) * residual / math.sqrt((rows - d) * len(sites))
    rmse = residual / math.sqrt(rows)
    return Fit(names, estimates.mean(axis=0), errors, rmse, sites, caveats, folder)


def _network_caveats(scenario: Scenario, summary: dict[str, Any], estimates: Floats) -> list[str]:
    caveats = []
    if summary["messages"]["dropped"]:
        caveats.append("Messages were lost, so some rows weigh more than others in this answer.")
    if any("node" in outage for outage in summary["outages"]):
        caveats.append("A sensor was down, so this answer lacks some rows that count as used.")
    if np.abs(scenario.make_topology().graph(1).column_sums() - 1).max() > SUM_TOLERANCE:
        caveats.append("The weights are not doubly stochastic, so some sites count for more.")
    spread, size = np.ptp(estimates, axis=0), np.abs(estimates).max(axis=0)
    # A coefficient that is 0 but for rounding has no size to compare with.
    apart = (spread > _AGREED * size) & (spread > 1e-12 * size.max())
    if apart.any():
        gap = (spread[apart] / size[apart]).max()
        caveats.append(f"The sensors still differ by up to {gap:.2g} of a coefficient.")
    return caveats


def _excitation_caveats(
    scenario: Scenario, diagnostics: list[Diagnostics], estimates: Floats
) -> list[str]:
    """Estimators other than least squares share no information, so each site is judged alone."""
    kind = scenario.estimator.kind
    collinear = all(site["own_condition"][0] > MAX_CONDITION for site in diagnostics)
    if collinear and kind in ("drem", "local-pe"):
        raise InputError(
            f"The regressors are collinear at every site, so {kind} learns nothing. Leave one out, "
            "or use least squares, which needs full rank only of all sites together."
        )
    if np.array_equal(estimates, scenario.initial_estimates()):
        return ["No estimate moved from its initial value."]
    doubt = "The regressors are collinear at every site, so the coefficients may be arbitrary."
    return [doubt] if collinear else []


def _rounds_to_mix(scenario: Scenario) -> int | None:
    """For a fixed graph. Estimates can agree before the information behind them has mixed."""
    topology, n = scenario.make_topology(), scenario.sensors
    if topology.period != 1 or scenario.faults:
        return None
    graph, deviation = topology.graph(1), np.full((n, n), -1 / n)
    deviation[graph.receivers, graph.senders] += graph.weights
    shrinkage = max(float(np.linalg.norm(deviation, 2)), _MIXED)
    return math.ceil(math.log(_MIXED) / math.log(shrinkage)) + 1 if shrinkage < 1 - 1e-9 else None


def _sites(files: list[str], diagnostics: list[Diagnostics]) -> list[Site]:
    used = [int(site["rows_used"][0]) for site in diagnostics]
    rmse = [
        site["rmse"][0] if rows else math.nan for site, rows in zip(diagnostics, used, strict=True)
    ]
    typical = float(np.nanmedian(rmse)) if any(used) else math.nan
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
