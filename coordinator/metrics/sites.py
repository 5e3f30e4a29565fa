"""What is known of each site's rows when a run on data ends: `sites` in summary.json."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Diagnostics, Outage, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.output import printable
from dremnet.node.estimators import Algorithm
from dremnet.node.protocol.messages import Farewell, Report

_MOST_NOTES = 200
_BY_ROW = ("share_factor", "share_gradient", "share_leverages")


def missed_outages(
    outages: list[Outage], sensor: int, last_round: int, algorithm: Algorithm[Any, Any]
) -> list[Outage]:
    """A sensor's outages whose rows are not in the answer."""
    return [
        outage
        for outage in outages
        if outage.get("node") == sensor
        and not outage.get("rows_recovered")
        and algorithm.misses_rows(is_back=outage["last_round"] < last_round)
    ]


def best_informed(sites: Mapping[str, Diagnostics]) -> str | None:
    """The sensor that holds the most rows, where each says which it holds."""
    holders = [sensor for sensor, site in sites.items() if "rows_held" in site]
    return max(holders, key=lambda sensor: sum(sites[sensor]["rows_held"]), default=None)


def final_reports(
    scenario: Scenario,
    ledger: Ledger,
    farewells: Mapping[int, Farewell],
    last_reports: Mapping[int, Report],
) -> Summary:
    """The keys of summary.json that come from the sensors' farewells."""
    numbers = {sensor: Diagnostics(said.diagnostics) for sensor, said in farewells.items()}
    words = Summary(sites=account_for_sites(scenario, ledger, numbers, last_reports))
    for sensor, (_, *notes) in sorted(farewells.items()):
        if any(notes):
            caveats, units = ([printable(text) for text in each[:_MOST_NOTES]] for each in notes)
            words.setdefault("site_notes", {})[str(sensor)] = {"caveats": caveats, "units": units}
    return words


def account_for_sites(
    scenario: Scenario,
    ledger: Ledger,
    farewells: Mapping[int, Diagnostics],
    last_reports: Mapping[int, Report],
) -> dict[str, Diagnostics]:
    """What each site reported at the end. For one that was absent, its last report stands in."""
    if scenario.source.kind != "files":
        return {str(sensor): farewells[sensor] for sensor in sorted(farewells)}
    sites: dict[str, Diagnostics] = {}
    for sensor in range(1, scenario.sensors + 1):
        site = farewells.get(sensor) or _absent(last_reports.get(sensor), ledger, sensor)
        sites[str(sensor)] = {"rows_taken": site["rows_used"], **site}
        if k := ledger.state_lost.get(str(sensor)):
            sites[str(sensor)]["state_lost"] = [k]
    if best := best_informed(sites):
        # The answer is that sensor's, so what it holds is what counts.
        held = zip(sites[best]["rows_held"], sites[best]["residuals_held"], strict=True)
        for site, (rows, residual) in zip(sites.values(), held, strict=True):
            site["rows_used"] = [rows]
            if scenario.estimator.forgetting == 1:
                site["rmse"] = [residual / math.sqrt(max(rows, 1))]
    else:
        even_out(sites.values(), getattr(scenario.topology, "weights", None) == "push")
    return sites


def _absent(report: Report | None, ledger: Ledger, sensor: int) -> Diagnostics:
    has_ended = bool(report and 0 < report.data_ended <= ledger.last_round_of(sensor) + 1)
    return {
        "rows_used": [float(report.rows_used if report else 0)],
        "rows_skipped": [float(report.rows_skipped if report else 0)],
        "absent": [1.0],
        "data_ended": [float(has_ended)],
    }


def even_out(sites: Collection[Diagnostics], is_pushed: bool) -> None:
    """Restate what the sites say as if each held 1/n, as it does with other weights."""
    if is_pushed and all(key in site for site in sites for key in _BY_ROW):
        _even_out_rows(sites)
    elif is_pushed and all("unit_errors" in site for site in sites):
        _even_out_factors(sites)
    for site in sites:
        for key in _BY_ROW:
            site.pop(key, None)


def _even_out_rows(sites: Collection[Diagnostics]) -> None:
    """Rows that travel one at a time meet different losses, so each has a share of its own."""
    packed, gradients, leverages = (np.array([site[key] for site in sites]) for key in _BY_ROW)
    n, d = gradients.shape
    factors = np.zeros((n, d, d))
    factors[:, *np.triu_indices(d)] = packed
    whole = np.linalg.qr(factors.reshape(-1, d), mode="r")
    inverse = np.linalg.inv(whole)
    shares = np.square(np.diagonal(factors, axis1=1, axis2=2) / np.diagonal(whole))
    for site, gradient, leverage in zip(sites, gradients, shares * leverages, strict=True):
        site["unit_errors"] = (np.sqrt(n) * np.linalg.norm(inverse, axis=1)).tolist()
        site["correction"] = (inverse @ (gradient @ inverse)).tolist()
        site["leverage"] = [float(leverage.sum())]


def _even_out_factors(sites: Collection[Diagnostics]) -> None:
    """Their information adds up to the whole, so each one's share shows in its standard errors."""
    errors = np.array([site["unit_errors"] for site in sites])
    information = np.square(errors.min(axis=0) / errors)
    shares = (information / information.sum(axis=0)).mean(axis=1)
    for site, excess in zip(sites, (shares * len(sites)).tolist(), strict=True):
        for key, power in (("unit_errors", 0.5), ("correction", 1), ("leverage", 1)):
            if key in site:
                site[key] = [value * excess**power for value in site[key]]
