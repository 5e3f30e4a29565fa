"""Says which rows are not in a run's answer exactly once. An exact answer gets no caveat."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from dremnet.coordinator.metrics.site_notes import site_caveats
from dremnet.coordinator.metrics.sites import (
    missed_outages,
    precision_of,
    read_sites,
    total_residual,
    total_rows,
)
from dremnet.coordinator.record.schema import FeedReset, Outage, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import LinkFault, Partition
from dremnet.node.common.output import list_some, name_sensors
from dremnet.node.estimators.results import NO_COUNTS, Counts
from dremnet.node.estimators.site_fits import classical_errors
from dremnet.node.protocol.numbers import FULL_BITS
from dremnet.topologies import Topology
from dremnet.topologies.graph import SUM_TOLERANCE

_EXACT = 1e-6  # of a standard error
_ROUNDING = 1e-12  # of the largest coefficient, for each unit of the condition number
_SAME_INFORMATION = 1e-4
_POOLED = 'estimator.kind = "pooled" counts each row once, whatever the network does.'


def row_caveats(scenario: Scenario, summary: Summary) -> list[str]:
    account = _Account(scenario, summary)
    caveats = [
        f"Sensor {sensor} was scripted to misread or lie, so this is not the fit of the data."
        for sensor in sorted(scenario.faulty_sensors)
    ]
    caveats += site_caveats(scenario, summary)
    for sensor in sorted({*range(1, scenario.sensors + 1)} - scenario.source.excluded):
        caveats += [*account.missed(sensor), *account.lost(sensor), *account.waiting(sensor)]
    if not scenario.estimator.settings.uses_weights:
        return [*caveats, *account.not_spread()]
    if any(fault.kind == "sleep" for fault in scenario.faults):
        caveats.append("Sensors slept, and their rows of those rounds are not in this answer.")
    return [*caveats, *account.uneven(explained=bool(caveats))]


class _Account:
    def __init__(self, scenario: Scenario, summary: Summary) -> None:
        self._scenario, self._summary = scenario, summary
        self._sites = read_sites(summary)
        self._held = {s: site.holdings for s, site in self._sites.items() if site.holdings}

    def _counts(self, sensor: int) -> Counts:
        return self._sites[sensor].counts if sensor in self._sites else NO_COUNTS

    def missed(self, sensor: int) -> Iterator[str]:
        """Rows that the sensor never took, as it was down."""
        site, last = self._counts(sensor), self._summary["rounds"]
        outages = missed_outages(self._scenario, self._summary["outages"], sensor, last)
        if outages and outages[-1]["last_round"] == last:
            first = outages.pop()["first_round"]
            if not site.data_ended:
                taken = site.rows_taken
                yield (
                    f"Sensor {sensor} was down from round {first:,} to the end, so any rows "
                    + (f"after its first {taken:,} complete ones" if taken else "since then")
                    + " are not in this answer."
                )
        # No row is missed if it comes from a feed, which waits, or if the file had ended already.
        if outages and site.rows_waiting is None and site.rows_missing != 0:
            batch = self._scenario.source.request.rows_per_round
            end = site.rows_used + site.rows_skipped + (site.rows_missing or 0)
            end = end if site.rows_missing else last * batch
            spans = [
                f"{first:,} to {min(outage['last_round'] * batch, end):,}"
                for outage in outages
                if (first := (outage["first_round"] - 1) * batch + 1) <= end
            ]
            yield (
                f"Sensor {sensor} was down, so its rows {list_some(spans, ', ')} "
                "are not in this answer."
            )

    def lost(self, sensor: int) -> Iterator[str]:
        """Caveats about the rows that were lost together with the sensor's state."""
        resets = [each for each in self._summary.get("feed_resets", []) if each["node"] == sensor]
        epoch = max((each.epochs[sensor - 1] for each in self._held.values()), default=0)
        if not (resets := [each for each in resets if each["round"] > epoch]):
            yield from self._lost_from_file(sensor)
            return
        counts = [each["rows"] for each in resets]
        before = None if None in counts else sum(filter(None, counts))
        lead = f"Sensor {sensor} came back in round {resets[-1]['round']:,} without its saved state"
        if self._scenario.estimator.settings.uses_weights:
            if before != 0:
                rows = f"the {before:,} rows" if before else "the rows"
                yield f"{lead}, so {rows} that it had read before count in part or not at all."
            return
        inherited = int(max((h.rows_inherited[sensor - 1] for h in self._held.values()), default=0))
        if before is None and not inherited:
            yield f"{lead}, and the rows that it had read before are lost."
        elif before and inherited < before:
            yield f"{lead}, and the last {before - inherited:,} of its {before:,} rows are lost."
        elif before is None or any(self._was_out_of_touch(each) for each in resets):
            yield (
                f"{lead}, and got {inherited:,} rows back from its neighbours. If it had read "
                "more while it was out of touch, those are lost."
            )

    def _lost_from_file(self, sensor: int) -> Iterator[str]:
        k, d = self._counts(sensor).state_lost, self._scenario.dimension
        if not k or not self._scenario.estimator.settings.uses_weights:
            return
        # The record has the estimate, so only an algorithm that keeps more than that loses any.
        if sum(map(np.size, self._scenario.round_step().algorithm.start(np.zeros(d)))) > d:
            yield (
                f"Sensor {sensor} came back in round {k:,} without its saved state, so its rows of "
                "the rounds before count in part or not at all."
            )

    def _was_out_of_touch(self, reset: FeedReset) -> bool:
        """Whether the sensor may have gone on reading rows after its last report."""
        return self._scenario.is_clocked or any(
            (outage.get("node"), outage["last_round"] + 1) == (reset["node"], reset["round"])
            and outage["reason"].startswith("no answer")
            for outage in self._summary["outages"]
        )

    def waiting(self, sensor: int) -> Iterator[str]:
        if rows := self._counts(sensor).rows_waiting:
            yield (
                f"The last {rows:,} rows of sensor {sensor} were waiting their turn when the run "
                "ended, and are not in this answer. Resume with more rounds, or start the next run "
                "with a larger source.rows_per_round."
            )

    def not_spread(self) -> Iterator[str]:
        """Caveats about the sites whose latest summary has not reached every sensor."""
        if not self._held:
            return
        for sensor in sorted(self._sites.keys() - self._scenario.source.excluded):
            epochs = {s: each.epochs[sensor - 1] for s, each in self._held.items()}
            # A site's epoch is the round in which it last withdrew its rows and started over. If
            # all the sensors that knew of that are down, only the site's notes tell of it.
            said = self._summary.get("site_notes", {}).get(str(sensor), {}).get("started_over", 0)
            if stale := [s for s, epoch in epochs.items() if epoch < max(said, *epochs.values())]:
                yield f"Rows that sensor {sensor} withdrew still count at {name_sensors(stale)}."
                continue
            held = {s: int(each.rows_held[sensor - 1]) for s, each in self._held.items()}
            most = max(self._counts(sensor).rows_taken or 0, *held.values())
            lacking = {s: most - rows for s, rows in held.items()}
            if behind := [s for s, rows in lacking.items() if rows]:
                some = "" if len({lacking[s] for s in behind}) == 1 else "up to "
                yield (
                    f"Of the {most:,} rows of sensor {sensor}, {some}the last "
                    f"{max(lacking.values()):,} have not reached {name_sensors(behind)}."
                )

    def uneven(self, explained: bool) -> Iterator[str]:
        """Caveats about rows that weigh more than others. The sites' audits measure the effect."""
        audits = [site.audit for site in self._sites.values() if site.audit]
        if len(audits) < len(self._sites) or not (precision := precision_of(self._sites)):
            yield from (
                f"{cause}, so some rows weigh more than others in this answer."
                for cause in self._causes()
            )
            return
        d = self._scenario.dimension
        rows = max(total_rows(self._sites), d + 1)
        errors = classical_errors(precision, total_residual(self._sites), rows)
        largest = np.abs(list(self._summary["estimates"].values())).max()
        worst = max(site.precision.condition for site in self._sites.values() if site.precision)
        rounding = _ROUNDING * largest * worst
        gap = np.abs(np.sum([audit.correction for audit in audits], axis=0))
        information = d / max(sum(audit.leverage for audit in audits), 1e-300)
        causes = self._causes() or ["The sensors have not finished combining"]
        lead = "" if explained else f"{causes[0]}, so some rows weigh more than others. "
        if (gap > _EXACT * errors + rounding).any():
            distance = (gap / np.maximum(errors, rounding)).max()
            yield (
                f"{lead}This answer is about {distance:.2g} standard errors from the fit of all "
                f"the rows that the sensors hold. {_POOLED}"
            )
        elif abs(information - 1) > _SAME_INFORMATION:
            yield (
                f"{lead}The sensors hold {information:.2%} of the information in their rows, so "
                f"the standard errors are off. {_POOLED}"
            )

    def _causes(self) -> list[str]:
        scenario, summary = self._scenario, self._summary
        topology, outages = scenario.make_topology(), summary["outages"]
        graph, is_link_faulty = topology.graph(1), any("link" in outage for outage in outages)
        is_link_faulty |= any(isinstance(f, LinkFault | Partition) for f in scenario.all_faults)
        # If this holds, a sensor's absence loses no information, and its own rows come later.
        conserves = (
            scenario.estimator.settings.late_rows == "backlog"
            and scenario.estimator.forgetting == 1
            and (graph.pushed or _is_symmetric(topology))
        )
        away = [outage for outage in outages if "node" in outage]
        # A sender that pushes keeps whatever does not arrive in time.
        messages = Counter[str]() if graph.pushed else summary["messages"]
        found = {
            "A sensor was down": away and not (conserves and all(map(self._is_made_up, away))),
            "Messages were lost": (is_link_faulty or scenario.is_clocked) and messages["dropped"],
            "Messages were late": messages["delayed"],
            "Messages were noisy": any(fault.kind == "noise" for fault in scenario.faults),
            "Messages were rounded": scenario.estimator.bits < FULL_BITS,
            "The weights are not doubly stochastic": np.abs(graph.column_sums() - 1).max()
            > SUM_TOLERANCE,
        }
        return [cause for cause, holds in found.items() if holds]

    def _is_made_up(self, outage: Outage) -> bool:
        is_live = self._counts(outage["node"]).rows_waiting is not None
        is_over = outage["last_round"] < self._summary["rounds"]
        return outage.get("rows_recovered", False) or (is_live and is_over)


def _is_symmetric(topology: Topology) -> bool:
    graph = topology.graph(1)
    matrix = np.zeros((graph.size, graph.size))
    matrix[graph.receivers, graph.senders] = graph.weights
    return topology.period == 1 and np.allclose(matrix, matrix.T, rtol=0, atol=SUM_TOLERANCE)
