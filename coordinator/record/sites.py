"""What is known of each site's rows when a run on data ends: `sites` in summary.json."""

import math
from collections.abc import Mapping

from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Diagnostics, Outage, Summary
from dremnet.coordinator.record.shares import even_out
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.output import printable
from dremnet.node.protocol.messages import Farewell, Report

_MOST_NOTES = 200


def missed_outages(
    outages: list[Outage], sensor: int, last_round: int, catches_up: bool
) -> list[Outage]:
    """A sensor's outages whose rows are not in the answer."""
    return [
        outage
        for outage in outages
        if outage.get("node") == sensor
        and not outage.get("rows_recovered")
        and not (catches_up and outage["last_round"] < last_round)
    ]


def best_informed(sites: Mapping[str, Diagnostics]) -> str | None:
    """The sensor that holds the most rows, where each says which it holds."""
    holders = [sensor for sensor, site in sites.items() if "rows_held" in site]
    return max(holders, key=lambda sensor: sum(sites[sensor]["rows_held"]), default=None)


def last_words(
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
    """Each site's last words. For one that had none, its last report stands in."""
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
