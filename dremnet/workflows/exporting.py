"""Turns what really happened in a run into a scenario whose scripted faults repeat it."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.planning.fault_plan import FaultPlan
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import plan_from_entry
from dremnet.coordinator.record.ownership import RUN_FILES
from dremnet.coordinator.scenario import Scenario, load_scenario, scenario_toml
from dremnet.coordinator.scenario.data_source import Files
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import replacing
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.model import SOURCES
from dremnet.simulator.engine import Engine
from dremnet.workflows.replaying import TOLERANCE, each_entry

_CANNOT = "This run cannot be exported:"


def require_exportable(scenario: Scenario, target: Path, overwrite: bool) -> None:
    source = scenario.source
    if isinstance(source, Files) and not source.files:
        raise InputError(
            f"{_CANNOT} its rows stayed at the sites, or came live at times that no scenario can "
            "script. If they were saved files, name them: --set 'source.files=[...]'."
        )
    is_live = not source.is_at_hand if source.is_data else SOURCES[source.kind].live
    if is_live:
        raise InputError(f"{_CANNOT} its rows came live, at times that no scenario can script.")
    is_of_a_run = target.name in RUN_FILES and files.is_run(target.parent)
    if is_of_a_run or any(Path(path).resolve() == target.resolve() for path in source.paths()):
        raise InputError(f"{target} is a run's record or its data. Export to another file.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Choose another file, or pass --overwrite.")


def export_run(folder: Path, scenario: Scenario, target: Path) -> int:
    """Write a scenario that repeats a verified run, and return how many faults it had to add."""
    # Under the clock, a sensor that was out of touch may have ignored the scripted faults. So if
    # the first export differs from the run, the second takes all planned faults from the record.
    for script in (scenario, _without_plans(scenario)):
        found, last = _departures(folder, script, is_literal=script is not scenario)
        changes = {"faults": [*script.resolved["faults"], *found], "rounds": last, "settle": None}
        exported = load_scenario(scenario, changes | {"variants": None})
        is_simulation = (files.read_summary(folder) or {}).get("trials")  # It needs no check.
        if is_simulation or not (problem := _difference(folder, scenario, exported)):
            with wrap_errors(f"Writing {target}"), replacing(target) as file:
                file.write(scenario_toml(exported).encode())
            return len(found)
    raise RunError(f"{_CANNOT} {problem}.")


def _without_plans(scenario: Scenario) -> Scenario:
    """The scenario with only the faults that sensors act out themselves.

    The others are withdrawn and not removed, so that each fault keeps its random stream.
    """
    tables = zip(scenario.faults, scenario.resolved["faults"], strict=True)
    faults = [
        each if fault.for_sensors(None) else each | {"withdrawn": True} for fault, each in tables
    ]
    return load_scenario(scenario, {"faults": faults})


def _departures(
    folder: Path, scenario: Scenario, is_literal: bool
) -> tuple[list[dict[str, Any]], int]:
    """The faults that the record has beyond the scenario's, and the record's last round."""
    script, last = FaultPlan([scenario]), 0
    down, fresh, dead, stale = (defaultdict[Any, list[int]](list) for _ in range(4))
    given = defaultdict[Any, dict[int, Any]](dict)
    for last, entry in each_entry(folder):
        if "backlog" in entry:
            raise RunError(
                f"{_CANNOT} in round {last:,} a sensor made up for an outage by reading earlier "
                "rows, which no scripted fault does. pooled needs no such thing."
            )
        for sensor in set(entry.get("down", ())) - script.ids(last, "down"):
            down[sensor].append(last)
        for sensor in set(entry.get("fresh", ())) - script.ids(last, "reset"):
            fresh[sensor].append(last)
        lost = [*entry.get("broken", ()), *entry.get("overdue", ())]
        for link in entry.get("missed", ()) if is_literal else lost:
            dead[tuple(link)].append(last)
        for link in entry.get("stale", ()) if is_literal else ():
            stale[tuple(link)].append(last)
        for *link, values in entry.get("given", ()):
            given[tuple(link)][last] = values
    if not last:
        raise RunError(f"{_CANNOT} it has no round.")
    found = [*_as_faults(down, fresh, dead, last), *_as_messages(stale, given)]
    return sorted(found, key=lambda fault: fault["rounds"]), last


def _as_faults(
    down: dict[int, list[int]], fresh: dict[int, list[int]], dead: dict[Any, list[int]], end: int
) -> Iterator[dict[str, Any]]:
    """Faults for the rounds in which each sensor was down or reset, and each link was dead."""
    for sensor, rounds in down.items():
        for first, last in _spans(rounds):
            if lost_its_state := last + 1 in fresh[sensor]:
                fresh[sensor].remove(last + 1)
            kind = "crash" if lost_its_state or last == end else "pause"
            yield {"kind": kind, "node": sensor, "rounds": [first, last]}
    for sensor, rounds in fresh.items():
        yield from ({"kind": "reset", "node": sensor, "rounds": span} for span in _spans(rounds))
    for link, rounds in dead.items():
        cut = {"kind": "cut", "links": [link], "one_way": True}
        yield from (cut | {"rounds": span} for span in _spans(rounds))


def _as_messages(
    stale: dict[Any, list[int]], given: dict[Any, dict[int, Any]]
) -> Iterator[dict[str, Any]]:
    """Faults for the rounds in which each link had a late message, or one that is on record."""
    for (*link, age), rounds in stale.items():
        delay = {"kind": "delay", "links": [link], "one_way": True, "by": age}
        yield from (delay | {"rounds": span} for span in _spans(rounds))
    for link, messages in given.items():
        for first, last in _spans(list(messages)):
            values = [messages[k] for k in range(first, last + 1)]
            fault = {"kind": "given", "link": list(link), "rounds": [first, last]}
            yield fault if None in values else fault | {"values": values}


def _spans(rounds: list[int]) -> Iterator[list[int]]:
    """[first, last] of each unbroken stretch."""
    for _, stretch in groupby(enumerate(rounds), lambda pair: pair[1] - pair[0]):
        unbroken = [k for _, k in stretch]
        yield [unbroken[0], unbroken[-1]]


def _difference(folder: Path, scenario: Scenario, exported: Scenario) -> str | None:
    """Simulate the export beside the record, and say where the two first differ."""
    recorded, scripted, planner = Engine(scenario), Engine(exported), Planner(scenario)
    with wrap_errors("The export"), np.errstate(all="ignore"):
        for (k, entry), plan in zip(each_entry(folder), Planner(exported).scripted(), strict=False):
            recorded.step(plan_from_entry(planner, k, entry))
            scripted.step(plan)
            if not np.allclose(scripted.estimates, recorded.estimates, TOLERANCE, TOLERANCE):
                if "unplanned" in entry:
                    return f"in round {k:,} a sensor ran out of plans, and repeated earlier ones"
                return f"no scripted fault gives what happened in round {k:,}"
    return None
