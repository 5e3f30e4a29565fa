"""Rules that turn links into weights. Each row sums to 1, or under `push` each column does."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dremnet.topologies.checks import components
from dremnet.topologies.graph import SUM_TOLERANCE, Floats, Graph, Ints

_SINKHORN_STEPS = 10_000


def weigh(size: int, edges: ArrayLike, *, directed: bool, rule: str) -> Graph:
    """The graph of [sender id, receiver id] pairs. Repeated pairs and loops count for nothing."""
    ends = np.asarray(edges, dtype=np.int64).reshape(-1, 2) - 1
    if ends.size and not (ends.min() >= 0 and ends.max() < size):
        raise ValueError(f"an edge names a sensor outside 1 to {size}")
    ends = ends[ends[:, 0] != ends[:, 1]]
    if not directed:
        ends = np.vstack([ends, ends[:, ::-1]])
    codes = np.sort(ends @ [1, size])
    receivers, senders = np.divmod(codes[np.diff(codes, prepend=-1) > 0], size)
    if rule == "push":
        shares = 1 / (1 + np.bincount(senders, minlength=size).astype(float))
        return replace(Graph.from_links(senders, receivers, shares[senders], shares), pushed=True)
    in_degree = np.bincount(receivers, minlength=size)
    if rule == "uniform":
        weights = 1 / (1 + in_degree[receivers])
    elif directed:
        weights = _balance(size, senders, receivers, in_degree)
    else:
        # Metropolis: a_ij = 1 / (1 + max(d_i, d_j)), which is symmetric
        weights = 1 / (1 + np.maximum(in_degree[receivers], in_degree[senders]))
    own = 1.0 - np.bincount(receivers, weights, size).astype(float)
    return Graph.from_links(senders, receivers, weights, own)


def weigh_as_given(size: int, edges: ArrayLike, given: ArrayLike, *, directed: bool) -> Graph:
    """The graph with the user's weights, where 0 is no link. Each sensor keeps what is left of 1.

    If that would leave a sensor no weight for itself, all weights are divided by one number, which
    keeps their proportions and their symmetry.
    """
    ends, weights = np.asarray(edges, dtype=np.int64).reshape(-1, 2) - 1, np.asarray(given, float)
    if not directed:
        ends, weights = np.vstack([ends, ends[:, ::-1]]), np.tile(weights, 2)
    codes, first = np.unique(ends[weights > 0] @ [1, size], return_index=True)
    (receivers, senders), weights = np.divmod(codes, size), weights[weights > 0][first]
    is_link = senders != receivers
    most = np.bincount(receivers, weights, size).max()
    most_to_others = np.bincount(receivers[is_link], weights[is_link], size).max()
    if most > 1 + SUM_TOLERANCE or most_to_others > 1 - SUM_TOLERANCE:
        weights = weights / (most + weights.max())
    senders, receivers, weights = senders[is_link], receivers[is_link], weights[is_link]
    own = 1.0 - np.bincount(receivers, weights, size).astype(float)
    return Graph.from_links(senders, receivers, weights, own)


def _balance(size: int, senders: Ints, receivers: Ints, in_degree: Ints) -> Floats:
    """Doubly stochastic weights for a digraph. They exist if every link lies on a cycle."""
    if np.array_equal(in_degree, np.bincount(senders, minlength=size)):
        return np.full(len(senders), 1 / (1 + in_degree.max()))
    component = components(size, senders, receivers)
    on_cycles = np.array_equal(component[senders], component[receivers])
    # Sinkhorn and Knopp: scale rows and columns in turn. The first step gives uniform weights.
    rows, columns = 1 / (1 + in_degree), np.ones(size)
    for _ in range(_SINKHORN_STEPS if on_cycles else 0):
        column_sums = columns * (rows + np.bincount(senders, rows[receivers], size))
        if np.abs(column_sums - 1).max() < 1e-14:
            break
        columns = columns / column_sums
        rows = 1 / (columns + np.bincount(receivers, columns[senders], size))
    return rows[receivers] * columns[senders]
