"""From what a file calls its sensors to the ids 1..n."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dremnet.coordinator.scenario.topology_doubts import Line
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.columns import fold

_GROUPED = re.compile(r"[1-9]\d{0,2}([,.'\s]\d{3}){1,2}")  # a spreadsheet's 1,157 is the id 1157
_MISSING_LABELS = {"NA", "N/A", "NaN", "nan", "NULL", "null", "None", "#N/A", "-", "?"}


def link_ends(path: Path, rows: list[Line]) -> list[str]:
    """The labels at the ends of links. A slip must not become one more sensor."""
    uses = Counter(label for _, cells in rows for label in cells[-2:])
    names = [label for label in uses if _as_number(label) is None]
    spelling: dict[str, str] = {}
    for name in names:
        if name in _MISSING_LABELS:
            cause = "marks a missing value, not a sensor"
        elif uses[name] == 1 and 2 * len(names) < len(uses):
            cause = "occurs once, among numbered sensors. Number it, or put # before the line"
        elif (other := spelling.setdefault(fold(name).rstrip(".,;"), name)) != name:
            cause = f"may or may not be '{other}'. Spell them alike, or clearly apart"
        else:
            continue
        line = next(line for line, cells in rows if name in cells[-2:])
        raise InputError(f"{path}, line {line}: '{name}' {cause}.")
    return list(uses)


def number_sensors(scenario: dict[str, Any], labels: Iterable[str], where: str) -> dict[str, int]:
    """Sensor ids for a file's labels: the labels themselves if they are ids, else in order."""
    distinct = dict.fromkeys(labels)
    values: dict[str, Any] = {label: _as_number(label) for label in distinct}
    if None in values.values():
        # Names keep the order in which the file first gives them.
        values = {label: position for position, label in enumerate(distinct)}
    ranks = {value: rank for rank, value in enumerate(sorted(set(values.values())), 1)}
    sensors = scenario.setdefault("sensors", len(ranks))
    if type(sensors) is int and all(1 <= value <= sensors and not value % 1 for value in ranks):
        return {label: int(value) for label, value in values.items()}
    if type(sensors) is int and sensors != len(ranks):
        raise InputError(
            f"{where} names {len(ranks)} sensors, but the scenario has {sensors}. "
            f"Set sensors = {len(ranks)}, or leave that key out."
        )
    ids = {label: ranks[value] for label, value in values.items()}
    by_id = {sensor: label for label, sensor in ids.items()}
    scenario["topology"]["labels"] = [by_id[sensor] for sensor in sorted(by_id)]
    return ids


def _as_number(cell: str) -> float | None:
    if "_" in cell:
        return None
    if _GROUPED.fullmatch(cell):
        cell = re.sub(r"\D", "", cell)
    try:
        # As an integer if it is one, or long ids would be rounded into each other.
        number = int(cell) if cell.isdecimal() else float(cell.replace("−", "-"))
        return number if math.isfinite(number) else None
    except (ValueError, OverflowError):
        return None
