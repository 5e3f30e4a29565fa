"""What attackers send, against plain NumPy, and what trimming does about it."""

import numpy as np
import pytest

import dremnet

from support.scenarios import small

pytestmark = pytest.mark.usefixtures("plug_in")
GAIN = 0.3


def scalar_network(excited, faults, reach=1, combine="mean", **keys):
    """A ring that learns θ = 1 without noise, where only the `excited` measure anything."""
    return {
        "sensors": len(excited),
        "rounds": 30,
        "theta": [1.0],
        "estimator": {"kind": "lms", "step": {"gain": GAIN, "power": 0}, "combine": combine},
        "source": {
            "kind": "periodic",
            "regressors": [[[float(each)]] for each in excited],
            "noise_variance": 0.0,
        },
        "topology": {"kind": "ring", "reach": reach},
        "faults": faults,
    } | keys


def plain_ring(told, sensors=5, rounds=30, delay=0):
    """`told(k, j, i, message)` is what i gets of the message that j composed in round k."""
    theta, composed = np.zeros(sensors), {}
    for k in range(1, rounds + 1):
        own = composed[k] = theta + GAIN * (1 - theta)
        theta = own / 3
        for i in range(sensors):
            for j in (i - 1) % sensors, (i + 1) % sensors:
                then = k - delay
                theta[i] += (
                    told(then, j + 1, i + 1, composed[then][j]) if then > 0 else own[i]
                ) / 3
    return theta


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("trials", [1, 3])
def test_each_receiver_gets_what_was_forged_for_it(delay, trials):
    class Mine(dremnet.Attack, kind="mine"):
        def forge(self, message, receiver, step):
            return self.options["factor"] * message + receiver * step.sensor / step.round

    def told(k, j, i, message):
        if j in (2, 3) and 4 <= k <= 29:
            message = 0.5 * message + i * j / k
        return message + (2 if i == 4 else -2) * (j == 3)

    faults = [
        {"kind": "mine", "nodes": [3, 2], "rounds": [4, 29], "options": {"factor": 0.5}},
        {"kind": "equivocate", "nodes": [3], "offset": 2.0, "up": [4]},
        *[{"kind": "delay", "by": delay}] * bool(delay),
    ]
    run = dremnet.simulate(scalar_network([1] * 5, faults), trials)
    due = plain_ring(told, delay=delay)
    assert run.final[:, 0] == pytest.approx(due, abs=1e-12)
    assert run.mse[-1] == pytest.approx(np.mean((due[[0, 3, 4]] - 1) ** 2))


def test_the_first_trial_is_the_same_among_trials_with_graphs_of_their_own():
    class Noisy(dremnet.Attack, kind="noisy"):
        def forge(self, message, receiver, step):
            return message + receiver * step.normal("lie", 2) + step.y

    graphs = {"topology": {"kind": "random", "probability": 0.5}, "independent": ["topology"]}
    table = small(faults=[{"kind": "noisy", "nodes": [1, 4]}, {"kind": "delay", "by": [0, 1]}])
    alone, among = dremnet.simulate(table | graphs), dremnet.simulate(table | graphs, 5)
    assert among.trial_mse[0] == pytest.approx(alone.mse[-1], rel=1e-12)


def remembers(self, message, receiver, step):
    self.last = message
    return message


def in_place(self, message, receiver, step):
    message += 1
    return message


@pytest.mark.parametrize(
    ("forge", "said"),
    [
        (remembers, "keeps state in self.last"),
        (in_place, "Make a new array"),
        (lambda _, m, r, s: m + np.random.random(m.shape), "unseeded"),
        (lambda _, m, r, s: m + r.mean(), "one result alone"),
        (lambda _, m, r, s: m * np.linalg.norm(m), "one result alone"),
        (lambda _, m, r, s: m[..., 0], "of the message's shape"),
        (lambda _, m, r, s: m * 1j, "real numbers"),
        (lambda _, m, r, s: m * np.nan, "real numbers"),
        (lambda _, m, r, s: m + (5 if r % 2 else -5), "np.where"),
    ],
)
def test_a_slip_is_refused_by_name_before_the_attack_begins(forge, said):
    type("Slip", (dremnet.Attack,), {"forge": forge, "__module__": __name__}, kind="slip")
    with pytest.raises(dremnet.InputError, match=f"Slip.forge .*{said}"):
        dremnet.simulate(small(faults=[{"kind": "slip", "nodes": [2], "rounds": [1000]}]))


@pytest.mark.parametrize("offset", [0.3, 1e6])
@pytest.mark.parametrize("up", [[], [1, 7], [2, 6], [1, 2, 6, 7]])
def test_trimming_keeps_honest_sensors_in_their_range_and_lets_enough_of_them_teach(offset, up):
    """Each honest sensor comes to have trim + 1 honest in-neighbours that know θ."""
    fault = {"kind": "equivocate", "nodes": [8], "offset": offset, "up": up}
    table = scalar_network([0, 0, 1, 1, 0, 0, 0, 0], [fault], 2, "trimmed", rounds=400)
    table["estimator"]["initial"] = [[3.0], [3.0], [0.0], [0.0], [-2.0], [-2.0], [-2.0], [0.0]]
    honest = dremnet.simulate(table).estimates[:, :7, 0]
    assert (honest[1:].max(axis=1) <= np.maximum(honest[:-1].max(axis=1), 1) + 1e-12).all()
    assert (honest[1:].min(axis=1) >= np.minimum(honest[:-1].min(axis=1), 1) - 1e-12).all()
    assert honest[-1] == pytest.approx(1, abs=1e-3)
    if not up:
        assert "set aside" not in str(dremnet.check(table))


def test_equivocation_holds_apart_sensors_that_no_single_lie_does():
    """Every sensor has 2·trim + 1 in-neighbours, but only one of them in the excited group."""
    core, above, below, attacker = [1, 2, 3, 4], [5, 6, 7], [8, 9, 10], 11
    edges = [[j, i] for group in (core, above, below) for j in group for i in group if j != i]
    edges += [[j, i] for wing in (above, below) for j, i in zip(core, wing, strict=False)]
    edges += [[attacker, i] for i in core + above + below] + [[j, attacker] for j in (1, 5, 8)]
    table = scalar_network([1] * 4 + [0] * 7, [], combine="trimmed", rounds=400)
    table["topology"] = {"kind": "edges", "edges": edges, "directed": True, "weights": "uniform"}
    table["estimator"]["initial"] = [[0.0]] * 4 + [[3.0]] * 3 + [[-1.0]] * 3 + [[0.0]]

    def wrong(*faults):
        final = dremnet.simulate(table | {"faults": list(faults)}).final[:10, 0]
        return (np.flatnonzero(abs(final - 1) > 0.5) + 1).tolist()

    assert wrong() == []
    assert wrong({"kind": "lie", "node": attacker, "value": 100.0}) == above
    assert wrong({"kind": "lie", "node": attacker, "value": -100.0}) == below
    equivocation = {"kind": "equivocate", "nodes": [attacker], "offset": 100.0, "up": above}
    assert wrong(equivocation) == above + below
    said = " ".join(str(dremnet.check(table | {"faults": [equivocation]})).split())
    assert "sensors 5-10 may set aside all that they hear of θ" in said
