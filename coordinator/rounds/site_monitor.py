"""Keeps sites.json, which says how each site is doing now, and tells of feeds that stop."""

import json
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from dremnet.coordinator.membership.roster import Member
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import FeedState, SitesFile, SiteStatus
from dremnet.coordinator.rounds.timekeeper import SensorNews
from dremnet.node.common.files import replacing
from dremnet.node.protocol.messages import Report

_LOOK_SECONDS = 1.0
_SILENT_DEADLINES = 2
_SILENT_GAPS = 3
_FIRST_GAP_SECONDS = 10.0  # assumed until a feed has shown its pace
_GAP_MEMORY = 0.9


@dataclass
class _Flow:
    """A site's rows over time."""

    quiet_since: float
    rows: int | None = None
    last_row_time: float | None = None
    usual_gap: float | None = None  # a decaying maximum of the seconds between rows
    state: FeedState | None = None


class SiteMonitor:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._scenario = recorder, recorder.scenario
        self._flows: dict[int, _Flow] = {}
        self._next_look = 0.0
        self._earlier = self._read_earlier()

    def is_due(self, now: float) -> bool:
        return now >= self._next_look

    def look(
        self,
        now: float,
        reports: Mapping[int, Report],
        news: Mapping[int, SensorNews],
        members: Mapping[int, Member],
    ) -> None:
        self._next_look = now + _LOOK_SECONDS
        sites = []
        for sensor in range(1, self._scenario.sensors + 1):
            site = self._earlier.get(sensor) or _blank_status(sensor)
            if report := reports.get(sensor):
                flow = self._update_flow(site, report, members.get(sensor), now)
                site["rows"], site["rows_skipped"] = report.rows_used, report.rows_skipped
                site["rows_waiting"], site["bad_lines"] = report.rows_waiting, report.bad_lines
                site["last_row_time"], site["feed"] = flow.last_row_time, flow.state
            latest = news[sensor]
            site["up"], site["answer_seconds"] = sensor in members, latest.answer_seconds
            site["contact"], site["unheard"] = latest.contact, latest.unheard
            site["round"], site["estimate"] = latest.round, latest.estimate
            sites.append(site)
        content = SitesFile(time=time.time(), round=self._recorder.ledger.round, sites=sites)
        # sites.json is no part of the record, so a failure to write it does not end the run.
        path, private = self._recorder.folder / files.SITES, self._recorder.has_private_files
        with suppress(OSError), replacing(path, private=private) as file:
            file.write(json.dumps(content).encode())

    def _update_flow(
        self, site: SiteStatus, report: Report, member: Member | None, now: float
    ) -> _Flow:
        sensor = site["node"]
        rows = report.rows_used + report.rows_skipped + report.rows_waiting
        if sensor not in self._flows:
            known = site["rows"] + site["rows_skipped"] + site["rows_waiting"]
            self._flows[sensor] = flow = _Flow(now, known, site["last_row_time"])
            if site["feed"] == "silent":  # before the coordinator was restarted
                flow.state = "silent"
                flow.quiet_since -= max(time.time() - (flow.last_row_time or math.inf), 0)
        flow = self._flows[sensor]
        has_news, quiet = rows != flow.rows and rows > 0, now - flow.quiet_since
        if has_news:
            if flow.last_row_time and flow.state:
                flow.usual_gap = max(quiet, _GAP_MEMORY * (flow.usual_gap or 0))
            flow.quiet_since, flow.last_row_time = now, round(time.time(), 3)
        flow.rows = rows
        if member and member.live:
            self._update_feed_state(sensor, flow, bool(report.data_ended), has_news, quiet)
        if not member or flow.state == "ended":
            flow.quiet_since = now  # being down or ended does not count as silence
        return flow

    def _update_feed_state(
        self, sensor: int, flow: _Flow, ended: bool, has_news: bool, quiet: float
    ) -> None:
        before, k, scenario = flow.state or "flowing", self._recorder.ledger.round, self._scenario
        gap = max(flow.usual_gap or _FIRST_GAP_SECONDS, scenario.period)
        limit = max(_SILENT_GAPS * gap, _SILENT_DEADLINES * scenario.network.deadline)
        if ended:
            flow.state = "ended"
        elif has_news:
            flow.state = "flowing"
        elif before == "ended":  # it was started again, and has yet to give a row
            flow.state = "flowing"
            return
        else:
            flow.state = "silent" if quiet > limit and before == "flowing" else before
        if flow.state == before:
            return
        if flow.state == "silent":
            self._recorder.event("feed_silent", k, node=sensor, seconds=round(quiet))
        else:
            self._recorder.event("feed_ended" if ended else "feed_resumed", k, node=sensor)

    def _read_earlier(self) -> dict[int, SiteStatus]:
        """The sites of the last sites.json, so that absent ones keep their figures on resume."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            content = json.loads((self._recorder.folder / files.SITES).read_bytes())
            if self._recorder.ledger.round:
                return {site["node"]: _blank_status(0) | site for site in content["sites"]}
        return {}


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
