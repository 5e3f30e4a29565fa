"""A graph among the present is the graph of a smaller network, with its sensors renumbered."""

import numpy as np
import pytest

import dremnet
from dremnet.topologies.schedule import while_down

from support.scenarios import small

KINDS = ["ring", "directed-ring", "line", "star", "grid", "ring-edge", "random", "random-directed"]


def topology(sensors, **table):
    return dremnet.load_scenario(small(sensors=sensors, topology=table)).make_topology()


def matrix(graph):
    weights = np.zeros((graph.size, graph.size))
    weights[graph.receivers, graph.senders] = graph.weights
    return weights


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("down", [[1], [2, 5], [1, 2, 3, 4, 6, 7]])
def test_the_present_have_the_smaller_graph_and_the_absent_no_link(kind, down):
    up = [index for index in range(7) if index + 1 not in down]
    laid = while_down(topology(7, kind=kind, among="present"), down)
    smaller = topology(len(up), kind=kind)
    for k in range(1, 9):
        expected, graph = np.eye(7), laid.graph(k)
        expected[np.ix_(up, up)] = matrix(smaller.graph(k))
        np.testing.assert_array_equal(matrix(graph), expected)
        assert (np.diff(graph.receivers * 7 + graph.senders) > 0).all()


def test_without_the_key_the_absent_keep_their_place():
    ring = topology(7, kind="ring")
    assert while_down(ring, [2, 5]) is ring


def test_links_that_name_their_sensors_cannot_be_laid_over_others():
    with pytest.raises(dremnet.InputError, match=r"topology\.among"):
        topology(2, kind="edges", edges=[[1, 2]], among="present")
