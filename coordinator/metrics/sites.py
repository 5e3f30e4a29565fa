"""What is known of each site when a run on data ends, which is `sites` in summary.json."""

import math
from collections.abc import Mapping

import numpy as np

from dremnet.coordinator.metrics.site_notes import Columns, notes_of, read_columns, require_alike
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Outage, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.data.counting.tally import STRETCHES
from dremnet.node.estimators.results import (
    Audit,
    Counts,
    Precision,
    Scores,
    SiteResults,
    read_results,
)
from dremnet.node.protocol.messages import Farewell, Report

Sites = dict[int, SiteResults]  # by sensor


def read_sites(summary: Summary) -> Sites:
    d = len(summary["estimates"]["1"])
    return {int(sensor): read_results(site, d) for sensor, site in summary.get("sites", {}).items()}


def alike_columns(scenario: Scenario, summary: Summary) -> Columns:
    """The columns of each site that has rows in the answer. Raises an error if they differ."""
    labels = scenario.source.labels(scenario.sensors)
    columns = {
        labels[sensor - 1]: own
        for sensor, site in read_sites(summary).items()
        if site.counts.rows_used and (own := read_columns(summary, sensor))
    }
    require_alike(columns, scenario.source.request.accept)
    return columns


def missed_outages(
    scenario: Scenario, outages: list[Outage], sensor: int, last_round: int
) -> list[Outage]:
    """A sensor's outages whose rows are not in the answer."""
    makes_up = scenario.estimator.settings.late_rows == "summed"
    return [
        outage
        for outage in outages
        if outage.get("node") == sensor
        and not outage.get("rows_recovered")
        and not (makes_up and outage["last_round"] < last_round)
    ]


def best_informed(sites: Sites) -> int | None:
    """Of the sensors that report what they hold, the one with the most rows that still count."""
    held = {
        sensor: (site.holdings.epochs.sum(), site.holdings.rows_held.sum())
        for sensor, site in sites.items()
        if site.holdings
    }
    return max(held, key=held.__getitem__, default=None)


def final_reports(
    scenario: Scenario,
    ledger: Ledger,
    farewells: Mapping[int, Farewell],
    last_reports: Mapping[int, Report],
) -> Summary:
    """The keys of summary.json that come from the sensors' farewells."""
    said = sorted(farewells.items())
    numbers = {str(s): {key: list(v) for key, v in each.diagnostics.items()} for s, each in said}
    if not scenario.source.is_data:
        return Summary(sites=numbers)
    given = {s: read_results(each.diagnostics, scenario.dimension) for s, each in said}
    sites = account_for_sites(scenario, ledger, given, last_reports)
    notes = {str(s): notes_of(each) for s, each in said if each.caveats or each.columns}
    for sensor, site in given.items():
        if site.holdings and (k := int(site.holdings.epochs[sensor - 1])):
            notes.setdefault(str(sensor), notes_of(farewells[sensor]))["started_over"] = k
    return Summary(
        sites={str(sensor): site.as_numbers() for sensor, site in sites.items()}, site_notes=notes
    )


def account_for_sites(
    scenario: Scenario, ledger: Ledger, given: Sites, last_reports: Mapping[int, Report]
) -> Sites:
    """What each site reported at the end. For one that was absent, its last report stands in."""
    sites, best = Sites(), best_informed(given)
    for sensor in range(1, scenario.sensors + 1):
        site = given.get(sensor, SiteResults())
        counts = _absent(last_reports, ledger, sensor) if site.counts.absent else site.counts
        lost = ledger.state_lost.get(str(sensor)) or None
        counts = counts._replace(rows_taken=counts.rows_used, state_lost=lost)
        if best and (held := given[best].holdings):
            # The answer is the best informed sensor's estimate, so count the rows that it holds.
            rows, residual = int(held.rows_held[sensor - 1]), held.residuals_held[sensor - 1]
            counts = counts._replace(rows_used=rows)
            if scenario.estimator.forgetting == 1:
                counts = counts._replace(rmse=residual / math.sqrt(max(rows, 1)))
        if sensor in scenario.source.excluded:
            site = site._replace(scores=None)
        sites[sensor] = site._replace(counts=counts)
    if not best and scenario.topology.settings.weights == "push":
        # Push weights share the information out unevenly. Other weights give each site 1/n.
        sites = _even_out_rows(sites) or _even_out_factors(sites) or sites
    scores = {s: site.scores for s, site in sites.items() if site.scores}
    has_named_clock = scenario.source.request.time is not None
    scores = _share_stretches(scores) if has_named_clock else _by_clock_or_rows(scores)
    return {s: site._replace(shares=None, scores=scores.get(s)) for s, site in sites.items()}


def _by_clock_or_rows(sites: dict[int, Scores]) -> dict[int, Scores]:
    """Group the rows into stretches of time, the clusters of the correlated standard errors.

    The sites' own clocks are used if possible. But a site without a clock gives its times as
    shares of its rows, and then all must. The same is done if a site measured so briefly that it
    lies in too few stretches for its noise to show.
    """
    by_clock = _share_stretches(sites)
    timed = [s for s, (own, _, _) in sites.items() if not 0 < own.min() <= own.max() < 1]
    if all(s in timed and len(by_clock[s].stretch_times) >= STRETCHES / 4 for s in sites):
        return by_clock
    by_rows = dict(sites)
    for sensor in timed:
        rows = sites[sensor].stretch_rows
        shares = (STRETCHES * (np.cumsum(rows) - rows / 2) // rows.sum() + 0.5) / STRETCHES
        by_rows[sensor] = sites[sensor]._replace(stretch_times=shares)
    return _share_stretches(by_rows)


def _share_stretches(sites: dict[int, Scores]) -> dict[int, Scores]:
    """Join the sites' many short stretches into common ones, with like numbers of rows."""
    if not sites:
        return {}
    times, rows, _ = map(np.concatenate, zip(*sites.values(), strict=True))
    times, places = np.unique(times, return_inverse=True)
    if len(times) > STRETCHES:
        rows = np.bincount(places, rows)
        stretches = STRETCHES * (np.cumsum(rows) - rows / 2) // rows.sum()
        times = times[np.unique(stretches, return_index=True)[1]]
    joined = {}
    for sensor, (own, *sums) in sites.items():
        common = times[np.searchsorted(times, own, "right") - 1]
        starts, firsts = np.unique(common, return_index=True)
        joined[sensor] = Scores(starts, *(np.add.reduceat(each, firsts) for each in sums))
    return joined


def _absent(last_reports: Mapping[int, Report], ledger: Ledger, sensor: int) -> Counts:
    report = last_reports.get(sensor)
    has_ended = bool(report and 0 < report.data_ended <= ledger.last_round_of(sensor) + 1)
    used, skipped = (report.rows_used, report.rows_skipped) if report else (0, 0)
    return Counts(used, skipped, absent=True, data_ended=has_ended)


def _even_out_rows(sites: Sites) -> Sites | None:
    """Restate precisions and audits as if each site held 1/n of the information, or return None.

    This is for the rows of a factor that are sent one at a time. Each row meets different losses,
    so a site holds a different share of each.
    """
    if len(said := [site.shares for site in sites.values() if site.shares]) < len(sites):
        return None
    packed, gradients, leverages = map(np.array, zip(*said, strict=True))
    n, d = gradients.shape
    factors = np.zeros((n, d, d))
    factors[:, *np.triu_indices(d)] = packed
    whole = np.linalg.qr(factors.reshape(-1, d), mode="r")
    inverse = np.linalg.inv(whole)
    shares = np.square(np.diagonal(factors, axis1=1, axis2=2) / np.diagonal(whole))
    errors, evened = np.sqrt(n) * np.linalg.norm(inverse, axis=1), {}
    for (sensor, site), gradient, own in zip(
        sites.items(), gradients, shares * leverages, strict=True
    ):
        evened[sensor] = site._replace(
            precision=site.precision and site.precision._replace(unit_errors=errors),
            audit=Audit(inverse @ (gradient @ inverse), float(own.sum())),
        )
    return evened


def _even_out_factors(sites: Sites) -> Sites | None:
    """Like `_even_out_rows`, for whole factors. A site's share shows in its standard errors."""
    said = [site.precision and site.precision.unit_errors for site in sites.values()]
    if any(each is None for each in said):
        return None
    errors, evened = np.array(said), {}
    information = np.square(errors.min(axis=0) / errors)
    excesses = len(sites) * (information / information.sum(axis=0)).mean(axis=1)
    for (sensor, site), own, excess in zip(sites.items(), errors, excesses, strict=True):
        evened[sensor] = site._replace(
            precision=site.precision and site.precision._replace(unit_errors=own * excess**0.5),
            audit=site.audit
            and Audit(site.audit.correction * excess, site.audit.leverage * excess),
        )
    return evened


def precision_of(sites: Sites) -> Precision | None:
    """The precision of all rows, if the estimator can tell it."""
    if best := best_informed(sites):
        return sites[best].precision
    said = [site.precision for site in sites.values() if not site.counts.absent]
    known = [each for each in said if each and each.unit_errors is not None]
    if not known or len(known) < len(said):
        return None
    # Each sensor holds the mean of the n sites' information.
    errors = np.array([each.unit_errors for each in known]).mean(axis=0) / math.sqrt(len(sites))
    return min(known, key=lambda each: each.condition)._replace(unit_errors=errors)


def total_rows(sites: Sites) -> int:
    return sum(site.counts.rows_used for site in sites.values())


def total_residual(sites: Sites) -> float:
    """The root of the sum of the squared residuals. NaN if a site has not said its own."""
    used = [site.counts for site in sites.values() if site.counts.rows_used]
    return math.hypot(
        *(math.sqrt(c.rows_used) * (math.nan if c.rmse is None else c.rmse) for c in used)
    )
