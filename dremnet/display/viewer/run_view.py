"""One run as the page sees it: an overview of all its rounds, and a frame for any one of them."""

import time
from bisect import bisect_left
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.membership.attendance import NOT_YET_JOINED
from dremnet.coordinator.metrics.accuracy import kept_trials, truth_of
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import parse_round
from dremnet.coordinator.record.history import MOST_NEWS, EventHistory, News
from dremnet.coordinator.record.ledger import Ledger, plan_from_entry
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.topology import Recorded
from dremnet.display.scene import graph, labels
from dremnet.display.viewer.curves import Curves
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import plugins_optional, wrap_errors
from dremnet.node.data.tables.text import read_text
from dremnet.node.protocol.settings import read_toml
from dremnet.workflows.status import LIVE, Status, StatusReader

_MOST_SPANS = 200
_MOST_WINDOWS = 4
_TRAIL_STEPS = 100
_MOST_IN_THE_PLANE = 500
_LOOK_SECONDS = 0.25  # One request reads the record for this long, and later ones read the rest.
_MOST_MARKED = 10  # The curves pass exactly through the ends of this many of the latest spans.


class RunView:
    def __init__(self, folder: Path) -> None:
        _require_self_contained(folder / files.SCENARIO)
        self.folder, self.scenario = folder, files.read_scenario(folder)
        self._planner = Planner(_drawable(self.scenario))
        self._places = graph.Places(self.scenario, self._planner.topology)
        self._all_links = graph.links_of_period(self._planner.topology)
        self._history = EventHistory(folder, self.scenario.sensors)
        self._status = StatusReader(self._history, self.scenario)
        self._ledger, self._bytes_read = Ledger(self.scenario.sensors), 0
        self._first = files.first_kept_round(folder)
        self._trials = kept_trials({})
        # One set of curves for each window of latest minutes, where 0 stands for the whole run.
        self._curves = lru_cache(_MOST_WINDOWS)(
            lambda _: Curves(folder, self.scenario, self._trials)
        )
        self._ahead: Status | None = None  # It is set while the sensors are ahead of the record.

    def reread_faults(self) -> None:
        self.scenario = files.with_changed_faults(self.folder, self.scenario)
        self._planner.change_faults(self.scenario)
        self._status = StatusReader(self._history, self.scenario)
        self._curves.cache_clear()

    def overview(self, parameter: int, minutes: int) -> dict[str, Any]:
        """What the page shows of the run as a whole, whereas `frame` gives one round's graph.

        The curves show one `parameter` over the last `minutes`, or over the whole run if that is 0.
        """
        scenario, history, places = self.scenario, self._history, self._places
        parameter, topology = min(parameter, scenario.dimension - 1), scenario.topology
        now, summary = self._status.read(), files.read_summary(self.folder) or {}
        if kept_trials(summary) != self._trials:  # A late summary changes what the samples mean.
            self._trials = kept_trials(summary)
            self._curves.cache_clear()
        last = self._last_round()
        self._read_outages(last)
        waits = now.status in LIVE and any(s["contact"] != "in touch" for s in now.sites)
        self._ahead = now if scenario.is_clocked and waits and now.round > last else None
        latest, curves = now.round if self._ahead else last, self._curves(minutes)
        # A site that has not joined yet is no fault, and an unused id would shade the whole chart.
        outages = [each for each in self._ledger.outages if each["reason"] != NOT_YET_JOINED]
        spans = labels.shaded_spans(labels.episodes_of(scenario, outages, latest), latest)
        spans = [(max(a, self._first + 1), b) for a, b in spans[-_MOST_SPANS:] if b > self._first]
        marks = [k for a, b in spans[-_MOST_MARKED:] for k in (a - 1, a, b, b + 1)]
        seconds, start = partial(self._seconds, last), self._first
        if minutes:
            recorded = range(start, last + 1, scenario.record_every)
            within = bisect_left(recorded, seconds(latest) - 60 * minutes, key=seconds)
            start = recorded[max(within - 1, 0)]
        curves.update(start, last, marks, lambda k: self._counted(k, self._estimates(k)))
        if self._ahead:
            curves.add_ahead(latest, self._counted(latest, self._estimates(latest)))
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
            "distance": graph.distance_label(scenario, len(self._trials), self.folder),
            "diverged": summary.get("diverged"),
            "unsound": int((~scenario.sound).sum()) if scenario.theta else 0,
            "first": self._first,
            "last": last,
            "latest": latest,
            "minutes": minutes,
            "seconds": times - times[-1],
            "coordinated": bool(now.sites),
            "away": [(each.first, each.last) for each in history.absences[-_MOST_SPANS:]],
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
            "news": self._news(latest),
            "curves": curves.describe(parameter),
        }

    def frame(self, k: int) -> dict[str, Any]:
        """Describe the last recorded round up to k.

        If k is past the record and the sensors are ahead of it, describe their latest round.
        """
        scenario, history, last = self.scenario, self._history, self._last_round()
        if self._ahead and self._ahead.round <= last:  # The record has caught up since.
            self._ahead = None
        ahead = self._ahead if k > last else None
        if ahead:
            k = ahead.round
        elif k >= last:
            k = last
        else:
            with files.open_log(self.folder / files.ESTIMATES) as log:
                k = log.round_before(max(k, self._first) + 1)
        entry, estimates, rounds = self._entry(k), self._estimates(k), np.array([k])
        totals = files.read_entry(self.folder, last) if ahead else entry
        # One trial's truth is enough, as the distances of several trials are read from a file.
        truth, counted = truth_of(scenario, rounds, self._trials[:1]), self._counted(k, estimates)
        measures = graph.measure(self.folder, scenario, rounds, counted[None], truth)
        down = set(entry.get("down", ()))
        if k == last:
            # A loss is logged before the first round without the sensor, which may never be done.
            down |= {sensor for sensor, loss in history.losses.items() if loss["round"] > k}
        present = history.joined.keys() - history.losses.keys()
        absent = set(scenario.ids.tolist()) - present if last == 0 else set()
        for outage in self._ledger.outages:
            if outage["reason"] == NOT_YET_JOINED and k <= outage["last_round"]:
                absent.add(outage["node"])
        false = {sensor for f in scenario.faults if k in f.span for sensor in f.wrong_sensors}
        links = graph.links_of(plan_from_entry(self._planner, k, entry)) if k else None
        sites = ahead.sites if ahead else []
        unheard = [site["node"] for site in sites if site["contact"] == "out of touch"]
        if links and ahead:
            # Whether a message has reached a sensor that is out of touch is not yet known.
            arrived, others = links.by_state["delivered"], links.by_state["down"]
            is_known = ~np.isin(arrived[:, 1] + 1, unheard)
            links.by_state["delivered"] = arrived[is_known]
            links.by_state["down"] = np.vstack([others, arrived[~is_known]])
        return {
            "round": k,
            "unheard": unheard,
            "error": measures.curves[0, 0] if scenario.theta else measures.spread[0],
            "places": self._places.at(k).round(4),
            "estimates": estimates[:, :4],
            "distances": measures.distances[0],
            "plane": self._plane(k, estimates),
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

    def _last_round(self) -> int:
        with files.open_log(self.folder / files.ESTIMATES) as log:
            return log.last_whole_round(self.scenario.sensors)

    def _read_outages(self, last: int) -> None:
        """Read the new rounds up to round `last`. A resumed run may write later rounds again."""
        give_up = time.monotonic() + _LOOK_SECONDS
        with files.open_log(path := self.folder / files.ROUNDS) as log:
            end = log.offset_of(last + 1)
        while self._bytes_read < end and time.monotonic() < give_up:
            block = next(files.blocks(path, self._bytes_read, end))
            self._ledger.restore_block(block)
            self._bytes_read += len(block)

    def _news(self, last: int) -> list[News]:
        """The latest events, and the faults, scripted or added by hand."""
        items = []
        for label, first, end, _ in labels.episodes_of(self.scenario, [], last):
            items.append(News(first, "fault", f"Round {first}: a fault begins ({label})."))
            if (after := end + 1) <= last:
                items.append(News(after, "healed", f"Round {after}: a fault is over ({label})."))
        return sorted([*items, *self._history.news], key=lambda item: item.round)[-MOST_NEWS:]

    def _entry(self, k: int) -> Entry:
        """Round k's entry. Ahead of the record, it combines scripted and real failures."""
        if not (self._ahead and k == self._ahead.round):
            return files.read_entry(self.folder, k)
        plan, sites = self._planner.scripted_round(k), self._ahead.sites
        missed = plan.graph.pairs(plan.link_faults.lost[:, 0]) if plan.link_faults else []
        missed += [[sender, site["node"]] for site in sites for sender in site["unheard"]]
        down = [site["node"] for site in sites if site["contact"] == "down"]
        return Entry(down=[*plan.down, *down], missed=missed)

    def _estimates(self, k: int) -> Floats:
        scenario = self.scenario
        if self._ahead and k == self._ahead.round:
            return np.array([site["estimate"] for site in self._ahead.sites])
        with files.open_log(path := self.folder / files.ESTIMATES) as log:
            lines = log.lines_of(k, scenario.sensors)
        if k == 0 and len(lines) < scenario.sensors:
            return scenario.initial_estimates()
        if (estimates := parse_round(lines, scenario)) is None:
            raise InputError(f"{path} is damaged in round {k}. {files.REMEDY}")
        return estimates

    def _counted(self, k: int, estimates: Floats) -> Floats:
        """Round k's `estimates`. Without a truth, those of sensors that are down become NaN."""
        if self.scenario.theta:
            return estimates
        is_down = np.isin(self.scenario.ids, self._entry(k).get("down", ()))
        return np.where(is_down[:, None], np.nan, estimates)

    def _seconds(self, last: int, k: int) -> float:
        """The time at the end of round k, including the waits for an absent coordinator."""
        recorded = files.read_entry(self.folder, min(k, last)).get("seconds", 0.0)
        ahead = max(k - last, 0) * self.scenario.period
        waits = (a.seconds for a in self._history.absences if a.last < a.first <= k)
        return recorded + ahead + sum(waits)

    def _plane(self, k: int, estimates: Floats) -> dict[str, Any] | None:
        """If the sensors follow one moving target, its path up to round k and their estimates.

        The position is the two entries of θ that drive no other entry, whereas a velocity drives
        one. So both (x, y, vx, vy) and (x, vx, y, vy) are drawn as x and y.
        """
        scenario = self.scenario
        transition = scenario.dynamics.transition
        if not transition or scenario.dimension < 2 or scenario.has_theta_for_each:
            return None
        drives_others = (transition - np.diag(np.diagonal(transition))).any(axis=0)
        entries = sorted(np.argsort(drives_others, kind="stable")[:2].tolist())
        rounds = np.arange(k, -1, -scenario.exchanges)[:_TRAIL_STEPS][::-1]
        return {
            "entries": entries,
            "path": truth_of(scenario, rounds, self._trials)[:, entries],
            "estimates": estimates[:_MOST_IN_THE_PLANE, entries],
        }

    def _measured_rates(self, k: int) -> dict[str, Any]:
        """The measured delivery rates of round k, as [sender, receiver, rate], counting from 0."""
        if not (measured := self.scenario.measured_loss):
            return {"rates": []}
        first = self._planner.topology.graph(1)
        rates = measured.delivery.rates_in(first, k)
        links = np.column_stack([*(end[first.is_link] for end in first.ends), rates.round(3)])
        step = 1 + len(links) // graph.MOST_LINKS
        return {"rates": links[::step], "mean_rate": float(rates.mean())}


@plugins_optional()
def _drawable(scenario: Scenario) -> Scenario:
    """Without its topology's plug-in, a run is shown with its sensors and no links."""
    unlinked = {} if scenario.has_topology else {"topology": {"kind": "isolated"}}
    return load_scenario(scenario, unlinked)


def _require_self_contained(path: Path) -> None:
    """Refuse a scenario that names a topology file, as a run always stores the file's content."""
    with wrap_errors(f"Reading {path}"):
        topology = read_toml(read_text(path, path.stat().st_size + 1)).get("topology", {})
    if "file" in topology:
        raise InputError(f"{path} names a topology file, so it is not as a run writes it.")
