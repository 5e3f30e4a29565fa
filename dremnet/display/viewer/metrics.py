"""A run's health in the text format of Prometheus."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dremnet.display.viewer.sites import HEALTHY, Health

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
