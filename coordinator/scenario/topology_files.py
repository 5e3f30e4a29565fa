"""Reads edge lists, graphs, positions and contact traces into a scenario.

The content takes the place of the file's name, so a run's scenario.toml stands on its own.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from dremnet.coordinator.scenario.topology_doubts import Line
from dremnet.coordinator.scenario.topology_graphs import MAX_FILE_BYTES, read_graph
from dremnet.coordinator.scenario.topology_labels import link_ends, number_sensors
from dremnet.coordinator.scenario.topology_lines import Columns, read_columns
from dremnet.node.common.errors import InputError
from dremnet.node.data.pipe import is_live
from dremnet.node.data.tables import TableFormat
from dremnet.node.data.tables.dates import DateReader
from dremnet.node.data.tables.numbers import CellError, NumberReader, is_number
from dremnet.node.data.tables.stream import read_bytes

_KINDS = ("edges", "radius", "contacts")
Warn = Callable[[str], None]


def put_graph_in_table(scenario: dict[str, Any]) -> None:
    """A networkx graph may stand for the whole [topology] table, whose other keys can be set."""
    if hasattr(scenario.get("topology"), "is_directed"):
        scenario["topology"] = {"kind": "edges", "edges": scenario["topology"]}


def inline_topology(scenario: dict[str, Any], warn: Warn) -> None:
    """Replace a networkx graph or a `file` by its content, and count the sensors if need be."""
    put_graph_in_table(scenario)
    topology = scenario.get("topology")
    if not isinstance(topology, dict) or topology.get("kind") not in _KINDS:
        return
    if isinstance(topology.get("file"), str):
        _inline_file(scenario, Path(topology.pop("file")), warn)
    elif hasattr(topology.get("edges"), "is_directed"):
        _inline_graph(scenario, topology["edges"], "The graph", warn)


def _inline_file(scenario: dict[str, Any], path: Path, warn: Warn) -> None:
    topology = scenario["topology"]
    kind = topology["kind"]
    for key in ("labels", "edge_weights", "geographic" if "positions" in topology else ""):
        topology.pop(key, None)  # that of the file before
    # A pipe can be read only once.
    content = b"" if is_live(str(path)) else read_bytes(path, MAX_FILE_BYTES)
    if (graph := read_graph(path, content)) is not None:
        if kind != "edges":
            raise InputError(f"{path} holds a graph, so topology.kind must be 'edges'.")
        _inline_graph(scenario, graph, str(path), warn)
        return
    columns = read_columns(path, kind)
    rows = columns.rows
    # Spreadsheets that write 1.234 for 1234 separate by semicolons or tabs, and write 999 bare.
    tail = content[-200:]
    bare = any(cell.isdecimal() for _, c in rows for cell in (c[1:] if kind == "radius" else c[:1]))
    grouping = b";" in tail or (b"\t" in tail and bare)
    if kind == "radius":
        if topology.get("geographic") and not columns.has_header:
            raise InputError(
                f"{path}: say which column is which, in a header such as 'id lat lon'."
            )
        if columns.geographic:
            topology.setdefault("geographic", True)
        _inline_positions(scenario, path, rows, grouping and not columns.geographic)
        return
    ids = number_sensors(scenario, link_ends(path, rows), str(path))
    links = [[ids[cells[-2]], ids[cells[-1]]] for _, cells in rows]
    if kind == "edges":
        topology["edges"] = links
        _inline_weights(topology, _weights(topology, path, columns, b";" in tail), str(path), warn)
        return
    times = _times(path, rows, grouping)
    topology["contacts"] = [[t, *link] for t, link in zip(times, links, strict=True)]
    if columns.further:
        warn(
            f"{path} has further numbers, which are not used: a contact has no weight, "
            "and lasts one round."
        )


def _weights(topology: dict[str, Any], path: Path, columns: Columns, grouping: bool) -> list[float]:
    """NaN stands for weights that cannot be read, which is an error only if they are asked for."""
    try:
        return [weight for (weight,) in _numbers(path, columns.further, grouping)]
    except InputError:
        if topology.get("weights") == "file":
            raise
        return [math.nan]


def _inline_weights(topology: dict[str, Any], weights: list[float], where: str, warn: Warn) -> None:
    is_asked_for = topology.get("weights") == "file"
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


def _inline_graph(scenario: dict[str, Any], graph: Any, where: str, warn: Warn) -> None:
    table = scenario["topology"]
    if not len(graph):
        raise InputError(f"{where} has no nodes.")
    ids = number_sensors(scenario, map(str, graph.nodes), where)
    table.setdefault("directed", graph.is_directed())
    default = graph.graph.get("edge_default", {}).get("weight", 1)
    links = [
        (i, j, d.get("weight", d.get("Weight", default))) for i, j, d in graph.edges(data=True)
    ]
    if table["directed"] and not graph.is_directed():
        links += [(j, i, weight) for i, j, weight in links]
    table["edges"] = [[ids[str(i)], ids[str(j)]] for i, j, _ in links]
    try:
        weights = [float(weight) for *_, weight in links]
    except (ValueError, TypeError, OverflowError):
        weights = [math.nan]
    _inline_weights(table, weights, where, warn)


def _inline_positions(
    scenario: dict[str, Any], path: Path, rows: list[Line], grouping: bool
) -> None:
    ids = number_sensors(scenario, (cells[0] for _, cells in rows), str(path))
    places: dict[int, list[float]] = {}
    coordinates = _numbers(path, [Line(line, cells[1:]) for line, cells in rows], grouping)
    for (line, (label, *_)), place in zip(rows, coordinates, strict=True):
        if ids[label] in places:
            raise InputError(f"{path}, line {line}: '{label}' has a position already.")
        places[ids[label]] = place
    scenario["topology"]["positions"] = [places[sensor] for sensor in sorted(places)]


def _times(path: Path, rows: list[Line], grouping: bool) -> list[float]:
    """Numbers, or else dates and times as in a data file, in seconds."""
    dates = DateReader(TableFormat(time_unit="second"))
    if not (kind := dates.kind(rows[0].cells[0])):
        column = [Line(line, cells[:1]) for line, cells in rows]
        return [t for (t,) in _numbers(path, column, grouping)]
    times = []
    for line, (cell, *_) in rows:
        try:
            times.append(dates.read(cell, kind))
        except CellError:
            raise InputError(
                f"{path}, line {line}: '{cell}' is not a number, or a time that can be read for "
                "certain. Write all times alike, as in 2024-05-01 12:00:00."
            ) from None
    return times


def _numbers(path: Path, rows: list[Line], grouping: bool) -> list[list[float]]:
    reader = NumberReader(TableFormat())
    shown = (reader.mark_shown(cell) for _, cells in rows for cell in cells)
    reader.mark, reader.assume_point = next(filter(None, shown), None), not grouping

    def read(line: int, cell: str) -> float:
        with suppress(CellError):
            if (value := reader.read_plain(cell) or reader.read(cell)) is not None:
                return value
        cause = "is not a number"
        if is_number(cell):
            cause = "has a mark that may be for decimals or thousands. Write 1234, or 1.2340"
        raise InputError(f"{path}, line {line}: '{cell}' {cause}.")

    return [[read(line, cell) for cell in cells] for line, cells in rows]
