"""The parts of a network, against networkx, and what counts as a split."""

from pathlib import Path

import networkx
import numpy as np
import pytest

import dremnet
from dremnet.coordinator.record.history import EventHistory
from dremnet.workflows.status import NetworkWatch

from support.scenarios import small


def health(table, down=(), dead=(), unheard=(), k=500):
    scenario = dremnet.load_scenario(table)
    contact = dict.fromkeys(down, "down") | dict.fromkeys(unheard, "out of touch")
    sites = [
        {
            "node": sensor,
            "contact": contact.get(sensor, "in touch"),
            "round": 7,
            "unheard": [sender for sender, receiver in dead if receiver == sensor],
        }
        for sensor in scenario.ids.tolist()
    ]
    return NetworkWatch(scenario, EventHistory(Path(), scenario.sensors)).health(sites, k)


@pytest.mark.parametrize("seed", range(20))
def test_the_parts_are_the_strong_components_of_what_works(seed):
    random = np.random.default_rng(seed)
    graph = networkx.gnp_random_graph(9, 0.35, seed, directed=True)
    graph = networkx.relabel_nodes(graph, lambda node: node + 1)
    links = list(graph.edges)
    down, dead = [int(random.integers(1, 10))], [link for link in links if random.random() < 0.2]
    topology = {"kind": "edges", "edges": list(map(list, links)), "directed": True}
    found = health(small(9, topology=topology | {"weights": "uniform"}), down, dead)
    graph.remove_edges_from(dead)
    graph.remove_nodes_from(down)
    assert found.parts == sorted(map(sorted, networkx.strongly_connected_components(graph)))


@pytest.mark.parametrize(
    ("keys", "state", "is_split"),
    [
        ({"topology": {"kind": "ring-edge"}}, {}, False),
        ({"topology": {"kind": "random"}}, {"down": [1]}, False),
        ({"topology": {"kind": "isolated"}}, {}, False),
        ({"faults": [{"kind": "loss", "probability": 0.9}]}, {}, False),
        ({"faults": [{"kind": "partition", "groups": [[1]], "rounds": [1, 499]}]}, {}, False),
        ({"topology": {"kind": "ring", "among": "present"}}, {"down": [1, 4]}, False),
        ({}, {"dead": [(1, 2), (4, 5)]}, False),
        ({}, {"unheard": [1, 2, 3]}, False),
        ({}, {"down": [1, 4]}, True),
        ({}, {"unheard": [1, 2, 3], "dead": [(3, 4), (1, 6)]}, True),
        ({"faults": [{"kind": "crash", "node": 1}]}, {"down": [4]}, True),
        ({"faults": [{"kind": "loss", "probability": 1}]}, {}, True),
        (
            {"topology": {"kind": "random"}, "faults": [{"kind": "partition", "groups": [[1]]}]},
            {},
            True,
        ),
    ],
)
def test_only_what_parts_the_topology_is_a_split(keys, state, is_split):
    assert health(small(6, 1000, **keys), **state).is_split == is_split
