"""The files of a run's folder, and how to read them while they grow or after a crash."""

import json
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError

FORMAT = 1
SCENARIO = "scenario.toml"
ESTIMATES = "estimates.csv"
EVENTS = "events.jsonl"
ROUNDS = "rounds.jsonl"
ERRORS = "errors.csv"
SUMMARY = "summary.json"
_RESOLVED_SCENARIO_BYTES = 1 << 30  # it holds the content of a topology file


def default_folder(name: str, parent: Path = Path("runs")) -> Path:
    """A new folder's path, named after the scenario and the time."""
    stem = re.sub(r"[^\w.-]+", "-", name)[:60].strip("-.") or "run"
    first = parent / f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder, copy = first, 1
    while folder.exists():
        copy += 1
        folder = first.with_name(f"{first.name}-{copy}")
    return folder


def read_scenario(folder: Path) -> Scenario:
    if not (folder / SCENARIO).is_file():
        raise InputError(f"{folder} is not a run's folder: it has no {SCENARIO}.")
    return load_scenario(folder / SCENARIO, max_bytes=_RESOLVED_SCENARIO_BYTES)


def read_summary(folder: Path) -> dict[str, Any] | None:
    """None while the run goes on, and after its coordinator was killed."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
        if summary["format"] > FORMAT:
            raise InputError(f"{folder} was written by a newer dremnet. Upgrade to read it.")
    except FileNotFoundError:
        return None
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}.") from error
    return summary


def whole_lines(path: Path) -> Iterator[tuple[int, bytes, int]]:
    """Each finished line with its number, and the offset of its end."""
    end = 0
    try:
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                end += len(line)
                if line.endswith(b"\n"):
                    yield number, line, end
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_objects(path: Path) -> Iterator[tuple[dict[str, Any], int]]:
    """Each object of events.jsonl or rounds.jsonl, and the offset of its end."""
    for number, line, end in whole_lines(path):
        try:
            found = json.loads(line)
            int(found["round"])
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path}, line {number}: the line is damaged.") from error
        yield found, end


def read_estimates(folder: Path, scenario: Scenario) -> Iterator[tuple[int, Floats, int]]:
    """Each complete round: its number, its estimates as [sensor, d], and the offset of its end."""
    path = folder / ESTIMATES
    rows: list[list[float]] = []
    k = -1
    for number, line, end in whole_lines(path):
        if number == 1 or line.isspace():
            continue
        try:
            round_, sensor, *values = map(float, line.split(b","))
            in_order = round_ == k if rows else round_ > k
            if not (in_order and sensor == len(rows) + 1 and len(values) == scenario.dimension):
                raise ValueError
            k = int(round_)
        except (ValueError, OverflowError):
            due = f"round {k}" if rows else f"the round after {k}"
            raise DamagedRecordError(
                f"{path}, line {number}: expected the estimate of sensor {len(rows) + 1} in {due}."
            ) from None
        rows.append(values)
        if len(rows) == scenario.sensors:
            yield k, np.array(rows), end
            rows = []


class DamagedRecordError(InputError):
    """estimates.csv is not as a run writes it."""
