"""Turns what really happened in a run into a scenario, whose script does the same."""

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
from dremnet.coordinator.scenario.source import Files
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
    paths = source.saved_files
    if not paths if source.is_data else SOURCES[source.kind].live:
        raise InputError(f"{_CANNOT} its rows came live, at times that no scenario can script.")
    is_of_a_run = target.name in RUN_FILES and files.is_run(target.parent)
    if is_of_a_run or any(Path(path).resolve() == target.resolve() for path in paths):
        raise InputError(f"{target} is a run's record or its data. Export to another file.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Choose another file, or pass --overwrite.")


def export_run(folder: Path, scenario: Scenario, target: Path) -> int:
    """For a record that replays. Returns how many faults were not in the run's `scenario`."""
    script, last = FaultPlan([scenario]), 0
    down, fresh, dead = (defaultdict[Any, list[int]](list) for _ in range(3))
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
        for link in entry.get("broken", ()):
            dead[tuple(link)].append(last)
    if not last:
        raise RunError(f"{_CANNOT} it has no round.")
    found = sorted(_as_faults(down, fresh, dead, last), key=lambda fault: fault["rounds"])
    changes = {"faults": [*scenario.resolved["faults"], *found], "rounds": last, "settle": None}
    exported = load_scenario(scenario, changes | {"variants": None})
    if not (files.read_summary(folder) or {}).get("trials"):  # a simulation is its own script
        _require_alike(folder, scenario, exported)
    with wrap_errors(f"Writing {target}"), replacing(target) as file:
        file.write(scenario_toml(exported).encode())
    return len(found)


def _as_faults(
    down: dict[int, list[int]], fresh: dict[int, list[int]], dead: dict[Any, list[int]], end: int
) -> Iterator[dict[str, Any]]:
    """From the rounds in which each sensor was down or began afresh, and each link was dead."""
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


def _spans(rounds: list[int]) -> Iterator[list[int]]:
    """[first, last] of each unbroken stretch."""
    for _, stretch in groupby(enumerate(rounds), lambda pair: pair[1] - pair[0]):
        (_, first), *rest = stretch
        yield [first, rest[-1][1] if rest else first]


def _require_alike(folder: Path, scenario: Scenario, exported: Scenario) -> None:
    """Simulate the export beside the record."""
    recorded, scripted, planner = Engine(scenario), Engine(exported), Planner(scenario)
    with wrap_errors("The export"), np.errstate(all="ignore"):
        for (k, entry), plan in zip(each_entry(folder), Planner(exported).scripted(), strict=False):
            recorded.step(plan_from_entry(planner, k, entry))
            scripted.step(plan)
            if not np.allclose(scripted.estimates, recorded.estimates, TOLERANCE, TOLERANCE):
                raise RunError(f"{_CANNOT} no scripted fault gives what happened in round {k:,}.")
