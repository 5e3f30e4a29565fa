"""Adds, lists and heals the faults of a live run, for the command, the page and Python."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.requests import ask
from dremnet.coordinator.rounds.injection import Fault, FaultRequest, describe_faults
from dremnet.coordinator.scenario.faults import AnyFault
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.protocol.settings import read_toml

_START_SECONDS = 10


class Change(NamedTuple):
    healed: list[Fault]
    added: list[Fault]
    warnings: list[str]

    def __str__(self) -> str:
        said = [
            f"Fault {fault.number} is healed from round {(fault.last_round or 0) + 1:,}: "
            f"{fault.text}."
            for fault in self.healed
        ]
        said += [f"Fault {f.number} is in force {when(f)}: {f.text}." for f in self.added]
        return " ".join(said) or "No fault is in force."


def when(fault: Fault) -> str:
    end = f" to {fault.last_round:,}" if fault.last_round else ""
    return f"from round {fault.first_round:,}{end}"


def change_faults(
    folder: Path, request: FaultRequest, say: Callable[[str], None] = lambda _: None
) -> Change:
    """Ask a live run to change its faults, and return the change once it holds."""
    wait_for_run(folder)
    answer = ask(folder, request.model_dump(), say)
    if "refusal" in answer:
        raise InputError(answer["refusal"])
    every = describe_faults(_read_faults(folder))
    healed, added = ([every[number - 1] for number in answer[key]] for key in ("healed", "added"))
    return Change(healed, added, answer["warnings"])


def faults_in_force(folder: Path) -> list[Fault]:
    """The faults in force in the run's next round, or in its last if it has ended."""
    _require_run(folder)
    every = _read_faults(folder)
    if summary := files.read_summary(folder):
        return describe_faults(every, summary["rounds"])
    changed = files.read_changed_faults(folder)
    rounds = [changed.round if changed else 1]
    with suppress(InputError), files.open_log(folder / files.ROUNDS) as log:
        rounds.append(log.round_before() + 1)
    with suppress(OSError, ValueError, LookupError):  # rounds.jsonl may omit recent rounds
        rounds.append(json.loads((folder / files.SITES).read_bytes())["round"] + 1)
    return describe_faults(every, max(rounds))


def wait_for_run(folder: Path) -> None:
    """Give a run that was started just now the time to make its folder."""
    give_up = time.monotonic() + _START_SECONDS
    while not (folder / files.SCENARIO).exists() and time.monotonic() < give_up:
        time.sleep(0.05)
    _require_run(folder)


def _require_run(folder: Path) -> None:
    if not (folder / files.SCENARIO).is_file():
        raise InputError(
            f"{folder} holds no run. Name the folder that the run writes, once it has begun."
        )


def _read_faults(folder: Path) -> list[AnyFault]:
    """Read only a run's faults, so that the rest of its scenario's plug-ins need not be loaded."""
    changed = files.read_changed_faults(folder)
    text = (folder / files.SCENARIO).read_text(encoding="utf-8-sig", errors="replace")
    with wrap_errors(f"Reading {folder}"):
        tables = changed.faults if changed else read_toml(text).get("faults", [])
        return TypeAdapter(list[AnyFault]).validate_python(tables)
