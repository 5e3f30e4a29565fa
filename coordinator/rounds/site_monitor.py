"""Keeps sites.json, which says how each site is doing now, and tells of feeds that stop."""

import json
import math
import time
from contextlib import suppress

from dremnet.coordinator.membership.roster import Member
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import SitesFile, SiteStatus
from dremnet.coordinator.rounds.timekeeper import Timekeeper
from dremnet.node.protocol.messages import Report

_SILENT_DEADLINES = 2
_SILENT_GAPS = 3
_FIRST_GAP_SECONDS = 10.0  # assumed until a feed has shown its pace
_GAP_MEMORY = 0.9


class SiteMonitor:
    def __init__(self, recorder: Recorder, timekeeper: Timekeeper) -> None:
        self._recorder, self._timekeeper, self._scenario = recorder, timekeeper, recorder.scenario
        self._sites = {sensor: _blank_status(sensor) for sensor in self._scenario.ids.tolist()}
        self._quiet_since: dict[int, float] = {}  # for each site that has reported
        self._usual_gaps: dict[int, float] = {}  # a decaying maximum of the seconds between rows
        # After a resume, the sites that are absent keep the figures of the last sites.json.
        with suppress(OSError, ValueError, LookupError, TypeError):
            earlier = json.loads((recorder.folder / files.SITES).read_bytes())
            for site in earlier["sites"] if recorder.ledger.round else ():
                self._sites[site["node"]].update(site)

    def look(self, now: float) -> None:
        news, members = self._timekeeper.news(), self._timekeeper.roster.ready()
        for sensor, site in self._sites.items():
            if report := self._timekeeper.last_reports.get(sensor):
                self._note_rows(site, report, members.get(sensor), now)
            self._sites[sensor] = {**site, **news[sensor], "up": sensor in members}
        sites = list(self._sites.values())
        content = SitesFile(time=time.time(), round=self._recorder.ledger.round, sites=sites)
        self._recorder.publish(files.SITES, content)

    def _note_rows(
        self, site: SiteStatus, report: Report, member: Member | None, now: float
    ) -> None:
        sensor = site["node"]
        if sensor not in self._quiet_since:
            self._quiet_since[sensor] = now
            if site["feed"] == "silent":  # Its silence began before the coordinator was restarted.
                last = site["last_row_time"] or math.inf
                self._quiet_since[sensor] -= max(time.time() - last, 0)
            else:
                site["feed"] = None
        rows = report.rows_used + report.rows_skipped + report.rows_waiting
        has_news = rows not in (0, site["rows"] + site["rows_skipped"] + site["rows_waiting"])
        site["rows"], site["rows_skipped"] = report.rows_used, report.rows_skipped
        site["rows_waiting"], site["bad_lines"] = report.rows_waiting, report.bad_lines
        quiet = now - self._quiet_since[sensor]
        if has_news:
            if site["last_row_time"] and site["feed"]:
                self._usual_gaps[sensor] = max(quiet, _GAP_MEMORY * self._usual_gaps.get(sensor, 0))
            site["last_row_time"] = round(time.time(), 3)
        if member and member.live:
            self._note_feed(site, bool(report.data_ended), has_news, quiet)
        # Being down or ended does not count as silence.
        if has_news or not member or site["feed"] == "ended":
            self._quiet_since[sensor] = now

    def _note_feed(self, site: SiteStatus, ended: bool, has_news: bool, quiet: float) -> None:
        sensor, before, k = site["node"], site["feed"], self._recorder.ledger.round
        gap = max(self._usual_gaps.get(sensor) or _FIRST_GAP_SECONDS, self._scenario.period)
        limit = max(_SILENT_GAPS * gap, _SILENT_DEADLINES * self._scenario.network.deadline)
        if ended:
            site["feed"] = "ended"
            if before != "ended":
                self._recorder.event("feed_ended", k, node=sensor)
        elif has_news or before == "ended":  # A restarted feed may have no rows yet.
            site["feed"] = "flowing"
            if has_news and before in ("silent", "ended"):
                self._recorder.event("feed_resumed", k, node=sensor)
        elif before != "silent":
            site["feed"] = "silent" if quiet > limit else "flowing"
            if quiet > limit:
                self._recorder.event("feed_silent", k, node=sensor, seconds=round(quiet))


def _blank_status(sensor: int) -> SiteStatus:
    return SiteStatus(
        node=sensor,
        up=False,
        rows=0,
        rows_skipped=0,
        rows_waiting=0,
        bad_lines=0,
        last_row_time=None,
        answer_seconds=None,
        feed=None,
        contact="down",
        round=0,
        estimate=[],
        unheard=[],
    )
