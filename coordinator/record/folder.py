"""The files of a run's folder, and how to read them while they grow or after a crash."""

import json
import re
import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from dremnet.coordinator.record.lines import blocks, split
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.errors import InputError

FORMAT = 1
SCENARIO = "scenario.toml"
ESTIMATES = "estimates.csv"
EVENTS = "events.jsonl"
ROUNDS = "rounds.jsonl"
ERRORS = "errors.csv"
SENSOR_MSE = "sensor_mse.csv"
TRIAL_MSE = "trial_mse.csv"
SUMMARY = "summary.json"
SITES = "sites.json"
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


def read_summary(folder: Path) -> Summary | None:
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


def read_objects(path: Path) -> Iterator[tuple[Any, int]]:
    """Each Event of events.jsonl or Entry of rounds.jsonl, and the offset of its end."""
    end = 0
    for number, line in enumerate(chain.from_iterable(map(split, blocks(path))), 1):
        try:
            found = json.loads(line)
            int(found["round"])
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path}, line {number}: the line is damaged.") from error
        end += len(line) + 1
        yield found, end
