"""What a service finds in its folder at a boot: nothing yet, a run to resume, or a finished one."""

from pathlib import Path

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.resume import require_same_run
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import InputError


def completed_run(folder: Path, scenario: Scenario) -> Summary | None:
    """The summary of a run that has nothing left to do."""
    summary = files.read_summary(folder) if folder.is_dir() else None
    if not summary or summary["status"] != "completed":
        return None
    require_same_run(folder, scenario)
    had_limit = files.read_scenario(folder).rounds is not None
    is_extended = scenario.rounds > summary["rounds"] if scenario.rounds else had_limit
    return None if is_extended else summary


def is_to_resume(folder: Path, scenario: Scenario) -> bool:
    """False if a new run may take the folder, as it holds no round and never could have.

    A run that was stopped before round 1 is resumed too, if its scenario is the same: its sensors
    may have saved rows under its id.
    """
    if not folder.is_dir():
        return False
    rounds, events = folder / files.ROUNDS, folder / files.EVENTS
    if _size(rounds) or (files.read_summary(folder) or {}).get("rounds"):
        return True
    seen = {event["event"] for event, _ in files.read_objects(events)} if _size(events) else set()
    if not seen:  # the first event comes after the files are laid out, and before any welcome
        return False
    try:
        require_same_run(folder, scenario)
    except InputError:
        return "started" in seen
    return True


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0
