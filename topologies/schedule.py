"""The base of all topologies: a graph for each round, over all sensors or those that are up."""

from collections.abc import Callable, Collection, Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dremnet.topologies.graph import Floats, Graph, Ints
from dremnet.topologies.weights import weigh

TOPOLOGIES: dict[str, type["Topology"]] = {}
MAX_LINKS = 20_000_000  # in one round
_CACHED_SLOTS = 2_000_000
_SLOTS_PER_GRAPH = 100  # A graph costs about this much memory beyond its arrays.


@dataclass(frozen=True)
class TopologySettings:
    """The scenario's [topology] table, as docs/scenarios.md has it. Each kind reads a few keys."""

    kind: str
    weights: str = "file"  # the weight rule; `matrices` has none, as its entries are the weights
    among: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    matrices: Sequence[ArrayLike] = ()
    reach: int = 1
    columns: int | None = None
    probability: float | None = None
    edges: ArrayLike = ()
    edge_weights: ArrayLike = ()
    directed: bool = False
    radius: float = 0.0
    tolerance: float = 0.0
    positions: ArrayLike | None = None
    geographic: bool = False
    contacts: ArrayLike = ()
    slot: float | None = None


@dataclass(frozen=True)
class Surroundings:
    """What a topology may depend on in one trial."""

    sensors: int
    settings: TopologySettings
    uniform: Callable[[int, int], Floats]  # (round, count) → seeded draws between 0 and 1
    positions: Callable[[int], Floats] | None  # round → [sensor, 2]


class Topology:
    """Who hears whom in each round. A subclass names its `kind` and gives `edges`.

    The scenario's weight rule does the rest.

    Attributes:
        directed: Whether `edges` gives (sender, receiver) pairs, and not two-way links.
        period: The graphs repeat after this many rounds, if they ever do.
        sensors: The number of sensors.
        options: The scenario's `topology.options`.
        uniform: `uniform(k, count)` gives round k's seeded draws between 0 and 1.

    Example:
        class Gossip(dremnet.Topology, kind="gossip"):
            def edges(self, k):
                shuffled = 1 + self.uniform(k, self.sensors).argsort()
                return zip(shuffled[::2], shuffled[1::2], strict=False)
    """

    directed = False
    period: int | None = None

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind in TOPOLOGIES and TOPOLOGIES[kind].__module__ == "dremnet.topologies.kinds":
            raise ValueError(f"the topology kind '{kind}' is built in. Choose another name.")
        if kind:
            TOPOLOGIES[kind] = cls

    def __init__(self, surroundings: Surroundings) -> None:
        self.sensors = surroundings.sensors
        self.settings = surroundings.settings
        self.options = deepcopy(self.settings.options)
        self.uniform = surroundings.uniform
        self.positions = surroundings.positions
        self._cache: dict[int, Graph] = {}
        self._cache_room = _CACHED_SLOTS

    def edges(self, k: int) -> ArrayLike | Iterable[tuple[int, int]]:
        """One round's pairs of sensor ids, which are (sender, receiver) if `directed`.

        Args:
            k: The round, from 1. The same round must always give the same pairs.
        """
        raise NotImplementedError("a topology defines edges(self, k)")

    def graph(self, k: int) -> Graph:
        """Round `k`'s links with their weights."""
        if self.period is None:
            return self._build(k)
        phase = (k - 1) % self.period + 1
        graph = self._cache.get(phase) or self._build(phase)
        if self._cache_room > 0 and phase not in self._cache:
            self._cache[phase] = graph
            self._cache_room -= len(graph.senders) + _SLOTS_PER_GRAPH
        return graph

    def _build(self, k: int) -> Graph:
        rule = self.settings.weights
        return weigh(self.sensors, _pairs(self.edges(k)), directed=self.directed, rule=rule)


def _pairs(edges: Any) -> Ints:
    """The pairs as an array, even if a plug-in gives a list, a set or a generator."""
    wrong = "edges(k) must give pairs of sensor ids, such as [(1, 2), (2, 3)]"
    if not isinstance(edges, Iterable):
        raise ValueError(wrong)
    pairs = edges if isinstance(edges, np.ndarray) else np.array(list(edges), dtype=float)
    if pairs.size and (pairs.shape[1:] != (2,) or (pairs.dtype.kind == "f" and (pairs % 1).any())):
        raise ValueError(wrong)
    return pairs


def while_down(topology: Topology, down: Collection[int]) -> Topology:
    """The topology that holds in a round without these sensors."""
    if 0 < len(down) < topology.sensors and topology.settings.among == "present":
        return _among_present(topology, frozenset(down))
    return topology


class _AmongPresent(Topology):
    """A topology rebuilt over the sensors that are up. The others keep their ids, with no links."""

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
        return Graph.from_slots(self.sensors, senders, receivers, weights, pushed=graph.pushed)


_among_present = lru_cache(maxsize=64)(_AmongPresent)
