"""One run as the page sees it: an overview of all its rounds, and a frame for any one of them."""

import json
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.membership.attendance import NOT_YET_JOINED
from dremnet.coordinator.metrics.accuracy import kept_trials, truth_of
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import parse_round
from dremnet.coordinator.record.ledger import plan_from_entry
from dremnet.coordinator.record.logs import Log, open_log, require_plain_file
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.topology import Recorded
from dremnet.display.scene import labels
from dremnet.display.scene.graph import (
    MOST_LINKS,
    Places,
    distance_label,
    links_of,
    links_of_period,
)
from dremnet.display.viewer.curves import Curves, Simulated, distances_in, errors_in
from dremnet.display.viewer.history import RunHistory
from dremnet.display.viewer.plane import describe_plane
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import plugins_optional, wrap_errors
from dremnet.node.data.tables import read_text
from dremnet.node.protocol.settings import read_toml
from dremnet.workflows.status import LIVE, Status, StatusReader

_MOST_SPANS = 200
_MOST_WINDOWS = 4
_MOST_MARKED = 10  # The curves pass exactly through the ends of this many of the latest spans.


class RunView:
    def __init__(self, folder: Path) -> None:
        _require_self_contained(folder / files.SCENARIO)
        require_plain_file(folder / files.FAULTS)
        self.folder, self.scenario = folder, files.read_scenario(folder)
        self._planner = Planner(_drawable(self.scenario))
        self._places = Places(self.scenario, self._planner.topology)
        self._all_links = links_of_period(self._planner.topology)
        self._history = RunHistory(folder, self.scenario.sensors)
        self._status = StatusReader(folder, self._history.add)
        self._first = files.first_kept_round(folder)
        # One set of curves for each window of latest minutes, where 0 stands for the whole run.
        self._curves = lru_cache(_MOST_WINDOWS)(lambda _: Curves(self.scenario))
        self._trials = kept_trials({})
        self._news: Status | None = None  # while the sensors are ahead of a record that waits

    def reread_faults(self) -> None:
        self.scenario = files.with_changed_faults(self.folder, self.scenario)
        self._planner.change_faults(self.scenario)
        self._curves.cache_clear()

    def overview(self, parameter: int, minutes: int) -> dict[str, Any]:
        """Everything but the graph. The curves are of one parameter, over `minutes` unless 0."""
        scenario, history, places = self.scenario, self._history, self._places
        parameter, topology = min(parameter, scenario.dimension - 1), scenario.topology
        now = self._status.read(scenario)
        summary = files.read_summary(self.folder) or {}
        self._trials = kept_trials(summary)
        with (
            self._simulated() as simulated,
            self._open(files.ESTIMATES) as log,
            self._open(files.ROUNDS) as rounds,
        ):
            last = log.last_whole_round(scenario.sensors)
            history.catch_up(last)
            waits = now.status in LIVE and any(s["contact"] != "in touch" for s in now.sites)
            self._news = now if scenario.is_clocked and waits and now.round > last else None
            latest, curves = now.round if self._news else last, self._curves(minutes)
            # A site that is yet to come is no fault, and a spare id would tint the whole chart.
            outages = [each for each in history.outages if each["reason"] != NOT_YET_JOINED]
            spans = labels.shaded_spans(labels.episodes_of(scenario, outages, latest), latest)
            spans = [
                (max(a, self._first + 1), b) for a, b in spans[-_MOST_SPANS:] if b > self._first
            ]
            marks = [k for a, b in spans[-_MOST_MARKED:] for k in (a - 1, a, b, b + 1)]
            seconds, start = partial(self._seconds, rounds, last), self._first
            if minutes:
                recorded = range(start, last + 1, scenario.record_every)
                within = bisect_left(recorded, seconds(latest) - 60 * minutes, key=seconds)
                start = recorded[max(within - 1, 0)]
            curves.update(start, last, marks, partial(self._counted, log, rounds), simulated)
            if self._news:
                curves.add_news(latest, self._latest_counted(now), simulated)
            times = np.array([seconds(k) for k in curves.rounds] if minutes else [0])
        return {
            "status": now.status,
            "live": now.status in LIVE,
            "health": now.to_dict(),
            "name": labels.shorten(scenario.name, 120),
            "outline": labels.outline(scenario, summary),
            "folder": labels.shorten(self.folder.absolute().name, 80),
            "sensors": scenario.sensors,
            "labels": topology.labels if isinstance(topology, Recorded) else None,
            "parameters": labels.parameter_labels(scenario),
            "parameter": parameter,
            "theta": scenario.theta,
            "distance": distance_label(scenario, len(self._trials), self.folder),
            "diverged": summary.get("diverged"),
            "unsound": int((~scenario.sound).sum()) if scenario.theta else 0,
            "first": self._first,
            "last": last,
            "latest": latest,
            "minutes": minutes,
            "seconds": times - times[-1],
            "coordinated": bool(now.sites),
            "away": [(each.first, each.last) for each in history.absences.found[-_MOST_SPANS:]],
            "total": scenario.rounds,
            "every": scenario.record_every,
            "map": {
                "size": places.size,
                "spacing": places.spacing,
                "real": places.are_real,
                "mobile": places.mobile,
                "targets": places.targets,
                "links": self._all_links,
            },
            "spans": spans,
            "news": history.news(scenario, latest),
            "curves": curves.describe(parameter),
        }

    def frame(self, k: int) -> dict[str, Any]:
        """The last recorded round up to k, or the latest news if k is past a record that waits."""
        scenario, history = self.scenario, self._history
        with self._open(files.ESTIMATES) as log, self._open(files.ROUNDS) as rounds:
            last = log.last_whole_round(scenario.sensors)
            if news := (k > last and self._news):
                k, entry = news.round, self._latest_entry(news)
                estimates = np.array([site["estimate"] for site in news.sites])
                counted, totals = self._latest_counted(news), _entry(rounds, last)
            else:
                k = last if k >= last else log.round_before(max(k, self._first) + 1)
                estimates, counted = self._estimates(log, k), self._counted(log, rounds, k)
                entry = totals = _entry(rounds, k)
        with self._simulated() as simulated:
            error = errors_in(scenario, k, counted, simulated)[0]
            # One trial's truth is enough, as the distances of several trials are read from a file.
            truth = truth_of(scenario, np.array([k]), self._trials[:1])[0]
            far = distances_in(k, counted, truth, simulated)
        down = set(entry.get("down", ()))
        if k == last:
            # The news of a loss comes before the round that shows it, and that may never come.
            down |= {sensor for sensor, when in history.lost.items() if when > k}
        absent = set(range(1, scenario.sensors + 1)) - history.present if last == 0 else set()
        for outage in history.outages:
            if outage["reason"] == NOT_YET_JOINED and k <= outage["last_round"]:
                absent.add(outage["node"])
        false = {sensor for f in scenario.faults if k in f.span for sensor in f.wrong_sensors}
        links = links_of(plan_from_entry(self._planner, k, entry)) if k else None
        unheard = [s["node"] for s in news.sites if s["contact"] == "out of touch"] if news else []
        if links and news:
            # Whether a message has reached a sensor that is out of touch is not yet known.
            arrived, others = links.by_state["delivered"], links.by_state["down"]
            is_known = ~np.isin(arrived[:, 1] + 1, unheard)
            links.by_state["delivered"] = arrived[is_known]
            links.by_state["down"] = np.vstack([others, arrived[~is_known]])
        return {
            "round": k,
            "unheard": unheard,
            "error": error,
            "places": self._places.at(k).round(4),
            "estimates": estimates[:, :4],
            "distances": far,
            "plane": describe_plane(scenario, k, estimates, self._trials),
            "down": sorted(down - absent),
            "absent": sorted(absent),
            "asleep": entry.get("asleep", []),
            "false": sorted(false),
            "links": links.by_state if links else {},
            "link_count": (links.total if links else 0) if scenario.has_topology else None,
            **self._measured_rates(k),
            "sent": totals.get("sent", 0),
            "delivered": totals.get("delivered", 0),
        }

    def _latest_counted(self, news: Status) -> Floats:
        """The estimates in the latest news, with the same sensors left out as by `_counted`."""
        is_counted = [[bool(self.scenario.theta) or s["contact"] != "down"] for s in news.sites]
        return np.where(is_counted, [site["estimate"] for site in news.sites], np.nan)

    def _latest_entry(self, news: Status) -> Entry:
        """The round as the script has it, with the real failures that are known of."""
        plan = self._planner.scripted_round(news.round)
        missed = plan.graph.pairs(plan.link_faults.lost[:, 0]) if plan.link_faults else []
        missed += [[sender, site["node"]] for site in news.sites for sender in site["unheard"]]
        down = [site["node"] for site in news.sites if site["contact"] == "down"]
        return Entry(down=[*plan.down, *down], missed=missed)

    def _seconds(self, rounds: Log, last: int, k: int) -> float:
        """The time at the end of round k, with the waits for the coordinator added back."""
        ahead = max(k - last, 0) * self.scenario.period
        waits = (a.seconds for a in self._history.absences.found if a.last < a.first <= k)
        return _entry(rounds, min(k, last)).get("seconds", 0.0) + ahead + sum(waits)

    def _measured_rates(self, k: int) -> dict[str, Any]:
        """The measured delivery rates of round k, as [sender, receiver, rate], counting from 0."""
        if not (measured := self.scenario.measured_loss):
            return {"rates": []}
        graph = self._planner.topology.graph(1)
        rates = measured.channel.rates_in(graph, k)
        links = np.column_stack([*(end[graph.is_link] for end in graph.ends), rates.round(3)])
        return {"rates": links[:: 1 + len(links) // MOST_LINKS], "mean_rate": float(rates.mean())}

    def _open(self, name: str) -> AbstractContextManager[Log]:
        return open_log(self.folder / name)

    @contextmanager
    def _simulated(self) -> Iterator[Simulated]:
        with self._open(files.ERRORS) as errors, self._open(files.SENSOR_MSE) as sensor_mse:
            yield Simulated(errors, sensor_mse, self._trials)

    def _estimates(self, log: Log, k: int) -> Floats:
        scenario = self.scenario
        lines = log.lines_of(k, scenario.sensors)
        if k == 0 and len(lines) < scenario.sensors:
            return scenario.initial_estimates()
        if (estimates := parse_round(lines, scenario)) is None:
            raise InputError(
                f"{self.folder / files.ESTIMATES} is damaged in round {k}. {files.REMEDY}"
            )
        return estimates

    def _counted(self, log: Log, rounds: Log, k: int) -> Floats:
        """Round k's estimates. Without a truth, those of sensors that are down become NaN."""
        estimates = self._estimates(log, k)
        if self.scenario.theta:
            return estimates
        is_down = np.isin(self.scenario.ids, _entry(rounds, k).get("down", ()))
        return np.where(is_down[:, None], np.nan, estimates)


@plugins_optional()
def _drawable(scenario: Scenario) -> Scenario:
    """Without its topology's plug-in, a run is shown with its sensors and no links."""
    unlinked = {} if scenario.has_topology else {"topology": {"kind": "isolated"}}
    return load_scenario(scenario, unlinked)


def _entry(rounds: Log, k: int) -> Entry:
    return json.loads(next(iter(rounds.lines_of(k)), b"{}"))


def _require_self_contained(path: Path) -> None:
    """Refuse a scenario that names a topology file, as a run always stores the file's content."""
    require_plain_file(path)
    with wrap_errors(f"Reading {path}"):
        topology = read_toml(read_text(path, path.stat().st_size + 1)).get("topology", {})
    if "file" in topology:
        raise InputError(f"{path} names a topology file, so it is not as a run writes it.")
