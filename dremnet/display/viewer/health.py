"""How a run and each of its sites are doing: for the page, /healthz and Prometheus's /metrics."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NotRequired, TypedDict

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Event, describe
from dremnet.coordinator.record.logs import open_log, require_plain_file
from dremnet.coordinator.record.schema import SitesFile, SiteStatus

_STALE_SECONDS = 10.0  # a living coordinator writes sites.json every second
HEALTHY = ("starting", "running", "resting", "completed")
CONTENT_TYPE = "text/plain; version=0.0.4"
# All are gauges, as even a count goes back when rounds are undone or a site loses its state.
_OF_SITES = {
    "up": "1 if the sensor is connected to the coordinator.",
    "joined": "1 if the sensor has ever joined this run.",
    "rows": "Complete rows that the site has taken in.",
    "rows_skipped": "Rows that were skipped for a missing value.",
    "rows_waiting": "Rows that have arrived and wait their turn.",
    "bad_lines": "Lines of the site's feed that were skipped as unreadable.",
    "seconds_since_row": "Seconds since the site's last row arrived.",
    "answer_seconds": "Seconds that the site took to answer in the latest round.",
    "straggler": "1 if the site holds up the rounds.",
}


class Site(SiteStatus):
    seconds_since_row: float | None
    straggler: bool
    joined: bool  # ever, which tells a site that is down from a spare id


class Health(TypedDict):
    status: str
    round: int
    warnings: list[str]  # stragglers with their remedy, divergence and caveats
    sites: list[Site]
    notice: NotRequired[str]  # why there is no run to tell of


class HealthMonitor:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._events_read = 0
        self._stragglers: dict[int, str] = {}
        self._joined: set[int] = set()
        self._is_resting = False

    def health(self, status: str, last_round: int) -> Health:
        """`status` is as the record alone suggests."""
        self._catch_up()
        require_plain_file(self._folder / files.SUMMARY)
        summary, now = files.read_summary(self._folder), time.time()
        written = self._read_sites()
        if written and summary:
            now = written["time"]  # the clock stops with the run
        elif written and now - written["time"] > _STALE_SECONDS:
            status = "silent"
        elif written and self._is_resting:
            status = "resting"
        warnings = list(self._stragglers.values())
        if summary and (diverged := summary.get("diverged")):
            warnings.append(divergence_text(diverged))
        warnings += summary.get("caveats", []) if summary else []
        sites = [self._site(site, now) for site in written["sites"]] if written else []
        return Health(status=status, round=last_round, warnings=warnings, sites=sites)

    def _site(self, site: SiteStatus, now: float) -> Site:
        last = site["last_row_time"]
        since = None if last is None else round(max(now - last, 0), 3)
        return {
            **site,
            "seconds_since_row": since,
            "straggler": site["node"] in self._stragglers,
            "joined": site["up"] or site["node"] in self._joined,
        }

    def _read_sites(self) -> SitesFile | None:
        """Simulations have no such file, and a power cut may leave it empty."""
        require_plain_file(path := self._folder / files.SITES)
        try:
            return json.loads(path.read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def _catch_up(self) -> None:
        with open_log(self._folder / files.EVENTS) as log:
            for line in log.lines_from(self._events_read):
                self._apply(json.loads(line))
                self._events_read += len(line)

    def _apply(self, event: Event) -> None:
        kind = event["event"]
        if kind == "straggler":
            self._stragglers[event["node"]] = describe(event) or ""
        elif kind in ("kept_pace", "lost"):
            self._stragglers.pop(event["node"], None)
        elif kind == "listening":
            self._stragglers.clear()
        elif kind in ("joined", "rejoined"):
            self._joined.add(event["node"])
        if kind in ("resting", "listening", "joined", "rejoined"):
            self._is_resting = kind == "resting"


class _Snapshot(Collector):
    def __init__(self, health: Health) -> None:
        self._health = health

    def collect(self) -> Iterator[GaugeMetricFamily]:
        health = self._health
        is_healthy = health["status"] in HEALTHY
        yield GaugeMetricFamily("dremnet_healthy", "1 if /healthz answers 200.", is_healthy)
        yield GaugeMetricFamily("dremnet_round", "The last round on record.", health["round"])
        for key, meaning in _OF_SITES.items():
            family = GaugeMetricFamily(f"dremnet_site_{key}", meaning, labels=["node"])
            for site in health["sites"]:
                if isinstance(value := site.get(key), int | float):
                    family.add_metric([str(site["node"])], value)
            yield family


def metrics_text(health: Health) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(health))
    return generate_latest(registry)
