"""One round's weighted digraph, stored in space linear in its links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
SUM_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Graph:
    """A list of slots, sorted by receiver and then by sender. Sensors count from 0 here.

    Each link has a slot, and each sensor has one for itself, even if its own weight is 0.
    """

    size: int
    senders: Ints
    receivers: Ints
    weights: Floats
    pushed: bool = False  # the weights sum to 1 by sender, who keeps those that do not arrive

    @classmethod
    def from_links(cls, senders: Ints, receivers: Ints, weights: Floats, own: Floats) -> "Graph":
        everyone = np.arange(len(own))
        senders, receivers = np.append(senders, everyone), np.append(receivers, everyone)
        order = np.argsort(receivers * len(own) + senders, kind="stable")
        return cls(len(own), senders[order], receivers[order], np.append(weights, own)[order])

    @classmethod
    def from_matrix(cls, matrix: ArrayLike) -> "Graph":
        """`matrix[i][j]` is the weight that receiver i gives sender j."""
        a = np.asarray(matrix, dtype=float)
        receivers, senders = np.nonzero((a > 0) | np.eye(len(a), dtype=bool))
        return cls(len(a), senders, receivers, a[receivers, senders])

    @cached_property
    def is_link(self) -> NDArray[np.bool_]:
        return self.senders != self.receivers

    @cached_property
    def link_count(self) -> int:
        return len(self.senders) - self.size

    @cached_property
    def starts(self) -> Ints:
        """Where each receiver's slots begin, and at last where they all end."""
        return np.searchsorted(self.receivers, np.arange(self.size + 1))

    @cached_property
    def by_in_degree(self) -> list[tuple[Ints, Ints]]:
        """For each in-degree, its receivers and their slots as [neighbour, receiver]."""
        counts = np.diff(self.starts)
        groups = [(np.flatnonzero(counts == count), count) for count in np.unique(counts)]
        return [(group, self.starts[group] + np.arange(count)[:, None]) for group, count in groups]

    def column_sums(self) -> Floats:
        return np.bincount(self.senders, self.weights, self.size).astype(float, copy=False)

    def pairs(self, slots: ArrayLike) -> list[list[int]]:
        """The [sender id, receiver id] of some slots, given as a mask or as indices."""
        chosen = np.asarray(slots)
        return (np.column_stack([self.senders[chosen], self.receivers[chosen]]) + 1).tolist()

    def among(self, pairs: ArrayLike) -> NDArray[np.bool_]:
        """Which slots are one of these [sender id, receiver id] pairs."""
        ends = np.asarray(pairs, dtype=np.int64).reshape(-1, 2) - 1
        return np.isin(self.receivers * self.size + self.senders, ends @ [1, self.size])
