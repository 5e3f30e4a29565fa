"""Every kind of topology: its links, its weights, and how it switches."""

import networkx as nx
import numpy as np
import pytest

import dremnet
from dremnet.coordinator.scenario.topology import TOPOLOGY_SECTIONS

from support.scenarios import SWITCHING, small

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1], [5, 5]]
KEYS = {
    "matrices": {"matrices": [np.roll(np.eye(5), 1, axis=0)]},
    "edges": {"edges": [[1, 2], [2, 3], [3, 1], [3, 4], [4, 1]], "directed": True},
    "radius": {"radius": 1.5, "positions": SQUARE},
    "contacts": {"contacts": [[0, 1, 2], [0, 2, 3], [7, 4, 5]]},
}


def make(kind, sensors=5, seed=7, **keys):
    scenario = small(sensors, seed=seed, topology={"kind": kind, **keys})
    return dremnet.load_scenario(scenario).make_topology()


def matrix(topology, k=1):
    graph, weights = topology.graph(k), np.zeros((topology.sensors,) * 2)
    weights[graph.receivers, graph.senders] = graph.weights
    return weights


def links(topology, k=1):
    """Each link as the digits of its sender and its receiver."""
    graph = topology.graph(k)
    return {f"{sender}{receiver}" for sender, receiver in graph.pairs(graph.is_link)}


def both_ways(text):
    return {way for link in text.split() for way in (link, link[::-1])}


@pytest.mark.parametrize(
    ("kind", "keys", "expected"),
    [
        ("isolated", {}, set()),
        ("ring", {}, both_ways("12 23 34 45 51")),
        ("directed-ring", {}, {"12", "23", "34", "45", "51"}),
        ("line", {}, both_ways("12 23 34 45")),
        ("star", {}, both_ways("12 13 14 15")),
        ("complete", {}, both_ways("12 13 14 15 23 24 25 34 35 45")),
        ("random", {"probability": 1}, both_ways("12 13 14 15 23 24 25 34 35 45")),
        ("grid", {}, both_ways("12 23 45 14 25")),
        ("grid", {"columns": 2}, both_ways("12 34 13 24 35")),
        ("grid", {"columns": 9}, both_ways("12 23 34 45")),
        ("edges", {"edges": [[1, 2], [2, 1], [3, 3], [4, 5]]}, both_ways("12 45")),
        ("edges", KEYS["edges"], {"12", "23", "31", "34", "41"}),
        ("radius", {"radius": 1, "positions": SQUARE}, both_ways("12 23 34 41")),
    ],
)
def test_a_fixed_graph_has_the_links_of_its_name(kind, keys, expected):
    topology = make(kind, **keys)
    assert links(topology, 1) == links(topology, 1000) == expected


@pytest.mark.parametrize(
    ("kind", "sensors"),
    [(kind, n) for kind in TOPOLOGY_SECTIONS for n in ([5] if kind in KEYS else [1, 2, 3, 17])],
)
def test_every_kind_is_doubly_stochastic_in_every_round(kind, sensors):
    topology = make(kind, sensors, **KEYS.get(kind, {}))
    for weights in (matrix(topology, k) for k in range(1, 20)):
        assert weights.min() >= 0
        assert np.abs([weights.sum(axis=0) - 1, weights.sum(axis=1) - 1]).max() < 1e-13


def test_metropolis_and_uniform_weights():
    assert matrix(make("line", 3)) * 3 == pytest.approx(np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]))
    with pytest.warns(match="doubly stochastic"):
        uniform = matrix(make("line", 3, weights="uniform"))
    assert uniform * 6 == pytest.approx(np.array([[3, 3, 0], [2, 2, 2], [0, 3, 3]]))


def test_a_digraph_that_no_weights_can_balance_gets_a_warning():
    with pytest.warns(match="doubly stochastic"):
        topology = make("edges", 2, edges=[[1, 2]], directed=True)
    assert matrix(topology).tolist() == [[1, 0], [0.5, 0.5]]


def test_matrices_and_ring_edges_take_turns():
    given, ring = make("matrices", 4, matrices=SWITCHING), make("ring-edge", 3)
    assert [matrix(given, k).tolist() for k in range(1, 7)] == SWITCHING * 2
    assert [links(ring, k) for k in range(1, 5)] == list(map(both_ways, ["12", "23", "31", "12"]))


@pytest.mark.parametrize(
    ("slot", "rounds"),
    [(None, ["12", "23 34", "45"]), (0.1, ["12", "23 34", "", "45"]), (0.2, ["12 23 34", "45"])],
)
def test_a_trace_is_sorted_cut_into_rounds_and_repeated(slot, rounds):
    contacts = [[0.3, 4, 5], [0.1, 2, 3], [0, 1, 2], [0.1, 3, 4]]
    topology = make("contacts", contacts=contacts, slot=slot)
    played = [links(topology, k + 1) for k in range(2 * len(rounds))]
    assert played == list(map(both_ways, rounds * 2))


@pytest.mark.parametrize("kind", ["random", "random-directed"])
def test_random_graphs_depend_on_the_seed_and_the_round_alone(kind):
    rounds = range(1, 21)
    first, again, other = (make(kind, 9, seed) for seed in (1, 1, 2))
    played = [links(first, k) for k in rounds]
    assert [links(again, k) for k in reversed(rounds)] == played[::-1]
    assert all(links(other, k) != played[k - 1] for k in rounds)
    assert len(set(map(frozenset, played))) == len(rounds)
    assert nx.is_strongly_connected(nx.DiGraph(map(tuple, set().union(*played))))


def test_each_random_link_is_as_likely_as_asked():
    topology = make("random", 6, probability=0.3)
    shares = np.mean([matrix(topology, k) > 0 for k in range(1, 1001)], axis=0)
    assert shares[~np.eye(6, dtype=bool)] == pytest.approx(0.3, abs=0.05)


def test_a_radius_follows_moving_sensors():
    keys = {"motion": {"mobile": 4}, "topology": {"kind": "radius", "radius": 8}}
    topology = dremnet.load_scenario(small(8, **keys)).make_topology()
    for k in range(1, 10):
        places = topology.positions(k)
        near = np.linalg.norm(places[:, None] - places, axis=-1) <= 8
        assert np.array_equal(matrix(topology, k) > 0, near)
    assert links(topology, 1) != links(topology, 9)


def test_a_graph_too_dense_for_memory_is_refused():
    with pytest.raises(dremnet.InputError, match="Choose a sparser one"):
        make("complete", 100_000)
