"""Graph formats that networkx and SciPy parse: GraphML, GML, Pajek and Matrix Market."""

import io
import re
import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dremnet.coordinator.scenario.section import MAX_SENSORS
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables import read_text

MAX_FILE_BYTES = 1 << 26
_XML_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*>")
_UNREAD_FORMATS = {
    "GEXF": rb"<gexf",
    "Graphviz DOT": rb"(?m)^\s*(strict\s+)?(di)?graph\b[^\n\[]*\s*\{",
    "JSON": rb'\A\W{0,9}\{\s*"',
    "UCINET DL": rb"(?i)\A\W{0,9}dl\s+n\s*=",
}


def read_graph(path: Path, content: bytes) -> Any:
    """A networkx graph, or None if the content is in none of these formats."""
    start = content[:8192].replace(b"\0", b"")
    for name, (signature, parse) in _FORMATS.items():
        if re.search(signature, start):
            import networkx  # slow to load, and needed only here

            faults = (SyntaxError, ValueError, LookupError, TypeError, AttributeError)
            try:
                with warnings.catch_warnings(action="ignore"):  # about unused attributes
                    return parse(networkx, _text(path, content))
            except (*faults, ArithmeticError, RuntimeError, networkx.NetworkXError) as error:
                raise InputError(f"{path} is not {name}: {str(error).rstrip('.')}.") from error
    for name, signature in _UNREAD_FORMATS.items():
        if re.search(signature, start):
            raise InputError(
                f"{path} is {name}, which is not read. Save it as GraphML or an edge list, "
                "or give the networkx graph in Python."
            )
    return None


def _text(path: Path, content: bytes) -> str:
    # An editor that saves in another encoding leaves the declaration as it was.
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.(?!(?i:utf))([\w-]+)", content)
    if declared:
        return content.decode(declared[1].decode(), "replace")
    return read_text(path, MAX_FILE_BYTES)


def _graphml(networkx: Any, text: str) -> Any:
    return networkx.read_graphml(io.StringIO(_XML_DECLARATION.sub("", text)))


def _gml(networkx: Any, text: str) -> Any:
    graph = networkx.parse_gml(text, label=None)
    for *_, link in graph.edges(data=True):
        link.setdefault("weight", link.get("value", 1))
    return _with_labels(networkx, graph, dict(graph.nodes(data="label")))


def _pajek(networkx: Any, text: str) -> Any:
    """networkx needs a line for each vertex, and reads one plain section of links at a time."""
    text = re.sub(r"(?m)^[ \t]*[%#].*", "", text)
    parts = re.split(r"(?m)^[ \t]*\*(\w+)(.*)", text)[1:]
    labels: dict[int, str | None] = {}
    graphs = []
    for title, rest, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        title, lines = title.lower(), [line for line in body.splitlines() if line.strip()]
        if title == "vertices" and not labels:
            labels = dict.fromkeys(range(1, _checked_size(int(rest.split()[0])) + 1))
            named = (words for words in map(shlex.split, lines) if len(words) > 1)
            labels |= {int(words[0]): words[1] for words in named}
        elif title in ("edges", "arcs", "edgeslist", "arcslist", "matrix") and lines:
            if title.endswith("list"):
                lines = [f"{i} {j}" for i, *others in map(str.split, lines) for j in others]
            if title != "matrix" and min(len(line.split()) for line in lines) < 2:
                raise ValueError("a link has only one end")
            vertices = [f"*vertices {len(labels)}", *(f"{i} {i}" for i in labels)]
            graph = networkx.parse_pajek([*vertices, f"*{title.removesuffix('list')}", *lines])
            if len(graph) > len(labels):
                raise ValueError(f"a link names a vertex outside 1 to {len(labels)}")
            graphs.append(networkx.relabel_nodes(graph, int))
    is_directed = any(graph.is_directed() for graph in graphs)
    whole = networkx.MultiDiGraph() if is_directed else networkx.MultiGraph()
    whole.add_nodes_from(labels)
    for graph in graphs:
        whole.add_edges_from((graph.to_directed() if is_directed else graph).edges(data=True))
    return _with_labels(networkx, whole, labels)


def _matrix_market(networkx: Any, text: str) -> Any:
    """The entry in row i and column j is a link from i to j."""
    from scipy import io as matrix_io
    from scipy.sparse import coo_array

    content = text.strip().encode() + b"\n"
    rows, columns, entries, *_ = matrix_io.mminfo(io.BytesIO(content))
    if rows != columns or entries > 2 * len(content):
        raise ValueError("the matrix must be square, and have the entries that it declares")
    _checked_size(rows)
    matrix = coo_array(matrix_io.mmread(io.BytesIO(content)))
    graph = networkx.DiGraph() if (matrix != matrix.T).nnz else networkx.Graph()
    graph.add_nodes_from(range(1, rows + 1))
    links = (matrix.row + 1).tolist(), (matrix.col + 1).tolist(), matrix.data.tolist()
    graph.add_weighted_edges_from(zip(*links, strict=True))
    return graph


def _checked_size(nodes: int) -> int:
    if nodes > MAX_SENSORS:
        raise ValueError(f"it has {nodes:,} nodes, where the limit is {MAX_SENSORS:,}")
    return nodes


def _with_labels(networkx: Any, graph: Any, labels: dict[Any, Any]) -> Any:
    """Labels name the sensors only if each node has its own."""
    distinct = {str(label) for label in labels.values() if label is not None}
    return networkx.relabel_nodes(graph, labels) if len(distinct) == len(graph) else graph


_FORMATS: dict[str, tuple[bytes, Callable[[Any, str], Any]]] = {
    "GraphML": (rb"<graphml", _graphml),
    "Matrix Market": (rb"(?i)\A\W{0,9}%MatrixMarket", _matrix_market),
    "Pajek": (rb"(?im)(^|\r)\W{0,4}\*vertices\s", _pajek),
    "GML": (rb"(?m)(^|\r)\W{0,4}graph\s*\[\s*\w+\s", _gml),
}
