"""Diffusion LMS under random link failures and dropout, against its closed form.

Zhao and Sayed give the steady error of an asynchronous network, to first order in the step. For
white regressors of unit power it is (d/2) Σ_k E[p_k²] E[μ_k²] σ_k² / Σ_k E[p_k] E[μ_k], where the
moments of p come from the Perron vectors of E[A] and E[A ⊗ A].
"""

from itertools import product

import numpy as np
import pytest

import dremnet

from support.scenarios import small

N, D, STEP = 5, 2, 0.008
RING = [[i + 1, (i + 1) % N + 1] for i in range(N)]
BOTH_WAYS = RING + [link[::-1] for link in RING]
NOISE = np.array([0.4, 0.02, 0.1, 0.01, 0.05])
DROPOUT = [0.1, 0.7, 0.3, 0.6, 0.5]


def closed_form(events, dropout):
    """`events` are independent. Each is the links [sender, receiver] that fail, and its chance."""
    mean, second = np.zeros((N, N)), np.zeros((N * N, N * N))
    for outcome in product([False, True], repeat=len(events)):
        a, chance = np.zeros((N, N)), 1.0
        for fails, (links, probability) in zip(outcome, events, strict=True):
            chance *= probability if fails else 1 - probability
            for sender, receiver in links:
                a[receiver - 1, sender - 1] = 0 if fails else 1 / 3
        a += np.diag(1 - a.sum(axis=1))
        mean, second = mean + chance * a, second + chance * np.kron(a, a)
    p, pp = (np.linalg.matrix_power(each, 1 << 12)[0] for each in (mean, second))
    on = 1 - np.array(dropout)
    return D / 2 * np.diag(pp.reshape(N, N)) @ (on * STEP**2 * NOISE) / (p @ (on * STEP))


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_steady_error_is_that_of_zhao_and_sayed(symmetric):
    if symmetric:
        loss = {"links": RING, "probability": [0.2, 0.4, 0.1, 0.3, 0.5], "symmetric": True}
        links = [[link, link[::-1]] for link in RING]
    else:
        chances = [0.1, 0.2, 0.3, 0.1, 0.6, 0.7, 0.2, 0.1, 0.3, 0.1]
        loss = {"links": BOTH_WAYS, "probability": chances, "one_way": True}
        links = [[link] for link in BOTH_WAYS]
    scenario = {
        "sensors": N,
        "rounds": 3000,
        "record_every": 10,
        "theta": [0.0] * D,
        "estimator": {"kind": "lms", "step": {"gain": STEP, "power": 0}},
        "source": {"kind": "gaussian", "noise_variance": NOISE.tolist()},
        "topology": {"kind": "ring"},
        "faults": [{"kind": "loss"} | loss, {"kind": "dropout", "probability": DROPOUT}],
    }
    events = list(zip(links, loss["probability"], strict=True))
    due, found = closed_form(events, DROPOUT), dremnet.simulate(scenario, 200).mse[80:].mean()
    assert abs(10 * np.log10(found / due)) < 0.3
    # The test can tell whether each fault acts. Symmetric loss has no effect of the first order.
    assert abs(10 * np.log10(closed_form(events, [0] * N) / due)) > 1
    without_loss = closed_form([(BOTH_WAYS, 0)], DROPOUT)
    assert symmetric or abs(10 * np.log10(without_loss / due)) > 1


@pytest.mark.parametrize("span", [[1], [1, 20]])
def test_the_bound_counts_the_measurements_that_a_dropout_leaves(span):
    scenario = small(N, 40, estimator={"kind": "least-squares"}, topology={"kind": "complete"})
    scenario["source"] = {"kind": "gaussian", "noise_variance": 0.5}
    scenario["faults"] = [{"kind": "dropout", "probability": DROPOUT, "rounds": span}]
    rows = 40 * N - [*span, 40][1] * sum(DROPOUT)
    run = dremnet.simulate(scenario, 1000)
    assert run.cramer_rao[-1] == pytest.approx(D * 0.5 / rows, rel=0.01)
    assert run.mse[-1] == pytest.approx(run.cramer_rao[-1], rel=0.12)
