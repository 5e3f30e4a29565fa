"""Keeps interim.json: the summary that a run on data would have if it ended now.

Between two rounds, each sensor is asked what it would say at the end. So the fit of a service is
read just as that of a completed run is. That is done once a second, or less often if it is slow.
"""

import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from typing import NamedTuple

from dremnet.coordinator.membership.roster import Member, Roster
from dremnet.coordinator.metrics.caveats import row_caveats
from dremnet.coordinator.metrics.site_notes import describe_cases
from dremnet.coordinator.metrics.sites import (
    alike_columns,
    best_informed,
    final_reports,
    missed_outages,
    read_sites,
)
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import SiteNotes, Summary
from dremnet.node.common.errors import InputError
from dremnet.node.protocol.messages import (
    Farewell,
    FileRead,
    Interim,
    InterimRequest,
    Report,
    Verdict,
)

_PAUSE_SECONDS = 1.0
_PAUSE_BY_WORK = 10  # so that a large model spends no more than a tenth of its time on this
_LONGEST_PAUSE = 60.0
_NEARLY_ALL = 0.99


class _Taken(NamedTuple):
    round: int
    rows: dict[str, float]  # by sensor


class Surveyor:
    def __init__(self, recorder: Recorder, roster: Roster, reports: Mapping[int, Report]) -> None:
        self._recorder, self._roster, self._reports = recorder, roster, reports
        self._awaited: dict[int, Member] = {}
        self._answers: dict[int, Farewell] = {}
        self._round, self._asked_at, self._due = 0, 0.0, 0.0
        self._estimates = recorder.estimates  # after that round; by the clock, more may follow
        # How long the last surveys took. The shortest counts, as the others may include a stall.
        self._took = deque([0.0], maxlen=4)
        self._taken: deque[_Taken] = deque([_Taken(0, {})])
        earlier = files.read_interim(recorder.folder) or {}
        self._notes, self._logs = earlier.get("site_notes", {}), earlier.get("logs", {})
        self._epochs = dict.fromkeys(recorder.scenario.ids.tolist(), recorder.ledger.round)
        self._with_rows: set[int] = set()
        self.are_sites_unlike = bool(earlier) and self._are_unlike(earlier)

    def ask(self, members: Mapping[int, Member], now: float, at_once: bool) -> None:
        """Ask the members for their results if a survey is due. Call it after each round."""
        # A site's first rows may be unlike the others', and the sensors must hear of that at once.
        with_rows = {sensor for sensor, report in self._reports.items() if report.rows_used}
        # A new survey would void the answers that are on their way, which may take seconds.
        are_coming = self._awaited and self._awaited.items() <= members.items()
        due = self._asked_at + _LONGEST_PAUSE if are_coming else self._due
        if now >= due or at_once or not with_rows <= self._with_rows:
            self._with_rows = with_rows
            self._round, self._asked_at = self._recorder.ledger.round, now
            self._awaited, self._answers, self._due = dict(members), {}, now + _PAUSE_SECONDS
            self._estimates = self._recorder.estimates
            for member in members.values():
                self._roster.send(member, InterimRequest(self._round))

    def take(self, sensor: int, interim: Interim, now: float) -> None:
        """Take a sensor's answer, and write interim.json once all those asked have answered."""
        if interim.round != self._round or sensor not in self._awaited:
            return
        del self._awaited[sensor]
        self._answers[sensor] = interim.farewell
        if not self._awaited:
            began, summary = time.process_time(), self._summary()
            if self._are_unlike(summary) != self.are_sites_unlike:
                self.are_sites_unlike = not self.are_sites_unlike
                for member in list(self._roster.members.values()):
                    self._roster.send(member, Verdict(self.are_sites_unlike))
            self._recorder.publish(files.INTERIM, summary)
            self._took.append(now - self._asked_at + time.process_time() - began)
            self._due = max(self._due, now + min(_PAUSE_BY_WORK * min(self._took), _LONGEST_PAUSE))

    def log_of(self, sensor: int) -> tuple[FileRead, ...]:
        """How far the sensor had read the log files of its feed, in case it loses its state."""
        return tuple(map(FileRead._make, self._logs.get(str(sensor), ())))

    def notes_of_absent(self, present: Mapping[int, Farewell]) -> dict[str, SiteNotes]:
        """The last notes of the absent sites, which hold while their rows are in the answer."""
        return {sensor: said for sensor, said in self._notes.items() if int(sensor) not in present}

    def _are_unlike(self, summary: Summary) -> bool:
        with suppress(InputError):
            alike_columns(self._recorder.scenario, summary)
            return False
        return True

    def _summary(self) -> Summary:
        scenario, ledger = self._recorder.scenario, self._recorder.ledger
        summary = final_reports(scenario, ledger, self._answers, self._reports)
        earlier = self._notes
        self._notes = self.notes_of_absent(self._answers) | summary["site_notes"]
        self._logs |= {str(sensor): list(each.log) for sensor, each in self._answers.items()}
        summary |= Summary(
            format=files.FORMAT,
            rounds=self._round,
            site_notes=self._notes,
            logs=self._logs,
            estimates={str(s): row for s, row in enumerate(self._estimates.tolist(), 1)},
        )
        self._tell_news(summary, earlier)
        summary["caveats"] = row_caveats(scenario, self._settle(summary))
        return summary

    def _tell_news(self, summary: Summary, earlier: Mapping[str, SiteNotes]) -> None:
        """Record who starts over, and new doubts about rows, as a service may write no summary."""
        for sensor, site in read_sites(summary).items():
            if site.holdings and (k := site.holdings.epochs[sensor - 1]) > self._epochs[sensor]:
                self._epochs[sensor] = k
                self._recorder.event("started_over", self._round, node=sensor)
        for name, notes in summary["site_notes"].items():
            known = earlier.get(name, {}).get("doubts", {})
            new = {kind: count for kind, count in notes["doubts"].items() if kind not in known}
            for text in describe_cases(name, new):
                self._recorder.event("site_doubt", self._round, node=int(name), reason=text)

    def _settle(self, summary: Summary) -> Summary:
        """A copy of the summary to make caveats from, in which rows on their way count as arrived.

        While rows flow, some always wait their turn or have yet to go round. They are missing only
        if they have had as many rounds as the longest path could take.

        It also changes `summary`: all get the best informed sensor's estimate, and a site of which
        nearly all rows have arrived counts as having taken just those.
        """
        scenario, ledger = self._recorder.scenario, self._recorder.ledger
        sites = summary["sites"]
        # The summary stores each of a site's numbers as a list, even a single one.
        taken = {sensor: site["rows_taken"][0] for sensor, site in sites.items()}
        self._taken.append(_Taken(self._round, taken))
        while self._taken[1].round <= self._round - scenario.sensors:
            self._taken.popleft()
        judged, outages = deepcopy(summary), ledger.outages
        for sensor, site in judged["sites"].items():
            if "rows_waiting" in site:
                site["rows_waiting"] = [0]
            elif missed_outages(scenario, outages, int(sensor), self._round):
                site.pop("rows_missing", None)  # only a second reading of its file could tell
        if best := best_informed(read_sites(summary)):
            estimates = summary["estimates"]
            summary["estimates"] = dict.fromkeys(estimates, estimates[str(best)])
            holdings = [s["rows_held"] for s in judged["sites"].values() if "rows_held" in s]
            for index, (sensor, site) in enumerate(sites.items()):
                due = min(self._taken[0].rows.get(sensor, 0), taken[sensor])
                if min(held[index] for held in holdings) >= due:
                    judged["sites"][sensor]["rows_taken"] = site["rows_used"]
                    for held in holdings:
                        held[index] = site["rows_used"][0]
                    if site["rows_used"][0] >= _NEARLY_ALL * taken[sensor]:
                        # Standard errors use a site's sums only if these two counts are equal.
                        site["rows_taken"] = site["rows_used"]
            # A site that is down now will bring its rows, and the status names it meanwhile.
            outages = [each for each in outages if each["last_round"] < self._round]
        return judged | Summary(
            outages=outages, feed_resets=ledger.feed_resets, messages=ledger.messages()
        )
