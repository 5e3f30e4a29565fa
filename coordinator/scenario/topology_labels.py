"""From what a file calls its sensors to the ids 1..n."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from dremnet.coordinator.scenario.topology_lines import GraphTable
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.columns import fold

_MISSING_LABELS = {"NA", "N/A", "NaN", "nan", "NULL", "null", "None", "#N/A", "-", "?"}


def link_ends(table: GraphTable, links: list[tuple[str, str]]) -> list[str]:
    """The labels at the ends of links. A likely slip is refused, lest it become a sensor."""
    uses = Counter(label for link in links for label in link)
    names = [label for label in uses if whole_number(label) is None]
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
        row = next(row for row, link in enumerate(links) if name in link)
        raise table.error(row, f"'{name}' {cause}.")
    if odd := set(table.counts) - {len(uses), len(links)}:
        raise table.refusal(
            f"the number {min(odd)} stands above {len(links)} links between {len(uses)} sensors",
            "Keep only the lines that are links. `sensors` sets the number of sensors.",
        )
    return list(uses)


def number_sensors(scenario: dict[str, Any], labels: Iterable[str], where: str) -> dict[str, int]:
    """Sensor ids for a file's labels: the labels themselves if they are ids, else in order."""
    distinct = dict.fromkeys(labels)
    values: dict[str, Any] = {label: whole_number(label) for label in distinct}
    if None in values.values():
        # Names keep the order in which the file first gives them.
        values = {label: position for position, label in enumerate(distinct)}
    ranks = {value: rank for rank, value in enumerate(sorted(set(values.values())), 1)}
    sensors = scenario.setdefault("sensors", len(ranks))
    if type(sensors) is int and all(1 <= value <= sensors for value in ranks):
        return values
    if type(sensors) is int and sensors != len(ranks):
        raise InputError(
            f"{where} names {len(ranks)} sensors, but the scenario has {sensors}. "
            f"Set sensors = {len(ranks)}, or leave that key out."
        )
    ids = {label: ranks[value] for label, value in values.items()}
    by_id = {sensor: label for label, sensor in ids.items()}
    scenario["topology"]["labels"] = [by_id[sensor] for sensor in sorted(by_id)]
    return ids


def whole_number(label: str) -> int | None:
    """The whole number in a label, or None. A spreadsheet's 1157.0 and 1,157 are both 1157."""
    found = re.fullmatch(r"([1-9]\d{0,2}(?:[,.'\s]\d{3})+)|(-?\d{1,99})(?:[.,]0*)?", label)
    return int(re.sub(r"[^-\d]", "", found[1] or found[2])) if found else None
