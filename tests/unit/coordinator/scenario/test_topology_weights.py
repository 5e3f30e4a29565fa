"""Weights that the user gives, and positions on the globe."""

import numpy as np
import pytest

import dremnet

from support.scenarios import small


def matrix(sensors, **topology):
    graph = dremnet.load_scenario(small(sensors, topology=topology)).make_topology().graph(1)
    weights = np.zeros((sensors, sensors))
    weights[graph.receivers, graph.senders] = graph.weights
    return weights


def weighed(edges, weights, **keys):
    return matrix(3, kind="edges", edges=edges, edge_weights=weights, weights="file", **keys)


def test_small_weights_are_used_as_they_are():
    found = weighed([[1, 2], [2, 3], [3, 1], [2, 1]], [0.5, 0.25, 0, 0.5])
    assert found.tolist() == [[0.5, 0.5, 0], [0.5, 0.25, 0.25], [0, 0.25, 0.75]]
    with pytest.warns(UserWarning, match="doubly stochastic"):
        found = weighed([[1, 2]], [0.25], directed=True)
    assert found[:2, :2].tolist() == [[1, 0], [0.25, 0.75]]


def test_large_weights_keep_their_proportions():
    assert weighed([[1, 2], [2, 3]], [3, 2]) * 8 == pytest.approx(
        np.array([[5, 3, 0], [3, 3, 2], [0, 2, 6]])
    )


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (None, "have no weights"),
        ([1, -1], "negative"),
        ([1, 2], "weights 1 and 2"),
        ([1], "needs 2"),
    ],
)
def test_weights_that_cannot_be_used(weights, cause):
    with pytest.raises(dremnet.InputError, match=cause):
        weighed([[1, 2], [2, 1]], weights)


@pytest.mark.parametrize("radius", [3000, 9000, 15_000, 30_000])
def test_geographic_distances_are_those_of_the_haversine_formula(radius):
    positions = np.random.default_rng(0).uniform([-180, -90], [180, 90], (30, 2))
    lon, lat = np.radians(positions).T
    half = np.sin((lat - lat[:, None]) / 2) ** 2
    half += np.cos(lat) * np.cos(lat[:, None]) * np.sin((lon - lon[:, None]) / 2) ** 2
    near = 2 * 6371.0088 * np.arcsin(np.sqrt(half)) <= radius
    found = matrix(30, kind="radius", positions=positions.tolist(), radius=radius, geographic=True)
    assert np.array_equal(found > 0, near)
