"""Random faults and silence, against a model of diffusion LMS that shares nothing with dremnet."""

import numpy as np
import pytest

import dremnet

N, THETA, STEP, VARIANCE = 6, np.array([2.5, -1.0]), 0.1, 0.1
ROUNDS, TRIALS = 160, 600
NEXT = np.roll(np.eye(N), 1, 0)
RING = (np.eye(N) + NEXT + NEXT.T) / 3
PAIRS = (np.eye(N) + np.eye(N)[np.arange(N) ^ 1]) / 2
SWITCHING = [PAIRS, NEXT @ PAIRS @ NEXT.T]


def model(graphs=(RING,), churn=None, sleep=0, noise=0, delay=(0, 0), loss=0, trigger=None):
    """The MSE as [round, trial], and the mean number of messages. Links are [trial, to, from]."""
    draw, links = np.random.default_rng(1), (TRIALS, N, N)
    trial, sender = np.arange(TRIALS)[:, None, None], np.arange(N)
    theta, up = np.zeros((TRIALS, N, 2)), np.ones((TRIALS, N), bool)
    said, spoke = np.zeros((ROUNDS + 1, TRIALS, N, 2)), np.zeros((ROUNDS + 1, TRIALS, N), bool)
    was_active = np.zeros_like(spoke)
    held, holds, last = np.zeros((*links, 2)), np.zeros(links, bool), np.full_like(theta, np.inf)
    errors, messages = [], 0
    for k in range(1, ROUNDS + 1):
        if churn:
            u = draw.random(up.shape)
            up = np.where(up, u >= 1 / churn[0], u < 1 / churn[1])
        was_active[k] = active = up & (draw.random(up.shape) >= sleep)
        phi = draw.normal(size=theta.shape)
        y = phi @ THETA + VARIANCE**0.5 * draw.normal(size=up.shape)
        said[k] = own = theta + STEP * phi * (y - (phi * theta).sum(-1))[..., None]
        spoke[k] = active
        if trigger:
            spoke[k] &= np.linalg.norm(own - last, axis=-1) > trigger[0] / k ** trigger[1]
            last = np.where(spoke[k, ..., None], own, last)
        weights = graphs[(k - 1) % len(graphs)] * (1 - np.eye(N))
        then = np.maximum(k - draw.integers(delay[0], delay[1] + 1, links), 0), trial, sender
        comes = (weights > 0) & (draw.random(links) >= loss) & was_active[then] & active[..., None]
        is_new = comes & spoke[then]
        got = said[then] + noise**0.5 * draw.normal(size=held.shape) if noise else said[then]
        held, holds = np.where(is_new[..., None], got, held), holds | is_new
        pulls = (weights * (comes & holds))[..., None] * (held - own[:, :, None])
        theta = np.where(active[..., None], own + pulls.sum(2), theta)
        errors.append(((theta - THETA) ** 2).sum(-1).mean(-1))
        messages += (spoke[k] * (weights > 0).sum(0)).sum() / TRIALS
    return np.array(errors), messages


def scenario(graphs=(RING,), churn=None, sleep=0, noise=0, delay=(0, 0), loss=0, trigger=None):
    estimator = {"kind": "lms", "step": {"gain": STEP, "power": 0}}
    if trigger:
        estimator["trigger"] = {"threshold": trigger[0], "power": trigger[1]}
    faults = [
        churn and {"kind": "churn", "mtbf": churn[0], "mttr": churn[1]},
        sleep and {"kind": "sleep", "probability": sleep},
        noise and {"kind": "noise", "variance": noise},
        delay[1] and {"kind": "delay", "by": list(delay)},
        loss and {"kind": "loss", "probability": loss},
    ]
    return {
        "sensors": N,
        "rounds": ROUNDS,
        "theta": THETA.tolist(),
        "estimator": estimator,
        "source": {"kind": "gaussian", "noise_variance": VARIANCE},
        "topology": {"kind": "matrices", "matrices": [graph.tolist() for graph in graphs]},
        "faults": list(filter(None, faults)),
    }


def gaps(run, errors):
    """In standard errors of the difference: in the transient, and at the floor."""
    stretches = [slice(4, 5), slice(14, 15), slice(29, 30), slice(ROUNDS - 40, ROUNDS)]
    pairs = [(run.mse[1:][rounds].mean(), errors[rounds].mean(0)) for rounds in stretches]
    return [
        abs(ours - theirs.mean()) / (theirs.std() * (2 / TRIALS) ** 0.5) for ours, theirs in pairs
    ]


CASES = {
    "churn": {"churn": (20, 5)},
    "sleep": {"sleep": 0.4},
    "noise": {"noise": 0.01},
    "delay": {"delay": (0, 4)},
    "trigger": {"trigger": (0.3, 0)},
    "falling trigger": {"trigger": (3, 0.6)},
    "trigger and loss": {"trigger": (0.3, 0), "loss": 0.4},
    "trigger and delay": {"trigger": (0.3, 0), "delay": (0, 2)},
    "trigger and switching": {"trigger": (0.3, 0), "graphs": SWITCHING},
    "trigger and sleep": {"trigger": (0.3, 0), "sleep": 0.3},
}


@pytest.fixture(scope="module")
def faultless():
    return model()[0]


@pytest.mark.parametrize("name", CASES)
def test_the_error_is_the_models(name, faultless):
    run, (errors, messages) = (
        dremnet.simulate(scenario(**CASES[name]), TRIALS),
        model(**CASES[name]),
    )
    assert max(gaps(run, errors)) < 4
    assert max(gaps(run, faultless)) > 10
    if "trigger" in CASES[name] and not CASES[name].keys() & {"loss", "sleep"}:
        assert run.messages_sent[-1] == pytest.approx(messages, rel=0.03)


@pytest.mark.parametrize("variance", [0.001, 0.1])
def test_link_noise_gives_the_closed_form(variance):
    """P is the covariance of one coordinate's errors, which Gaussian fourth moments propagate."""
    d, p, expected = len(THETA), np.full((N, N), THETA @ THETA / len(THETA)), []
    from_links = variance * np.diag(((RING * (1 - np.eye(N))) ** 2).sum(1))
    for _ in range(ROUNDS):
        adapted = (1 - STEP) ** 2 * p + STEP**2 * np.diag((d + 1) * np.diag(p) + VARIANCE)
        p = RING @ adapted @ RING.T + from_links
        expected.append(d * np.trace(p) / N)
    mse = dremnet.simulate(scenario(noise=variance), 2000).mse[1:]
    np.testing.assert_allclose(mse, expected, rtol=0.08)
    assert mse[80:].mean() == pytest.approx(np.mean(expected[80:]), rel=0.01)


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"kind": "churn", "mtbf": 10, "mttr": 0.5}, "mttr"),
        ({"kind": "churn", "mtbf": 0, "mttr": 5}, "mtbf"),
        ({"kind": "churn", "mtbf": 9, "mttr": 5, "nodes": [7]}, "nodes"),
        ({"kind": "sleep", "probability": 1.5}, "probability"),
        ({"kind": "noise", "variance": -1}, "variance"),
        ({"kind": "delay", "by": [3, 1]}, "by"),
        ({"kind": "delay", "by": [-1, 1]}, "by"),
        ({"kind": "latency", "seconds": -1}, "seconds"),
        ({"kind": "bandwidth", "bytes_per_second": 0}, "bytes_per_second"),
    ],
)
def test_a_bad_value_is_refused_by_name(fault, named):
    with pytest.raises(dremnet.InputError, match=rf"faults\[0\]\.{named}"):
        dremnet.load_scenario(scenario() | {"faults": [fault]})


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"estimator": {"kind": "pooled"}, "faults": [{"kind": "noise", "variance": 1}]}, "noise"),
        ({"estimator": {"kind": "least-squares", "trigger": {"threshold": 1}}}, "trigger"),
    ],
)
def test_what_cannot_work_is_refused(keys, reason):
    with pytest.raises(dremnet.InputError, match=reason):
        dremnet.simulate(scenario() | keys)


def test_a_round_lasts_until_its_slowest_message_is_in():
    faults = [
        {"kind": "latency", "seconds": 0.05, "jitter": 0.02},
        {"kind": "bandwidth", "bytes_per_second": 160},  # 16 bytes take 0.1 s
    ]
    table = scenario() | {"faults": faults}
    slowest_of_12 = 0.03 + 0.04 * 12 / 13
    run = dremnet.simulate(table, 50)
    assert run.seconds[-1] / ROUNDS == pytest.approx(0.1 + slowest_of_12, rel=2e-3)
    np.testing.assert_array_equal(run.mse, dremnet.simulate(scenario(), 50).mse)
    assert dremnet.simulate(table | {"period": 0.5}).seconds[3] == 1.5


def test_a_message_past_the_cutoff_is_lost_and_not_waited_for():
    slow = [
        {"kind": "latency", "seconds": 0.01},
        {"kind": "latency", "seconds": 9, "links": [[1, 2]]},
    ]
    run = dremnet.simulate(scenario() | {"faults": slow, "network": {"cutoff": 0.5}})
    cut = dremnet.simulate(scenario() | {"faults": [{"kind": "cut", "links": [[1, 2]]}]})
    np.testing.assert_array_equal(run.estimates, cut.estimates)
    assert run.seconds[-1] == pytest.approx(0.01 * ROUNDS)
