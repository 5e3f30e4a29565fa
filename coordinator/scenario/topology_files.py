"""Reads edge lists, GraphML, networkx graphs, positions and contact traces into a scenario.

The content takes the place of the file's name, so a run's scenario.toml stands on its own.
"""

import io
import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dremnet.coordinator.scenario.topology_labels import link_ends, number_sensors
from dremnet.coordinator.scenario.topology_lines import Line, read_columns
from dremnet.node.common.errors import InputError
from dremnet.node.sources.pipe import is_live
from dremnet.node.tables import TableFormat, read_text
from dremnet.node.tables.numbers import CellError, NumberReader, is_number
from dremnet.node.tables.stream import read_bytes

MAX_FILE_BYTES = 1 << 26
_KINDS = ("edges", "radius", "contacts")
_XML_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")


def inline_topology(scenario: dict[str, Any]) -> None:
    """Replace a networkx graph or a `file` by its content, and count the sensors if need be."""
    topology: Any = scenario.get("topology")
    if hasattr(topology, "is_directed"):
        scenario["topology"] = {"kind": "edges"}
        _inline_graph(scenario, topology, "The graph")
        return
    if not (isinstance(topology, dict) and isinstance(topology.get("file"), str)):
        return
    if (kind := topology.get("kind")) not in _KINDS:
        return
    path = Path(topology.pop("file"))
    topology.pop("labels", None)  # those of the file before
    # A pipe can be read only once.
    content = b"" if is_live(str(path)) else read_bytes(path, MAX_FILE_BYTES)
    if kind == "edges" and b"<graphml" in content[:8192].replace(b"\0", b""):
        _inline_graph(scenario, _read_graphml(path, content), str(path))
        return
    rows = read_columns(path, kind)
    # Spreadsheets that write 1.234 for 1234 separate by semicolons or tabs, and write 999 bare.
    tail = content[-200:]
    bare = any(cell.isdecimal() for _, c in rows for cell in (c[1:] if kind == "radius" else c[:1]))
    grouping = b";" in tail or (b"\t" in tail and bare)
    if kind == "radius":
        _inline_positions(scenario, path, rows, grouping)
        return
    ids = number_sensors(scenario, link_ends(path, rows), str(path))
    links = [[ids[cells[-2]], ids[cells[-1]]] for _, cells in rows]
    if kind == "edges":
        topology["edges"] = links
    else:
        times = _times(path, rows, grouping)
        topology["contacts"] = [[t, *link] for t, link in zip(times, links, strict=True)]


def _read_graphml(path: Path, content: bytes) -> Any:
    import networkx  # slow to load, and needed only here

    # An editor that saves in another encoding leaves the declaration as it was.
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)", content)
    try:
        if declared:
            text = content.decode(declared[1].decode(), "replace")
        else:
            text = read_text(path, MAX_FILE_BYTES)
        with warnings.catch_warnings(action="ignore"):  # about attributes, which are not used
            return networkx.read_graphml(io.StringIO(_XML_DECLARATION.sub("", text)))
    except (SyntaxError, ValueError, LookupError, TypeError, networkx.NetworkXError) as error:
        raise InputError(f"{path} is not GraphML: {error}.") from error


def _inline_graph(scenario: dict[str, Any], graph: Any, where: str) -> None:
    table = scenario["topology"]
    if not len(graph):
        raise InputError(f"{where} has no nodes.")
    ids = number_sensors(scenario, map(str, graph.nodes), where)
    table.setdefault("directed", graph.is_directed())
    table["edges"] = [[ids[str(i)], ids[str(j)]] for i, j in graph.edges()]
    if table["directed"] and not graph.is_directed():
        table["edges"] += [edge[::-1] for edge in table["edges"]]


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
    """Numbers, or else ISO 8601 dates and times, as seconds."""
    if not re.match(r"\d{4}-\d\d-\d\d", rows[0].cells[0]):
        column = [Line(line, cells[:1]) for line, cells in rows]
        return [t for (t,) in _numbers(path, column, grouping)]
    times = []
    for line, (cell, *_) in rows:
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            raise InputError(f"{path}, line {line}: '{cell}' is not an ISO 8601 time.") from None
        times.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return times


def _numbers(path: Path, rows: list[Line], grouping: bool) -> list[list[float]]:
    reader = NumberReader(TableFormat())
    reader.learn_mark((cell for _, cells in rows for cell in cells), (), assume_point=not grouping)

    def read(line: int, cell: str) -> float:
        with suppress(CellError):
            if (value := reader.read(cell)) is not None:
                return value
        cause = "is not a number"
        if is_number(cell):
            cause = "has a mark that may be for decimals or thousands. Write 1234, or 1.2340"
        raise InputError(f"{path}, line {line}: '{cell}' {cause}.")

    return [reader.read_plain(cells) or [read(line, c) for c in cells] for line, cells in rows]
