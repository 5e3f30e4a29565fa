"""Finds where a network may break from its graph and its regressors, without a simulation."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import networkx
import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.topology import Edges
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.signals import survey_signals
from dremnet.display.scene.graph import links_over
from dremnet.node.common.errors import InputError

Element = tuple[int, ...]  # a sensor's id, or those of a link's two ends
Failures = tuple[Element, ...]
_MAX_SENSORS = 2000
_SURVEYED_ROUNDS = 300
_SURVEY_MICROSECONDS = 4e5
_MOST_WEIGHTS = 200_000  # in a schedule that is written out as matrices


class NetworkMap:
    """All links that any round has, each without its direction."""

    def __init__(self, scenario: Scenario) -> None:
        if scenario.sensors > _MAX_SENSORS:
            raise InputError(f"stress takes at most {_MAX_SENSORS:,} sensors.")
        self._scenario, self._topology = scenario, scenario.make_topology()
        rounds = min(self._topology.period or _SURVEYED_ROUNDS, scenario.rounds or 1)
        self._graph = networkx.empty_graph(scenario.ids.tolist())
        pairs = (links_over(self._topology, rounds) + 1).tolist()
        if measured := scenario.measured_loss:
            graph = self._topology.graph(1)
            pairs = graph.pairs(graph.is_link & ~measured.blocked_in(graph))
        self._graph.add_edges_from(pairs)
        links = sorted(tuple(sorted(link)) for link in self._graph.edges)
        self.elements: list[Element] = [*((sensor,) for sensor in self._graph), *links]
        method = Method(scenario)
        signals = survey_signals(scenario, method, _SURVEY_MICROSECONDS, _SURVEYED_ROUNDS, True)
        self._excited: list[int] = []
        self._seeing: list[list[int]] = []  # for each parameter, the sensors that measure it
        if signals:
            alone = signals.excited if method.mixes else signals.full_rank
            self._excited = scenario.ids[alone].tolist()
            self._seeing = [
                scenario.ids[column.any(axis=0)].tolist() for column in signals.factors[..., :-1].T
            ]

    def weak_points(self, most: int) -> Iterator[list[Element]]:
        """Sets of up to `most` elements whose loss removes the excitation, or cuts a sensor off."""
        for sensors in (self._excited, *self._seeing):
            if 0 < len(sensors) <= most:
                yield [(sensor,) for sensor in sensors]
        # `split` has a vertex for each sensor and each link, so its vertex cuts can mix the two.
        split = networkx.empty_graph(self.elements)
        split.add_edges_from(
            (link, (end,)) for link in self.elements if len(link) == 2 for end in link
        )
        sources = self._excited if 0 < len(self._excited) < len(self._graph) else [1]
        split.add_edges_from(((), (sensor,)) for sensor in sources)
        for sensor in sorted(self._graph, key=self._graph.degree):
            is_reached = sensor not in sources and networkx.has_path(split, (), (sensor,))
            if is_reached and len(cut := networkx.minimum_node_cut(split, (), (sensor,))) <= most:
                yield sorted(cut)
            if self._graph.degree[sensor] <= most:
                yield [tuple(sorted((sensor, other))) for other in self._graph[sensor]]

    def absent_links(self, worst: Sequence[tuple[Failures, float]]) -> list[Element]:
        """The links that could be added, by how much they shorten paths in the `worst` cases."""
        n, period = self._scenario.sensors, self._topology.period
        is_pushed = self._topology.graph(1).pushed  # Matrices cannot hold push weights.
        if not period or period * n * n > _MOST_WEIGHTS or (is_pushed and period > 1):
            return []
        if self._scenario.measured_loss and self._topology.settings.weights == "file":
            return []  # A new link would need a weight, and matrices have no delivery rates.
        gains, excited = np.zeros((n, n)), np.isin(self._scenario.ids, self._excited)
        for case, mse in worst:
            rest = self._graph.copy()
            rest.remove_edges_from(each for each in case if len(each) == 2)
            gone = [each[0] for each in case if len(each) == 1]
            rest.remove_edges_from(list(rest.edges(gone)))
            hops = np.minimum(networkx.floyd_warshall_numpy(rest), n)
            hops[np.array(gone, int) - 1] = hops[:, np.array(gone, int) - 1] = 0
            gains += min(mse, 1e100) * hops * (1 + (excited[:, None] | excited))
        absent = (pair for pair in combinations(self._graph, 2) if not self._graph.has_edge(*pair))
        return sorted(absent, key=lambda pair: -gains[pair[0] - 1, pair[1] - 1])

    def with_link(self, link: Element) -> dict[str, Any]:
        """The change to the scenario that adds a `link`, in both directions and in every round."""
        topology, rule = self._topology, self._topology.settings.weights
        if isinstance(edges := self._scenario.topology, Edges) and edges.rates:
            return _with_measured_link(edges, link)
        graphs = [topology.graph(k + 1) for k in range(topology.period or 1)]
        if len(graphs) == 1 and rule != "file":
            pairs = [*graphs[0].pairs(graphs[0].is_link), link, link[::-1]]
            table = {"edges": pairs, "directed": topology.directed, "weights": rule}
            return {"topology": {"kind": "edges", **table}}
        matrices = np.zeros((len(graphs), topology.sensors, topology.sensors))
        i, j = np.subtract(link, 1)
        for matrix, graph in zip(matrices, graphs, strict=True):
            matrix[graph.receivers, graph.senders] = graph.weights
            # Each end gives up some of its own weight, so all sums stay as they are.
            share = min(matrix[i, i], matrix[j, j]) / 2
            matrix[[i, j, i, j], [j, i, i, j]] += [share, share, -share, -share]
        return {"topology": {"kind": "matrices", "matrices": matrices}}


def _with_measured_link(topology: Edges, link: Element) -> dict[str, Any]:
    """The change that adds a link with the mean delivery rate. It replaces a dead one, if any."""
    is_timed, both = bool(topology.times), [list(link), list(link[::-1])]
    kept = [number for number, edge in enumerate(topology.edges) if edge not in both]
    count = 1 + topology.directed
    added: dict[str, list[Any]] = {
        "edges": both[:count],
        "rates": [[topology.mean_rate] if is_timed else topology.mean_rate] * count,
    }
    if topology.times:
        added["times"] = [topology.times[0][:1]] * count
    return {"topology.edge_weights": None} | {
        f"topology.{key}": [getattr(topology, key)[number] for number in kept] + new
        for key, new in added.items()
    }
