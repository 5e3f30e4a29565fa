"""The diagnosis's searches, against exhaustive ones."""

import networkx as nx
import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dremnet.diagnosis.excitation import least_window_sum
from dremnet.topologies.checks import closed_groups, cut_off, smallest_window, strongly_connected

MEMBERS = np.array([0, 2, 3, 5])
PAIRS = [(j, i) for j in MEMBERS.tolist() for i in MEMBERS.tolist() if j != i]
links = st.lists(st.sampled_from(PAIRS), max_size=7, unique=True)
seeded = settings(derandomize=True, database=None, deadline=None)


def as_array(pairs):
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T


def digraph(*rounds):
    graph = nx.DiGraph(pair for pairs in rounds for pair in pairs)
    graph.add_nodes_from(MEMBERS.tolist())
    return graph


@seeded
@given(links)
def test_groups_are_those_of_the_condensed_graph(pairs):
    graph, ends = digraph(pairs), as_array(pairs)
    condensed = nx.condensation(graph)
    parts = [sorted(condensed.nodes[part]["members"]) for part in condensed]
    closed = [parts[part] for part in condensed if not condensed.in_degree(part)]
    assert sorted(group.tolist() for group in closed_groups(MEMBERS, *ends)) == sorted(closed)
    for few in (0, 100):
        assert strongly_connected(MEMBERS, *ends, few) == (len(parts) == 1)
    kept = np.setdiff1d(MEMBERS, cut_off(MEMBERS, *ends)).tolist()
    assert kept in parts
    assert len(kept) == max(map(len, parts))


@seeded
@given(st.lists(st.just([]) | links, min_size=8, max_size=25))
def test_the_window_is_the_smallest_that_always_connects(rounds):
    assume(nx.is_strongly_connected(digraph(*rounds)))

    def connects(h):
        windows = (rounds[k : k + h] for k in range(len(rounds) - h + 1))
        return all(nx.is_strongly_connected(digraph(*window)) for window in windows)

    h = smallest_window(MEMBERS, list(map(as_array, rounds)))
    assert connects(h)
    assert h == 1 or not connects(h - 1)


@seeded
@given(st.lists(st.floats(0.01, 100), min_size=6, max_size=20), st.integers(1, 6))
def test_omega_is_the_least_sum_of_a_window(values, length):
    least = np.convolve(values, np.ones(length), "valid").min()
    np.testing.assert_allclose(np.exp(least_window_sum(np.log(values), length)), least)
