"""A linear regression over data files that stay with their own sensor processes."""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.metrics.caveats import row_caveats
from dremnet.coordinator.metrics.sites import best_informed
from dremnet.coordinator.record.schema import Diagnostics, Summary
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.pooled import most_sites
from dremnet.node.sources.pipe import is_live
from dremnet.regression.doubts import (
    common_units,
    data_caveats,
    disagreement_caveats,
    excitation_caveats,
    noise_caveats,
    require_well_conditioned,
)
from dremnet.regression.fit import Fit as Fit
from dremnet.regression.fit import Site, all_say, r_squared, robust_errors
from dremnet.regression.odd_sites import find_odd_sites
from dremnet.regression.sources import first_day, split_by_group

_ROWS_PER_ROUND = 5000  # fewer rounds are quicker,
_FLOATS_PER_ROUND = 200_000  # but a sensor holds the rows of many at once
_MIXED = 1e-15  # what is left of any difference between sensors when they stop combining
_SAME_ERRORS = 0.01  # standard errors further apart show that the information has not mixed
_ODD_SITE = 1.5  # times the median RMSE
_ODD_SITE_ROWS = 30  # fewer make an RMSE too noisy to judge


def fit_scenario(
    paths: Sequence[str | Path],
    source: Mapping[str, Any],
    changes: Mapping[str, Any],
    warn: Callable[[str], None] = lambda _: None,
) -> Scenario:
    """`pooled` on a ring, unless `changes` or the number of files call for another estimator."""
    files = [Path(path).resolve() for path in paths]
    if not files:
        raise InputError("There are no data files. If a pattern names them, it matches none.")
    if twice := next((path for path in files if files.count(path) > 1), None):
        raise InputError(f"{twice} is named twice, so its rows would count double.")

    source = {"kind": "files", "files": list(paths), **source}

    def load(
        kind: str, tuning: Mapping[str, Any], say: Callable[[str], None] = lambda _: None
    ) -> Scenario:
        table = {
            "name": "fit",
            "estimator": {"kind": kind},
            "source": source,
            "topology": {"kind": "ring"},
            # Doing without a slow sensor would cost its rows, and a dead one is noticed at once.
            "network": {"lookahead": 16, "deadline": 120.0},
        }
        return load_scenario(table, {**tuning, **changes}, say)

    if source.get("by") is not None and source.get("groups") is None:
        # The other keys are checked before they are used to read, as if for one sensor a file.
        table = {
            "source": source | {"by": None},
            "topology": {"kind": "isolated"},
            "estimator": {"kind": "least-squares"},
        }
        own = {key: value for key, value in changes.items() if key.startswith("source.")}
        source |= split_by_group(
            load_scenario(table, own).resolved["source"] | {"by": source["by"]}
        )
    estimated = changes.get("estimator.weighting") == "estimated"
    scenario = load("pooled" if estimated else "least-squares", {})
    resolved = scenario.resolved["source"]
    if resolved.get("errors") == "robust" and (
        pipe := next(filter(is_live, resolved["files"]), None)
    ):
        raise InputError(f"Robust errors need a second reading, but {pipe} is a live stream.")
    if "time_origin" not in resolved and (day := first_day(resolved)):
        source |= {"time_origin": day, "time_unit": resolved.get("time_unit", "day")}
    if scenario.sensors <= most_sites(scenario.dimension) and scenario.estimator.bits == 64:
        pooled = load("pooled", {})
        if len([*pooled.estimator.ignored()]) <= len([*scenario.estimator.ignored()]):
            scenario = pooled
    tuning = {}
    if ESTIMATORS[scenario.estimator.kind].max_rows_per_round() > 1:
        rows = min(_ROWS_PER_ROUND, _FLOATS_PER_ROUND // scenario.dimension)
        tuning = {"source.rows_per_round": rows, "settle": _rounds_to_settle(scenario)}
    return load(scenario.estimator.kind, tuning, warn)


def read_fit(scenario: Scenario, summary: Summary, folder: Path) -> Fit:
    """The regression that a completed run found. Raises if its numbers cannot be trusted."""
    by_sensor, names, d = summary.get("sites", {}), scenario.parameter_names, scenario.dimension
    present = {sensor: site for sensor, site in by_sensor.items() if "absent" not in site}
    if len(by_sensor) < scenario.sensors or not present:
        raise RunError(f"A sensor was lost, so the fit lacks rows. The record is in {folder}.")
    source = scenario.resolved["source"]
    sites = _sites(_site_names(scenario), list(by_sensor.values()))
    units = common_units(summary, sites)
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
    caveats += data_caveats(summary, sites)
    caveats += summary["caveats"] if "caveats" in summary else row_caveats(scenario, summary)
    estimates = np.array([summary["estimates"][sensor] for sensor in present])
    caveats += disagreement_caveats(estimates)
    if best := best_informed(by_sensor):
        present, estimates = {best: present[best]}, np.array([summary["estimates"][best]])
    diagnostics, errors = list(present.values()), np.full(d, np.nan)
    if not all("unit_errors" in site for site in diagnostics):
        caveats += excitation_caveats(scenario, diagnostics, estimates)
    else:
        require_well_conditioned(min(diagnostics, key=lambda site: site["condition"][0]), names)
        unit_errors = np.array([site["unit_errors"] for site in diagnostics])
        if not np.allclose(unit_errors, unit_errors[0], rtol=_SAME_ERRORS, atol=0):
            caveats.append("There are no standard errors, as the sensors differ on them.")
        elif rows > d and scenario.estimator.forgetting == 1:
            # With least squares, each sensor holds the mean of the n sites' information.
            shares = 1 if best else len(sites)
            errors = unit_errors.mean(axis=0) * residual / math.sqrt((rows - d) * shares)
    measured = [site for site in by_sensor.values() if site["rows_used"][0]]
    is_weighted = scenario.estimator.weighting != "equal"
    if np.isnan(errors).all() or source.get("errors") != "robust":
        caveats += [] if np.isnan(errors).all() or is_weighted else noise_caveats(sites)
    elif is_weighted:
        errors = np.full(d, np.nan)
        caveats.append("There are no standard errors, as robust ones are for equal weighting.")
    elif all_say("score_factor", measured):
        errors = robust_errors(measured, d)
    else:
        errors = np.full(d, np.nan)
        caveats.append(
            "There are no standard errors, as robust ones need each site to read all its rows "
            "again, and one is down, cut off or on a live feed."
        )
    explained = r_squared(measured, residual, source["intercept"])
    coefficients, rmse = estimates.mean(axis=0), residual / math.sqrt(rows)
    odd = find_odd_sites(by_sensor, _site_names(scenario))
    return Fit(
        names, coefficients, errors, rmse, sites, caveats, folder, explained, units, source, odd
    )


def _site_names(scenario: Scenario) -> list[str]:
    source = scenario.resolved["source"]
    names = source.get("files") or [f"sensor {i}" for i in scenario.ids]
    if "groups" not in source:
        return names
    pairs = zip(names, source["groups"], strict=True)
    return [f"{name}: {group or '(none)'}" for name, group in pairs]


def _rounds_to_settle(scenario: Scenario) -> int | None:
    """For a fixed graph. Estimates can agree before the information behind them has mixed."""
    topology, n = scenario.make_topology(), scenario.sensors
    if topology.period != 1 or scenario.faults or scenario.estimator.message == "row":
        return None
    longest_path = n // 2 if scenario.topology.kind == "ring" else n - 1
    if (rounds := scenario.round_step().algorithm.rounds_to_spread(longest_path)) is not None:
        return rounds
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
