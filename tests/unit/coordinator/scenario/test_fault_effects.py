"""Markov chains of links that come and go, against a chain that is followed round by round."""

import numpy as np
import pytest

from dremnet.coordinator.scenario import fault_effects
from dremnet.coordinator.scenario.fault_effects import FaultDraws, LinkChains
from dremnet.node.common.random_streams import stream_keys, uniform

KEYS, FIRST = stream_keys(3, "chains", np.arange(5), np.arange(40)[:, None]), 7


def states_of(chains, links, k, enter, leave):
    places = links[:, None], 0 * links[:, None], np.arange(5)
    return FaultDraws(lambda: KEYS[links], chains, places).markov_chain(k, FIRST, enter, leave)


@pytest.mark.parametrize("remembers", [True, False])
@pytest.mark.parametrize(("enter", "leave"), [(0.01, 0.02), (0.9, 0.99), (0.4, 0.6)])
def test_a_link_has_its_chains_state_in_whatever_order_rounds_are_planned(enter, leave, remembers):
    bad, truth = np.zeros(KEYS.shape, bool), {}
    for k in range(FIRST, 200):
        truth[k] = bad = uniform(KEYS, 2 * k + 1) < np.where(bad, 1 - leave, enter)
    chains, random = LinkChains(40, 5) if remembers else None, np.random.default_rng(0)
    for k in [*range(FIRST, 200), *random.integers(FIRST, 200, 50).tolist()]:
        links = random.choice(40, 3, replace=False)
        assert (states_of(chains, links, k, enter, leave) == truth[k][links]).all()


def test_ten_times_the_rounds_of_slow_bursts_take_ten_times_the_draws(monkeypatch):
    counts = []

    def counted(keys, positions):
        counts[-1] += (draws := uniform(keys, positions)).size
        return draws

    monkeypatch.setattr(fault_effects, "uniform", counted)
    for rounds in (100, 1000):
        counts.append(0)
        chains, random = LinkChains(40, 5), np.random.default_rng(0)
        for k in range(FIRST, FIRST + rounds):
            states_of(chains, random.choice(40, 4, replace=False), k, 1e-5, 1e-5)
    assert counts[1] < 13 * counts[0]
