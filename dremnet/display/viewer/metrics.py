"""A run's status as Prometheus's gauges, for /metrics."""

from collections.abc import Iterable, Iterator
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from dremnet.workflows.status import HEALTHY

CONTENT_TYPE = "text/plain; version=0.0.4"
# All are gauges, as even a count goes back when rounds are undone or a site loses its state.
_OF_SITES = {
    "up": "1 if the sensor is connected to the coordinator.",
    "joined": "1 if the sensor has ever joined this run.",
    "rows": "Complete rows that the site has taken in.",
    "rows_skipped": "Rows that were skipped for a missing value.",
    "rows_waiting": "Rows that have arrived and wait their turn.",
    "bad_lines": "Lines of the site's feed that were skipped as unreadable.",
    "seconds_since_row": "Seconds since the site's last row, or since it joined if it has none.",
    "answer_seconds": "Seconds that the site took to answer in the latest round.",
    "part": "The number of the part of the network that the sensor is in.",
    "straggler": "1 if the site holds up the rounds.",
    "disagrees": "1 if the site's rows disagree with those of the others.",
}
_OF_FIT = {
    "round": "The round that the fit is of.",
    "rows": "Rows in the fit.",
    "rmse": "The fit's root mean squared residual.",
}
_OF_TERMS = {
    "coefficient": "The term's coefficient. The site is empty for a common term.",
    "standard_error": "The standard error of the term's coefficient.",
}


class _Gauges(Collector):
    def __init__(self, health: dict[str, Any]) -> None:
        self._health = health

    def collect(self) -> Iterator[GaugeMetricFamily]:
        health = self._health
        yield _gauge("healthy", "1 if /healthz answers 200.", [(health["status"] in HEALTHY,)])
        if "sites" not in health:  # it was asked for without the token
            return
        sites, fit = health["sites"], health["fit"] or {}
        yield _gauge("round", "The latest round that is done.", [(health["round"],)])
        yield _gauge("warnings", "How many /healthz gives.", [(len(health["warnings"]),)])
        meaning = "The groups of sensors that can all reach each other. A whole network has 1."
        yield _gauge("parts", meaning, [(len(health["parts"]) or None,)])
        meaning = "1 if the coordinator does not hear the sensor, which may still be at work."
        unheard = [(s["node"], s["contact"] == "out of touch") for s in sites]
        yield _gauge("site_out_of_touch", meaning, unheard, "node")
        dead = [(sender, s["node"], 1) for s in sites for sender in s["unheard"]]
        yield _gauge("link_dead", "1 for each link that is dead.", dead, "sender", "receiver")
        for key, meaning in _OF_SITES.items():
            yield _gauge(f"site_{key}", meaning, [(s["node"], s.get(key)) for s in sites], "node")
        silent = [(s["node"], s["feed"] == "silent") for s in sites if s["feed"]]
        yield _gauge("site_feed_silent", "1 if the site's feed is silent.", silent, "node")
        doubts = [(s["node"], *each) for s in sites for each in s["doubts"].items()]
        meaning = "Rows that the site has lost or doubts, or 0 if it cannot tell how many."
        yield _gauge("site_doubts", meaning, doubts, "node", "kind")
        for key, meaning in _OF_FIT.items():
            yield _gauge(f"fit_{key}", meaning, [(fit.get(key),)])
        for key, meaning in _OF_TERMS.items():
            terms = [(row["term"], row["site"], row[key]) for row in fit.get("table", ())]
            yield _gauge(f"fit_{key}", meaning, terms, "term", "site")


def _gauge(
    name: str, meaning: str, samples: Iterable[tuple[Any, ...]], *labels: str
) -> GaugeMetricFamily:
    """A gauge. Each sample is its labels and then its value, and is left out if that is unknown."""
    family = GaugeMetricFamily(f"dremnet_{name}", meaning, labels=labels)
    for *keys, value in samples:
        if isinstance(value, int | float):
            family.add_metric(list(map(str, keys)), value)
    return family


def metrics_text(health: dict[str, Any]) -> bytes:
    """The body of /metrics, for a `health` from `Status.to_dict`."""
    return generate_latest(_Gauges(health))
