"""Finds the last whole round in a run's folder, to carry on from there."""

from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError

_MAY_CHANGE = ("name", "rounds", "period", "settle", "network")


class Checkpoint(NamedTuple):
    ledger: Ledger
    estimates: Floats
    sizes: dict[str, int]  # of each log, up to the end of that round


def require_same_run(folder: Path, scenario: Scenario) -> None:
    recorded = files.read_scenario(folder).resolved
    for key in {*recorded, *scenario.resolved}.difference(_MAY_CHANGE):
        if recorded.get(key) != scenario.resolved.get(key):
            raise InputError(
                f"Cannot resume {folder}: its '{key}' differs from this scenario's. "
                f"Give {folder / files.SCENARIO} as the scenario."
            )
    if (files.read_summary(folder) or {}).get("trials"):
        raise InputError(f"Cannot resume {folder}: it holds a simulation.")


def find_checkpoint(folder: Path, scenario: Scenario) -> Checkpoint:
    """What follows the last round that both logs hold in full is a torn write."""
    accounted = max((e["round"] for e, _ in files.read_objects(folder / files.ROUNDS)), default=0)
    last = None
    for recorded in files.read_estimates(folder, scenario):
        if recorded[0] > accounted:
            break
        last = recorded
    if last is None:
        raise InputError(f"Cannot resume {folder}: {files.ESTIMATES} has no whole round.")
    k, estimates, estimates_size = last
    ledger, rounds_size = Ledger(scenario.sensors), 0
    for entry, end in files.read_objects(folder / files.ROUNDS):
        if entry["round"] > k:
            break
        ledger.restore(entry)
        rounds_size = end
    events_size = max((end for _, _, end in files.whole_lines(folder / files.EVENTS)), default=0)
    sizes = {files.ROUNDS: rounds_size, files.ESTIMATES: estimates_size, files.EVENTS: events_size}
    return Checkpoint(ledger, estimates, sizes)
