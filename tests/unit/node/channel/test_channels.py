"""Which messages arrive through a user's own `Channel`."""

import numpy as np
import pytest

import dremnet

from support.losses import losses
from support.scenarios import small

RANDOM_GRAPHS = {"topology": {"kind": "random", "probability": 0.7}, "independent": ["topology"]}
pytestmark = pytest.mark.usefixtures("plug_in")


def test_a_channel_that_tosses_a_coin_has_the_statistics_of_loss():
    class Coin(dremnet.Channel, kind="coin"):
        def arrives(self, links):
            return links.uniform("coin") >= self.options["loss"]

    coin, loss = {"kind": "coin", "options": {"loss": 0.6}}, {"kind": "loss", "probability": 0.6}
    lost = np.array(list(losses([coin]).values()), float)
    assert lost.mean() == pytest.approx(0.6, abs=0.01)
    for axis in range(3):  # links, rounds and trials are independent
        assert (lost * np.roll(lost, 1, axis)).mean() == pytest.approx(0.36, abs=0.012)
    lms = small(rounds=150, estimator={"kind": "lms", "step": {"gain": 0.2, "power": 0}})
    tossed, built_in, none = (
        dremnet.simulate(lms | {"faults": faults}, 200).mse[50:].mean()
        for faults in ([coin], [loss], [])
    )
    assert tossed == pytest.approx(built_in, rel=0.02)
    assert tossed > 1.2 * none


def test_a_channel_gets_the_ids_of_its_links_in_its_rounds():
    class Uphill(dremnet.Channel, kind="uphill"):
        def arrives(self, links):
            return (links.senders > links.receivers) | (links.round == 7)

    own = [{"kind": "uphill", "links": [[1, 2], [3, 4]], "rounds": [5, 7]}]
    cut = [{"kind": "cut", "links": [[1, 2], [3, 4]], "one_way": True, "rounds": [5, 6]}]
    one, other = (dremnet.simulate(small(faults=faults), 3).estimates for faults in (own, cut))
    assert np.array_equal(one, other)


@pytest.mark.parametrize("keys", [{}, RANDOM_GRAPHS])
def test_the_first_trial_is_the_same_among_others(keys):
    class Shadow(dremnet.Channel, kind="shadow"):
        def arrives(self, links):
            return links.normal("shadow", symmetric=True) > links.senders / 4 - 1

    table = small(faults=[{"kind": "shadow"}], **keys)
    alone, among = dremnet.simulate(table), dremnet.simulate(table, 5)
    assert among.trial_mse[0] == pytest.approx(alone.mse[-1], rel=1e-12)
    assert len(set(among.trial_mse)) == 5


@pytest.mark.parametrize(
    "where",
    [
        {"motion": {"kind": "walk", "mobile": 5, "area": 3.0}},
        {"topology": {"positions": [[0, 0], [1, 0], [2, 0], [2, 1], [0, 1.2]]}},
    ],
)
def test_a_channel_that_ends_at_a_distance_is_a_smaller_radius(where):
    class Near(dremnet.Channel, kind="near"):
        def arrives(self, links):
            return links.distances < 1.5

    def run(radius, faults):
        topology = {"kind": "radius", "radius": radius} | where.get("topology", {})
        table = small(5, estimator={"kind": "pooled"}, faults=faults) | where
        return dremnet.simulate(table | {"topology": topology}, 4).estimates

    assert run(2.5, [{"kind": "near"}]) == pytest.approx(run(1.5, []), abs=1e-9)
    assert run(2.5, []) != pytest.approx(run(1.5, []), abs=1e-9)
    with pytest.raises(dremnet.InputError, match="needs to know where sensors are"):
        dremnet.simulate(small(faults=[{"kind": "near"}]))


def counts_calls(self, links):
    self.calls = getattr(self, "calls", 0) + 1
    return links.senders > 0


def changes_ids(self, links):
    links.senders[0] = 1


def best_half(self, links):
    draws = links.uniform("quality")
    return draws > np.median(draws, axis=0)


@pytest.mark.parametrize(
    ("arrives", "keys", "said"),
    [
        (counts_calls, {}, "keeps state in self.calls"),
        (lambda _, links: np.random.random(links.senders.shape) < 0.5, {}, "unseeded"),
        (lambda _, links: links.uniform("p"), {}, "must give True or False"),
        (lambda _, links: links.senders[:, 0] > 1, {}, r"gave the shape \[8\]"),
        (lambda _, links: links.uniform("p") > links.uniform("p").mean(), {}, "name axis=0"),
        (best_half, RANDOM_GRAPHS, r"independent = \[\]"),
        (changes_ids, {}, "read-only"),
        (lambda self, _: self.options["range"], {}, "Slip.arrives failed: KeyError.*line"),
    ],
)
def test_a_slip_is_refused_by_name(arrives, keys, said):
    type("Slip", (dremnet.Channel,), {"arrives": arrives, "__module__": __name__}, kind="slip")
    with pytest.raises(dremnet.InputError, match=said):
        dremnet.simulate(small(faults=[{"kind": "slip"}], **keys), 8)


def test_links_may_depend_on_each_other_within_a_trial():
    type("Best", (dremnet.Channel,), {"arrives": best_half, "__module__": __name__}, kind="best")
    messages = dremnet.simulate(small(faults=[{"kind": "best"}]), 8).summary["messages"]
    assert messages["delivered"] == messages["sent"] / 2


def test_a_kind_is_unknown_or_taken():
    with pytest.raises(dremnet.InputError, match=r"unknown kind 'los'.*'loss'.*--plugin"):
        dremnet.load_scenario(small(faults=[{"kind": "los"}]))
    with pytest.raises(dremnet.InputError, match=r"Unknown channel kind 'fade'.*--plugin"):
        dremnet.simulate(small(faults=[{"kind": "fade", "options": {}, "rounds": [99]}]))

    class Mine(dremnet.Channel, kind="burst"):
        pass

    with pytest.raises(dremnet.InputError, match="Mine has the kind 'burst'"):
        dremnet.load_scenario(small(faults=[{"kind": "burst", "enter": 0.1, "leave": 0.1}]))
