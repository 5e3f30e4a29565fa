"""`among = "present"`: a generated graph is laid over the sensors that are up, in order of id."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dremnet.topologies.graph import Graph
from dremnet.topologies.schedule import Surroundings, Topology


def while_down(topology: Topology, down: Collection[int]) -> Topology:
    """The topology that holds in a round without these sensors."""
    if 0 < len(down) < topology.sensors and topology.settings.get("among") == "present":
        return _among_present(topology, frozenset(down))
    return topology


class _AmongPresent(Topology):
    """The same kind for fewer sensors. One that is down keeps its place, with no link."""

    def __init__(self, whole: Topology, down: frozenset[int]) -> None:
        around = Surroundings(whole.sensors, whole.settings, whole.uniform, whole.positions)
        super().__init__(around)
        self._down = np.array(sorted(down)) - 1
        self._up = up = np.setdiff1d(np.arange(whole.sensors), self._down)
        everyone_at = whole.positions
        positions = (lambda k: everyone_at(k)[up]) if everyone_at else None
        self._smaller = type(whole)(replace(around, sensors=len(up), positions=positions))
        self.directed, self.period = self._smaller.directed, self._smaller.period

    def _build(self, k: int) -> Graph:
        graph = self._smaller.graph(k)
        senders = np.append(self._up[graph.senders], self._down)
        receivers = np.append(self._up[graph.receivers], self._down)
        weights = np.append(graph.weights, np.ones(len(self._down)))
        order = np.argsort(receivers, kind="stable")
        return replace(
            graph,
            size=self.sensors,
            senders=senders[order],
            receivers=receivers[order],
            weights=weights[order],
        )


_among_present = lru_cache(maxsize=4)(_AmongPresent)
