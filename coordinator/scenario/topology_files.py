"""Reads edge lists, graphs, positions and contact traces into a scenario.

The content takes the place of the file's name, so a run's scenario.toml stands on its own.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from dremnet.coordinator.scenario.measured_links import inline_rates
from dremnet.coordinator.scenario.topology_columns import ROLES, choose_columns, is_header
from dremnet.coordinator.scenario.topology_graphs import read_graph
from dremnet.coordinator.scenario.topology_lines import (
    ROW_NUMBER,
    GraphTable,
    split_table,
    whole_number,
)
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.formats import read_lines
from dremnet.node.data.tables.lines import Lines, Origin
from dremnet.node.data.tables.text import read_text
from dremnet.node.data.tables.values import DateReader
from dremnet.node.protocol.data_settings import TableFormat

MAX_FILE_BYTES = 1 << 26
_NOT_TEXT = (".xlsx", ".xlsm", ".xls", ".ods", ".parquet")
_KEYS_FOR_READING = ("topology.columns", "topology.delivery", "topology.time")
_MISSING_LABELS = {"NA", "N/A", "NaN", "nan", "NULL", "null", "None", "#N/A", "-", "?"}
Warn = Callable[[str], None]


def put_graph_in_table(scenario: dict[str, Any]) -> None:
    """Wrap a networkx graph given as the topology in a table, so that other keys can be set."""
    if hasattr(scenario.get("topology"), "is_directed"):
        scenario["topology"] = {"kind": "edges", "edges": scenario["topology"]}


def inline_topology(scenario: dict[str, Any], changed: Collection[str], warn: Warn) -> None:
    """Replace a networkx graph or a `file` by its content, and count the sensors if need be."""
    put_graph_in_table(scenario)
    topology = scenario.get("topology")
    if not isinstance(topology, dict) or str(topology.get("kind")) not in ROLES:
        return
    if isinstance(topology.get("file"), str):
        _inline_file(scenario, Path(topology.pop("file")), warn)
    elif hasattr(topology.get("edges"), "is_directed"):
        _inline_graph(scenario, topology["edges"], "The graph", warn)
    elif keys := [key for key in _KEYS_FOR_READING if key in changed]:
        raise InputError(f"{keys[0]}: says how to read a file, so set topology.file with it.")


def _inline_file(scenario: dict[str, Any], path: Path, warn: Warn) -> None:
    topology = scenario["topology"]
    kind, given = topology["kind"], topology.get("columns", [])
    if not isinstance(given, list):
        raise InputError('topology.columns: must be a list, such as ["from", "to"] or [2, 3].')
    measured = {key: topology[key] for key in ("delivery", "time") if key in topology}
    # These keys came from the file that this one replaces.
    for key in ("labels", "edge_weights", "rates", "times"):
        topology.pop(key, None)
    if "positions" in topology:
        topology.pop("geographic", None)
    if path.suffix.lower() in _NOT_TEXT:
        lines = read_lines(str(path))
    elif (graph := read_graph(path, text := read_text(path, MAX_FILE_BYTES))) is None:
        lines = dict(Lines(iter(text.split("\n")), Origin(str(path))).rest())
    elif kind != "edges" or given or measured:
        raise InputError(f"{path} holds a graph, so it needs kind = 'edges', and no columns.")
    else:
        topology["origin"] = path.name
        _inline_graph(scenario, graph, str(path), warn)
        return
    table = split_table(path, lines, lambda cells: is_header(cells, kind, given))
    taken = {key: table.place(key, column) for key, column in measured.items()}
    places = choose_columns(table, kind, given, list(taken.values()))
    if not {*places[:2], ROW_NUMBER}.isdisjoint(taken.values()):
        raise InputError(f"topology: {' and '.join(taken)} must name a column with no other use.")
    names = [table.name(at) for at in dict.fromkeys([*places, *taken.values()]) if at != ROW_NUMBER]
    *others, last = (f"`{name}`" if isinstance(name, str) else str(name) for name in names)
    topology["origin"] = f"columns {', '.join(others)} and {last} of {path.name}"
    if kind == "radius":
        _inline_positions(scenario, table, places)
    elif kind == "contacts":
        links, times = _links(scenario, table, places[1:]), _times(table, places[0], topology)
        topology["contacts"] = [[t, *link] for t, link in zip(times, links, strict=True)]
    else:
        topology["edges"] = _links(scenario, table, places)
        _inline_weights(topology, lambda: table.numbers(places[2:]), str(path), warn)
        if "delivery" in taken:
            times = _times(table, taken["time"], topology) if "time" in taken else []
            inline_rates(topology, table, table.numbers([taken["delivery"]]), times)


def _inline_graph(scenario: dict[str, Any], graph: Any, where: str, warn: Warn) -> None:
    topology = scenario["topology"]
    if not len(graph):
        raise InputError(f"{where} has no nodes.")
    ids = _number_sensors(scenario, map(str, graph.nodes), where)
    default = graph.graph.get("edge_default", {}).get("weight", 1)
    edges = graph.edges(data=True)
    links = [(i, j, data.get("weight", data.get("Weight", default))) for i, j, data in edges]
    if topology.setdefault("directed", graph.is_directed()) and not graph.is_directed():
        links += [(j, i, weight) for i, j, weight in links]
    topology["edges"] = [[ids[str(i)], ids[str(j)]] for i, j, _ in links]
    _inline_weights(topology, lambda: [float(weight) for *_, weight in links], where, warn)


def _inline_weights(
    topology: dict[str, Any], read: Callable[[], list[float]], where: str, warn: Warn
) -> None:
    """Store the links' weights. Unreadable ones are an error only if the scenario uses them."""
    is_asked_for = topology.get("weights") == "file"
    try:
        weights = read()
    except (InputError, ValueError, TypeError, OverflowError) as error:
        if is_asked_for and isinstance(error, InputError):
            raise
        weights = [math.nan]
    if not weights or (set(weights) == {1} and not is_asked_for):
        return
    if all(map(math.isfinite, weights)):
        topology["edge_weights"] = weights
    elif is_asked_for:
        raise InputError(f"{where} has a weight that is not a number.")
    if not is_asked_for:
        zeros = ", even those of weight 0" if 0 in weights else ""
        warn(
            f"{where} has weights, which are not used: all its links count alike{zeros}. "
            'topology.weights = "file" uses them.'
        )


def _inline_positions(scenario: dict[str, Any], table: GraphTable, places: list[int]) -> None:
    topology, (id_place, *axes) = scenario["topology"], places
    if topology.get("geographic") and not (table.header or topology.get("columns")):
        raise InputError(f"{table.path}: say which column is which, in a header 'id lon lat'.")
    degrees = {str(table.name(place)).lower()[:2]: place for place in axes}
    if {"lo", "la"} <= set(degrees) and topology.setdefault("geographic", True):
        axes = [degrees["lo"], degrees["la"]]  # the longitude and the latitude, in either order
    labels = table.cells(id_place)
    ids, coordinates = _number_sensors(scenario, labels, str(table.path)), table.numbers(axes)
    positions: dict[int, list[float]] = {}
    for row, label in enumerate(labels):
        if ids[label] in positions:
            raise table.error(row, f"'{label}' has a position already.")
        positions[ids[label]] = coordinates[row :: len(labels)]
    topology["positions"] = [positions[sensor] for sensor in sorted(positions)]


def _links(scenario: dict[str, Any], table: GraphTable, places: list[int]) -> list[list[int]]:
    links = list(zip(table.cells(places[0]), table.cells(places[1]), strict=True))
    sizes = len({label for link in links[1:] for label in link}), len(links) - 1
    is_bare = len(table.columns) == 2 and not (table.header or "columns" in scenario["topology"])
    if is_bare and links[0] == tuple(map(str, sizes)):
        remedy = "Put # before it. If it is a link, add under [topology]:\n    columns = [1, 2]"
        raise table.refusal("its first line may be the numbers of sensors and links", remedy)
    ids = _number_sensors(scenario, _link_ends(table, links), str(table.path))
    return [[ids[i], ids[j]] for i, j in links]


def _link_ends(table: GraphTable, links: list[tuple[str, str]]) -> list[str]:
    """The distinct labels at the ends of links. A likely typo is refused, and not made a sensor."""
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


def _number_sensors(scenario: dict[str, Any], labels: Iterable[str], where: str) -> dict[str, int]:
    """Map a file's labels to sensor ids. Valid ids are kept, and others are numbered in order."""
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


def _times(table: GraphTable, place: int, topology: dict[str, Any]) -> list[float]:
    """A column of times: its numbers, or its dates and times as seconds."""
    if DateReader(TableFormat()).kind(table.cells(place)[0]):
        return table.dates(table.cells(place))
    times, slot = table.numbers([place]), topology.get("slot")
    first, last = min(times), max(times)
    # Spreadsheets number the days of this century from 36,526, and the time of day is a fraction.
    are_days = 36_526 <= first < last < 60_000 and any(round(t, 4) != t for t in times)
    if isinstance(slot, int | float) and (0 < last - first < slot or (are_days and slot >= 1)):
        raise table.refusal(
            f"its times go from {first:.9g} to {last:.9g}, which does not suit slot = {slot:g}",
            "Give slot in the times' unit. If they are a spreadsheet's numbers for dates, save "
            "the column as dates, such as 2024-05-01 12:00:00.",
        )
    return times
