"""The built-in topologies."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dremnet.topologies.graph import Floats, Graph, Ints
from dremnet.topologies.schedule import MAX_LINKS, Surroundings, Topology
from dremnet.topologies.weights import weigh, weigh_as_given

_EARTH_RADIUS = 6371.0088  # km, the mean


class MatricesTopology(Topology, kind="matrices"):
    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        self.period = len(self.settings.matrices)

    def _build(self, k: int) -> Graph:
        return Graph.from_matrix(self.settings.matrices[k - 1])


class Fixed(Topology):
    period: int | None = 1

    @property
    def ids(self) -> Ints:
        return np.arange(1, self.sensors + 1)


class IsolatedTopology(Fixed, kind="isolated"):
    def edges(self, k: int) -> ArrayLike:
        return []


class RingTopology(Fixed, kind="ring"):
    """Each sensor is linked to the next `reach` sensors."""

    def edges(self, k: int) -> ArrayLike:
        reach = min(self.settings.reach, self.sensors)
        _require_room(self.sensors * min(reach if self.directed else 2 * reach, self.sensors - 1))
        ahead = (self.ids[:, None] + np.arange(reach)) % self.sensors + 1
        return np.column_stack([np.repeat(self.ids, reach), ahead.ravel()])


class DirectedRingTopology(RingTopology, kind="directed-ring"):
    directed = True


class LineTopology(Fixed, kind="line"):
    def edges(self, k: int) -> ArrayLike:
        return np.column_stack([self.ids[:-1], self.ids[1:]])


class StarTopology(Fixed, kind="star"):
    def edges(self, k: int) -> ArrayLike:
        return np.column_stack([np.ones_like(self.ids), self.ids])


class CompleteTopology(Fixed, kind="complete"):
    def edges(self, k: int) -> ArrayLike:
        _require_room(self.sensors * (self.sensors - 1))
        return np.column_stack(np.triu_indices(self.sensors, 1)) + 1


class GridTopology(Fixed, kind="grid"):
    """Sensors fill the rows of a grid in order; the last row may be short."""

    def edges(self, k: int) -> ArrayLike:
        columns = self.settings.columns or math.ceil(math.sqrt(self.sensors))
        across = self.ids[:-1][self.ids[:-1] % columns > 0]
        down = self.ids[:-columns]
        return np.column_stack([np.append(across, down), np.append(across + 1, down + columns)])


class EdgesTopology(Fixed, kind="edges"):
    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        self.directed = self.settings.directed

    def edges(self, k: int) -> ArrayLike:
        return self.settings.edges

    def _build(self, k: int) -> Graph:
        if self.settings.weights != "file":
            return super()._build(k)
        weights = self.settings.edge_weights
        return weigh_as_given(self.sensors, self.edges(k), weights, directed=self.directed)


class RingEdgeTopology(Topology, kind="ring-edge"):
    """One edge of the ring in each round, in turn."""

    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        self.period = self.sensors

    def edges(self, k: int) -> ArrayLike:
        return [(k, k % self.sensors + 1)]


class Drawn(Topology):
    """A random graph in each round, which can be drawn for many trials at once."""

    def edges(self, k: int) -> ArrayLike:
        return self._pairs(lambda count: self.uniform(k, count)[None])

    def layered(self, trials: int, uniform: Callable[[int], Floats]) -> Graph:
        """A layer for each trial. `uniform(count)` gives the round's draws as [trial, count]."""
        rule, size = self.settings.weights, self.sensors * trials
        graph = weigh(size, self._pairs(uniform), directed=self.directed, rule=rule)
        return replace(graph, layers=trials)

    def _pairs(self, uniform: Callable[[int], Floats]) -> Ints:
        """Return the linked pairs as nodes of the layered graph, with nodes counted from 1."""
        raise NotImplementedError


class RandomTopology(Drawn, kind="random"):
    """Each pair is linked with the same probability, anew in each round."""

    def _pairs(self, uniform: Callable[[int], Floats]) -> Ints:
        pairs = self.sensors * (self.sensors - 1) // 2
        probability = self.settings.probability or min(2 / self.sensors, 0.5)
        expected = pairs * probability
        _require_room(2 * expected)
        # The gaps between chosen pairs are geometric, so the work is linear in the links.
        draws = uniform(int(expected + 10 * math.sqrt(expected) + 10))
        with np.errstate(divide="ignore"):
            chosen = np.cumsum(np.floor(np.log(draws) / np.log1p(-probability)) + 1, axis=1) - 1
        layer, _ = exist = np.nonzero(chosen < pairs)
        index = chosen[exist].astype(np.int64)
        larger = ((1 + np.sqrt(1 + 8 * index)) / 2).astype(np.int64)
        ends = np.stack([larger, index - larger * (larger - 1) // 2])
        return (ends * len(draws) + layer + 1).T


class RandomDirectedTopology(Drawn, kind="random-directed"):
    """Each sensor sends to one other, along a random permutation that is new in each round."""

    directed = True

    def _pairs(self, uniform: Callable[[int], Floats]) -> Ints:
        shuffled = np.argsort(uniform(self.sensors), kind="stable")
        receivers = (shuffled.T * len(shuffled) + np.arange(len(shuffled))).ravel()
        return np.column_stack([np.arange(len(receivers)), receivers]) + 1


class RadiusTopology(Topology, kind="radius"):
    """Sensors within `radius` of each other are linked."""

    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        self.period = None if self.settings.positions is None else 1

    def edges(self, k: int) -> ArrayLike:
        from scipy.spatial import KDTree  # slow to load, and needed only here

        assert self.positions is not None
        points, radius = self.positions(k), self.settings.radius
        if self.settings.geographic:
            points, radius = _on_unit_sphere(points), _chord(radius)
        # In floats 1.8 - 1.2 is more than 0.6, by an error that grows with the coordinates.
        radius += self.settings.tolerance * np.abs(points).max()
        tree = KDTree(points)
        if self.sensors**2 > MAX_LINKS:
            _require_room(tree.count_neighbors(tree, radius) - self.sensors)
        return tree.query_pairs(radius, output_type="ndarray") + 1


class ContactsTopology(Topology, kind="contacts"):
    """A recorded trace of (time, i, j), repeated from its start when it runs out.

    With `slot`, a round covers that much time. Without it, each distinct time is a round.
    """

    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        contacts = np.array(self.settings.contacts, dtype=float)
        contacts = contacts[np.argsort(contacts[:, 0], kind="stable")]
        times, self._pairs = contacts[:, 0], contacts[:, 1:].astype(np.int64)
        self._rounds = rounds_of(times, self.settings.slot)
        self.period = int(self._rounds[-1])

    def edges(self, k: int) -> ArrayLike:
        first, stop = np.searchsorted(self._rounds, [k, k + 1])
        return self._pairs[first:stop]


def rounds_of(times: Floats, slot: float | None) -> Floats:
    """The round of each time. The earliest is in round 1."""
    if not slot:
        return (np.unique(times, return_inverse=True)[1] + 1).astype(float)
    # The quotient is rounded first, as 0.3 / 0.1 is just under 3.
    return (np.floor(np.round((times - times.min()) / slot, 6)) + 1).astype(float)


def _on_unit_sphere(degrees: Floats) -> Floats:
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _chord(kilometres: float) -> float:
    """The straight line through the unit sphere that spans this much of a great circle."""
    angle = kilometres / _EARTH_RADIUS
    return 2 * math.sin(angle / 2) if angle < math.pi else math.inf


def _require_room(links: float) -> None:
    if links > MAX_LINKS:
        raise OverflowError(f"{links:,.0f} links in a round, where the limit is {MAX_LINKS:,}")
