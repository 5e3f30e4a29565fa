"""How a run is doing now: for `dremnet status`, the page, /healthz, /metrics and Python."""

import json
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np

from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.metrics.sites import read_sites
from dremnet.coordinator.planning.fault_plan import FaultPlan
from dremnet.coordinator.planning.planner import SCRIPTED_CRASH, SCRIPTED_PAUSE, Link
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.history import EventHistory
from dremnet.coordinator.record.schema import SitesFile, SiteStatus, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import Latency, MessageFault
from dremnet.frames import json_safe
from dremnet.node.common.errors import DremnetError, warn
from dremnet.node.common.output import list_some, name_sensors
from dremnet.node.common.plugins import wrap_errors
from dremnet.regression.fit import OddSites
from dremnet.regression.fitting import Fit, read_fit
from dremnet.topologies import Graph, Topology
from dremnet.topologies.checks import parts_of
from dremnet.topologies.schedule import while_down

_STALE_SECONDS = 10.0  # a living coordinator writes sites.json every second
_FILES = (files.SUMMARY, files.SITES, files.INTERIM, files.EVENTS, files.ESTIMATES)
LIVE = ("starting", "running", "split", "resting")
HEALTHY = ("starting", "running", "resting", "completed")
# A schedule is judged over its whole period if that is at most `_LONGEST_PERIOD` rounds. If it is
# longer, or the schedule never repeats, it is judged over `_WINDOW` rounds.
_WINDOW, _LONGEST_PERIOD = 100, 2000


class Failure(TypedDict):
    """Something that is wrong now, and that no script or `dremnet fault` asked for."""

    kind: Literal["down", "out of touch", "link"]
    text: str
    round: int  # the first round that it is known to have affected


class SiteHealth(SiteStatus):
    seconds_since_row: float | None  # or since the site joined, if its feed has given no row
    straggler: bool
    joined: bool  # It has joined at some time. This tells a site that is down from an unused id.
    excluded: bool  # by source.exclude
    disagrees: bool
    part: int | None  # its place in `Status.parts`, from 1
    doubts: dict[str, int]  # for each kind, how many rows it concerns


@dataclass(frozen=True, eq=False)
class Status:
    """How a run is doing now.

    Attributes:
        status: starting, running, split, resting, completed, silent, interrupted or failed.
        round: The latest that is done. Under the clock it may be ahead of the record.
        sites: A dictionary of figures for each site.
        warnings: Whatever needs attention, or casts doubt on the fit.
        fit: The latest fit of a run on data, or None. Its `odd` has the sites that disagree.
        fit_round: The round that the fit is of.
        parts: While rounds go on, the ids of each group of sensors that can all reach each other.
        failures: The real failures of now, each with its `kind`, `text` and first `round`.

    Example:
        dremnet.simulate("example1", out="done")
        assert dremnet.status("done").to_dict()["status"] == "completed"
    """

    status: str
    round: int
    sites: list[SiteHealth]
    warnings: list[str]
    fit: Fit | None = None
    fit_round: int = 0
    parts: list[list[int]] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `dremnet status --json` prints. A number that is not known is None."""
        fit = self.fit and json_safe(_fit_as_dict(self.fit)) | {"round": self.fit_round}
        keys = "status", "round", "warnings", "parts", "failures"
        return {key: getattr(self, key) for key in keys} | {"fit": fit, "sites": self.sites}


def status(folder: str | Path) -> Status:
    """How a run is doing, with its present fit if it is on data. The run is not disturbed.

    Args:
        folder: The run's folder, or a folder of runs, whose newest is taken.

    Example:
        dremnet.simulate("example1", out="watched")
        now = dremnet.status("watched")
        print(now.status, now.round, now.warnings, now.fit and now.fit.coefficients)
    """
    now = read_status(Path(folder))
    warn(*now.warnings)
    return now


def read_status(folder: Path) -> Status:
    run = files.newest_run(folder) or folder
    with wrap_errors(f"Reading the run in {run}"):
        scenario = files.read_scenario(run)
        return StatusReader(EventHistory(run, scenario.sensors), scenario).read()


class _Results(NamedTuple):
    """The fit and warnings from summary.json, or from interim.json until the run completes."""

    summary: Summary
    fit: Fit | None
    warnings: list[str]
    odd_sites: list[int]


class StatusReader:
    """Follows a run's folder. `read` takes only new events, and refits only after a change."""

    def __init__(self, history: EventHistory, scenario: Scenario) -> None:
        self._history, self._folder, self._scenario = history, history.folder, scenario
        self._results = _Results({}, None, [], [])

    @cached_property
    def _network(self) -> "NetworkWatch":
        """The watch is made on first use, as it needs the topology, whose plug-in may be absent."""
        return NetworkWatch(self._scenario, self._history)

    def read(self) -> Status:
        scenario, history = self._scenario, self._history
        files.require_plain_files(self._folder, _FILES)
        history.catch_up()
        summary, written, now = files.read_summary(self._folder), self._read_sites(), time.time()
        with files.open_log(self._folder / files.ESTIMATES) as log:
            last = log.last_whole_round(scenario.sensors)
        if summary:
            state: str = summary["status"]
            now = written["time"] if written else now  # Ages stop growing when the run ends.
        else:
            if written:
                last = max(last, written["round"], *(site["round"] for site in written["sites"]))
            state = self._state(last, written, now)
        network = NetworkHealth([], False, [])
        if written and state == "running" and scenario.has_topology:
            network = self._network.health(written["sites"], last + 1)
            state = "split" if network.is_split else state
        is_final = summary and state == "completed"
        latest = (summary if is_final else files.read_interim(self._folder)) or {}
        if latest != self._results.summary:
            self._results = _read_results(scenario, latest, self._folder)
        sites = [self._site(site, now) for site in written["sites"]] if written else []
        for number, part in enumerate(network.parts, 1):
            for sensor in part:
                sites[sensor - 1]["part"] = number
        warnings = [*network.warnings(), *history.stragglers.values()]
        if summary and (diverged := summary.get("diverged")):
            warnings.append(divergence_text(diverged))
        if scenario.source.is_data and not is_final:
            warnings += filter(None, map(self._trouble, sites))
        warnings += self._results.warnings
        fit, fit_round = self._results.fit, latest.get("rounds", 0)
        return Status(state, last, sites, warnings, fit, fit_round, network.parts, network.failures)

    def _state(self, last: int, written: SitesFile | None, now: float) -> str:
        """The status of a run without a summary. A killed coordinator shows only by its silence."""
        scenario = self._scenario
        if written and now - written["time"] > _STALE_SECONDS:
            return "silent"
        if written and self._history.is_resting:
            return "resting"
        if last == 0:
            return "starting"
        if written and scenario.is_clocked:  # the record may wait while the sensors go on
            return "running" if any(site["up"] for site in written["sites"]) else "silent"
        grew = max((self._folder / n).stat().st_mtime for n in (files.ROUNDS, files.EVENTS))
        if written:  # the files' times may be by another clock than ours, as on NFS
            grew += written["time"] - (self._folder / files.SITES).stat().st_mtime
        pause = scenario.period * max(scenario.record_every, scenario.network.lookahead)
        pause += max(
            (f.seconds + f.jitter for f in scenario.faults if isinstance(f, Latency)), default=0
        )
        return "silent" if now - grew > 2 * (scenario.network.deadline + pause) else "running"

    def _site(self, site: SiteStatus, now: float) -> SiteHealth:
        sensor, joined = site["node"], self._history.joined
        last = site["last_row_time"] or (joined.get(sensor) if site["feed"] else None)
        notes = self._results.summary.get("site_notes", {}).get(str(sensor), {})
        return {
            "doubts": notes.get("doubts", {}),
            **site,
            "seconds_since_row": None if last is None else round(max(now - last, 0), 3),
            "straggler": sensor in self._history.stragglers,
            "joined": site["up"] or sensor in joined,
            "excluded": sensor in self._scenario.source.excluded,
            "disagrees": sensor in self._results.odd_sites,
            "part": None,
        }

    def _trouble(self, site: SiteHealth) -> str | None:
        sensor = site["node"]
        if loss := self._history.losses.get(sensor):
            return (
                f"Sensor {sensor} has been down since round {loss['round']:,} "
                f"({loss['reason'].removesuffix('.')}). The fit lacks its rows since then."
            )
        if site["feed"] == "silent":
            never = "has never given a row" if site["last_row_time"] is None else "is silent"
            return f"The feed of sensor {sensor} {never}."
        return None

    def _read_sites(self) -> SitesFile | None:
        """The content of sites.json, or None for a simulation or after a power cut."""
        try:
            written = json.loads((self._folder / files.SITES).read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        for site in written["sites"]:
            if "contact" not in site:  # An earlier release wrote the file.
                site["contact"] = "in touch" if site["up"] else "down"
                site |= {"round": written["round"], "estimate": [], "unheard": []}
        return written


def _read_results(scenario: Scenario, summary: Summary, folder: Path) -> _Results:
    caveats = summary.get("caveats", [])
    said = read_sites(summary).values() if summary and scenario.source.is_data else []
    if all(not site.counts or site.counts.absent for site in said):
        return _Results(summary, None, caveats, [])
    try:
        with wrap_errors("The fit"), np.errstate(all="ignore"):
            fit = read_fit(scenario, summary, folder)
    except DremnetError as error:
        notes = summary.get("site_notes", {})
        of_sites = [f"sensor {s}: {text}" for s in notes for text in notes[s]["caveats"]]
        return _Results(summary, None, [f"There is no fit. {error}", *of_sites, *caveats], [])
    names = fit.odd.sites if fit.odd else []
    odd = [sensor for sensor, site in enumerate(fit.sites, 1) if site.file in names]
    dissent = [f"The rows of {name} disagree with those of the other sites." for name in names]
    return _Results(summary, fit, [*dissent, *fit.caveats], odd)


def _fit_as_dict(fit: Fit) -> dict[str, Any]:
    def estimate(of: Fit | OddSites) -> dict[str, list[float]]:
        return {"coefficients": list(of.coefficients), "standard_errors": list(of.standard_errors)}

    return {
        "names": fit.names,
        **estimate(fit),
        "rows": sum(site.rows_used for site in fit.sites),
        "rmse": fit.rmse,
        "table": fit.table,
        "odd": fit.odd and {"sites": fit.odd.sites, **estimate(fit.odd)},
    }


class NetworkHealth(NamedTuple):
    parts: list[list[int]]
    is_split: bool  # faults or failures have parted sensors that the topology connects
    failures: list[Failure]

    def warnings(self) -> Iterator[str]:
        if self.is_split:
            named = list_some([name_sensors(part) for part in self.parts], " | ")
            yield f"The network is in {len(self.parts)} parts: {named}."
        for failure in self.failures:
            if failure["kind"] == "out of touch":
                yield (
                    f"Since round {failure['round']:,}: {failure['text']}, and perhaps still at "
                    "work. The record waits for the missing rounds."
                )


class NetworkWatch:
    """Works out the network's health. Its connected parts are cached until something changes."""

    def __init__(self, scenario: Scenario, history: EventHistory) -> None:
        self._scenario, self._history = scenario, history
        self._topology, self._faults = scenario.make_topology(), FaultPlan([scenario])
        self._parts: list[list[int]] = []
        self._is_split = False
        self._judged: object = None  # the inputs from which `_parts` and `_is_split` were found

    def health(self, sites: Sequence[SiteStatus], k: int) -> NetworkHealth:
        """The network's health in round k, which is the one that the sensors are working on."""
        scenario, topology, faults = self._scenario, self._topology, self._faults
        down = {site["node"] for site in sites if site["contact"] == "down"} | faults.ids(k, "down")
        dead = [(sender, site["node"]) for site in sites for sender in site["unheard"]]
        dead = [link for link in dead if down.isdisjoint(link)]
        cuts = [f for f in scenario.faults if isinstance(f, MessageFault) and k in f.span]
        rounds = _rounds_to_judge(topology, k)
        if self._judged != (down, dead, cuts, rounds):
            self._parts = _parts(while_down(topology, down), rounds, down, dead, cuts)
            self._is_split = len(self._parts) > 1 and _is_split(self._parts, topology, rounds)
            self._judged = down, dead, cuts, rounds
        return NetworkHealth(self._parts, self._is_split, self._failures(sites, dead, k))

    def _failures(self, sites: Sequence[SiteStatus], dead: list[Link], k: int) -> list[Failure]:
        failures = []
        if unheard := {s["node"]: s["round"] + 1 for s in sites if s["contact"] == "out of touch"}:
            text = f"{name_sensors(unheard)} out of touch"
            failures.append(Failure(kind="out of touch", text=text, round=min(unheard.values())))
        if lost := {
            sensor: event["round"]
            for sensor, event in self._history.losses.items()
            if event["reason"] not in (SCRIPTED_CRASH, SCRIPTED_PAUSE) and sensor not in unheard
        }:
            text = f"{name_sensors(lost)} down"
            failures.append(Failure(kind="down", text=text, round=min(lost.values())))
        if dead:
            names = list_some([f"{sender} → {receiver}" for sender, receiver in dead], ", ")
            first = min(self._history.link_lost_in.get(link, k) for link in dead)
            text = f"link{'s' * (len(dead) > 1)} {names} dead"
            failures.append(Failure(kind="link", text=text, round=first))
        return failures


def _rounds_to_judge(topology: Topology, k: int) -> range:
    """The rounds whose graphs are judged together, as each alone may be in pieces."""
    if topology.period and topology.period <= _LONGEST_PERIOD:
        return range(1, topology.period + 1)
    first = max(k - k % _WINDOW - _WINDOW, 0) + 1
    return range(first, first + _WINDOW)


def _parts(
    topology: Topology,
    rounds: range,
    down: Collection[int],
    dead: list[Link],
    cuts: list[MessageFault],
) -> list[list[int]]:
    """The ids of each group whose sensors can all reach each other."""
    graph = Graph.union(topology.sensors, map(topology.graph, rounds))
    is_up = ~np.isin(np.arange(graph.size) + 1, list(down))
    works = graph.is_link & is_up[graph.senders] & is_up[graph.receivers] & ~graph.among(dead)
    for fault in cuts:
        works &= ~fault.blocked_in(graph)
    parts = parts_of(np.flatnonzero(is_up), graph.senders[works], graph.receivers[works])
    return [(part + 1).tolist() for part in parts]


def _is_split(parts: list[list[int]], topology: Topology, rounds: range) -> bool:
    """Whether two of the parts lie within one part of the topology itself."""
    firsts = {part[0] for part in parts}
    return any(len(firsts.intersection(own)) > 1 for own in _parts(topology, rounds, (), [], []))
