"""Graph formats that networkx and SciPy parse: GraphML, GML, Pajek and Matrix Market."""

import io
import re
import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from dremnet.coordinator.scenario.section import MAX_SENSORS
from dremnet.node.common.errors import InputError


def read_graph(path: Path, text: str) -> Any:
    """A networkx graph, or None if the text is in none of these formats."""
    for name, (signature, parse) in _FORMATS.items():
        if re.search(signature, text[:8192]):
            import networkx  # slow to load, and needed only here

            faults = (SyntaxError, ValueError, LookupError, TypeError, AttributeError)
            try:
                with warnings.catch_warnings(action="ignore"):  # about unused attributes
                    return parse(networkx, text.strip())
            except (*faults, ArithmeticError, RuntimeError, networkx.NetworkXError) as error:
                cause = str(error).rstrip(".")
                raise InputError(f"{path} cannot be read as {name}: {cause}.") from error
    return None


def _unread(networkx: Any, text: str) -> Any:
    raise ValueError("save it as GraphML or an edge list, or give the networkx graph in Python")


def _graphml(networkx: Any, text: str) -> Any:
    """Read GraphML. networkx needs one flat graph with links all one-way or all two-way."""
    root = ElementTree.fromstring(text)
    graph, *others = root.findall(".//{*}graph")
    if others:
        raise ValueError("it has groups or several graphs. Ungroup it, and save just one")
    default = "true" if graph.get("edgedefault") == "directed" else "false"
    links = graph.findall("{*}edge")
    two_way = [link for link in links if link.attrib.pop("directed", default) in ("false", "0")]
    graph.set("edgedefault", "directed" if len(two_way) < len(links) else "undirected")
    for link in two_way if len(two_way) < len(links) else ():
        back = {"source": link.attrib["target"], "target": link.attrib["source"]}
        ElementTree.SubElement(graph, link.tag, back).extend(link)
    return networkx.parse_graphml(ElementTree.tostring(root))


def _gml(networkx: Any, text: str) -> Any:
    """Read GML as a multigraph, since networkx refuses repeated links otherwise."""
    text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    graph = networkx.parse_gml(text, label=None)
    for *_, link in graph.edges(data=True):
        link.setdefault("weight", link.get("value", 1))
    return _with_labels(networkx, graph, dict(graph.nodes(data="label")))


def _pajek(networkx: Any, text: str) -> Any:
    """Read Pajek a section of links at a time, each with all vertices, as networkx needs."""
    text = re.sub(r"(?m)^[ \t]*[%#].*", "", text)
    labels: dict[str, str | None] = {}
    graphs = []
    for title, rest, body in re.findall(r"(?m)^[ \t]*\*(\w+)(.*)((?:\n(?![ \t]*\*).*)*)", text):
        title, lines = title.lower(), [line for line in body.splitlines() if line.strip()]
        if title == "vertices" and not labels:
            labels = {str(i + 1): None for i in range(_checked_size(int(rest.split()[0])))}
            labels |= {words[0]: words[1] for words in map(shlex.split, lines) if words[1:]}
        elif title in ("edges", "arcs", "edgeslist", "arcslist", "matrix") and lines:
            if title.endswith("list"):
                lines = [f"{i} {j}" for i, *others in map(str.split, lines) for j in others]
            vertices = [f"*vertices {len(labels)}", *(f"{i} {i}" for i in labels)]
            graphs += [networkx.parse_pajek([*vertices, f"*{title.removesuffix('list')}", *lines])]
            if len(graphs[-1]) > len(labels) or any(len(line.split()) < 2 for line in lines):
                raise ValueError(f"a link has only one end, or one outside 1 to {len(labels)}")
    is_directed = any(graph.is_directed() for graph in graphs)
    kind = networkx.MultiDiGraph if is_directed else networkx.MultiGraph
    whole = networkx.empty_graph(labels, kind)
    whole.add_edges_from(link for graph in graphs for link in kind(graph).edges(data=True))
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
    kind = networkx.DiGraph if (matrix != matrix.T).nnz else networkx.Graph
    graph = networkx.from_scipy_sparse_array(matrix, create_using=kind)
    return networkx.convert_node_labels_to_integers(graph, 1)


def _checked_size(nodes: int) -> int:
    if nodes > MAX_SENSORS:
        raise ValueError(f"it has {nodes:,} nodes, where the limit is {MAX_SENSORS:,}")
    return nodes


def _with_labels(networkx: Any, graph: Any, labels: dict[Any, Any]) -> Any:
    """The graph with its nodes renamed to their labels, if each has a distinct one."""
    distinct = {str(label) for label in labels.values() if label is not None}
    return networkx.relabel_nodes(graph, labels) if len(distinct) == len(graph) else graph


_FORMATS: dict[str, tuple[str, Callable[[Any, str], Any]]] = {
    "GraphML": (r"<graphml", _graphml),
    "Matrix Market": (r"(?i)\A\s*%+MatrixMarket", _matrix_market),
    "Pajek": (r"(?im)^\s*\*vertices\s", _pajek),
    "GML": (r"(?m)^\s*graph\s*\[\s*\w+\s", _gml),
    "GEXF": (r"<gexf", _unread),
    "Graphviz DOT": (r"(?m)^\s*(strict\s+)?(di)?graph\b[^\n\[]*\s*\{", _unread),
    "JSON": (r'\A\s*(\[\s*)?\{\s*"(?!.*\}\s*\n\s*\w)', _unread),  # unless a table follows
    "UCINET DL": (r"(?i)\A\s*dl\s+n\s*=", _unread),
}
