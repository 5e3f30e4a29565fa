"""One round's weighted digraph, stored in space linear in its links."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
SUM_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Graph:
    """A list of slots, sorted by receiver and then by sender. Sensors count from 0 here.

    Each link has a slot, and each sensor has one for itself, even if its own weight is 0.

    Trials that have graphs of their own are simulated as one graph with a layer for each trial, and
    no links between layers. Sensor i of layer t is then node i * layers + t.
    """

    size: int  # in nodes
    senders: Ints
    receivers: Ints
    weights: Floats
    pushed: bool = False  # each sender's weights sum to 1, and it keeps those of lost messages
    layers: int = 1

    @classmethod
    def from_slots(
        cls, size: int, senders: Ints, receivers: Ints, weights: Floats, **more: Any
    ) -> "Graph":
        """The slots may come in any order. `more` has the other fields."""
        order = np.argsort(receivers * size + senders, kind="stable")
        return cls(size, senders[order], receivers[order], weights[order], **more)

    @classmethod
    def from_links(cls, senders: Ints, receivers: Ints, weights: Floats, own: Floats) -> "Graph":
        everyone = np.arange(len(own))
        senders, receivers = np.append(senders, everyone), np.append(receivers, everyone)
        return cls.from_slots(len(own), senders, receivers, np.append(weights, own))

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> "Graph":
        """`matrix[i][j]` is the weight that receiver i gives sender j."""
        a = np.asarray(matrix, dtype=float)
        receivers, senders = np.nonzero((a > 0) | np.eye(len(a), dtype=bool))
        return cls(len(a), senders, receivers, a[receivers, senders])

    @classmethod
    def stack(cls, graphs: Sequence["Graph"]) -> "Graph":
        """One graph with each of these as a layer."""
        layers, first = len(graphs), graphs[0]
        layer = np.repeat(np.arange(layers), [len(graph.senders) for graph in graphs])
        senders = np.concatenate([graph.senders for graph in graphs]) * layers + layer
        receivers = np.concatenate([graph.receivers for graph in graphs]) * layers + layer
        weights = np.concatenate([graph.weights for graph in graphs])
        size = first.size * layers
        return cls.from_slots(size, senders, receivers, weights, pushed=first.pushed, layers=layers)

    @classmethod
    def union(cls, size: int, graphs: Iterable["Graph"]) -> "Graph":
        """Each link that any of these has, with the weight 1. They must have no layers."""
        codes = np.sort(np.concatenate([each.receivers * size + each.senders for each in graphs]))
        receivers, senders = np.divmod(codes[np.diff(codes, prepend=-1) > 0], size)
        return cls(size, senders, receivers, np.ones(len(senders)))

    def layer(self, index: int) -> tuple["Graph", Ints]:
        """One layer as a graph of its own, and its slots in this one."""
        slots = np.flatnonzero(self.layer_of_slots == index)
        senders, receivers = (end[slots] for end in self.ends)
        return Graph(self.sensors, senders, receivers, self.weights[slots], self.pushed), slots

    def with_receivers_of(self, other: "Graph", chosen: NDArray[np.bool_]) -> "Graph":
        """This graph, but with the `chosen` sensors' incoming links taken from the `other`."""
        ours, theirs = ~chosen[self.receivers], chosen[other.receivers]
        senders, receivers, weights = (
            np.append(getattr(self, name)[ours], getattr(other, name)[theirs])
            for name in ("senders", "receivers", "weights")
        )
        mixed = Graph.from_slots(self.size, senders, receivers, weights)
        # Each sender counts its receivers by the graph that it follows itself.
        vars(mixed)["out_degrees"] = np.where(chosen, other.out_degrees, self.out_degrees)
        return mixed

    def by_node(self, values: NDArray[Any]) -> NDArray[Any]:
        """An array [sensor, trial, ...] as [node, trial, ...]. With layers, a node has 1 trial."""
        return values if self.layers == 1 else values.reshape(self.size, 1, *values.shape[2:])

    @property
    def sensors(self) -> int:
        return self.size // self.layers

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        """The sending and the receiving sensor of each slot, whatever its layer."""
        if self.layers == 1:
            return self.senders, self.receivers
        return self.senders // self.layers, self.receivers // self.layers

    @cached_property
    def layer_of_slots(self) -> Ints:
        return self.receivers - self.ends[1] * self.layers

    @cached_property
    def own_slots(self) -> Ints:
        """Each node's slot for itself."""
        return np.flatnonzero(~self.is_link)

    @cached_property
    def out_degrees(self) -> Ints:
        """How many links each node is scheduled to send on, including those that will be lost."""
        return np.bincount(self.senders, minlength=self.size) - 1

    @cached_property
    def is_link(self) -> NDArray[np.bool_]:
        return self.senders != self.receivers

    @cached_property
    def link_count(self) -> int:
        return len(self.senders) - self.size

    @cached_property
    def starts(self) -> Ints:
        """The index of each receiver's first slot, followed by the total number of slots."""
        return np.append(0, np.bincount(self.receivers, minlength=self.size).cumsum())

    @cached_property
    def by_in_degree(self) -> list[tuple[Ints, Ints]]:
        """For each in-degree, its receivers and their slots as [neighbour, receiver]."""
        counts = np.diff(self.starts)
        occurring = np.flatnonzero(np.bincount(counts))
        groups = [(np.flatnonzero(counts == count), count) for count in occurring]
        return [(group, self.starts[group] + np.arange(count)[:, None]) for group, count in groups]

    def column_sums(self) -> Floats:
        return np.bincount(self.senders, self.weights, self.size).astype(float, copy=False)

    def pairs(self, slots: ArrayLike) -> list[list[int]]:
        """The [sender id, receiver id] of some slots, given as a mask or as indices."""
        chosen = np.asarray(slots)
        return (np.column_stack([self.senders[chosen], self.receivers[chosen]]) + 1).tolist()

    def among(self, pairs: ArrayLike) -> NDArray[np.bool_]:
        """Which slots are one of these [sender id, receiver id] pairs."""
        chosen, (senders, receivers) = np.asarray(pairs, np.int64).reshape(-1, 2) - 1, self.ends
        return np.isin(receivers * self.sensors + senders, chosen @ [1, self.sensors])

    def touching(self, sensors: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The links with one of `sensors` [sensor, trial] at either end, as [slot, trial]."""
        nodes = self.by_node(sensors)
        return self.is_link[:, None] & (nodes[self.senders] | nodes[self.receivers])
