"""Each scripted fault does what the docs say, and the same under `run` and `simulate`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet
from dremnet.coordinator.planning.planner import Planner

from support import records
from support.processes import is_alive
from support.reference import reference
from support.scenarios import small

FAULTS = {
    "loss": {"kind": "loss", "probability": 0.3},
    "loss on a link": {"kind": "loss", "probability": 0.5, "links": [[1, 2]]},
    "burst": {"kind": "burst", "enter": 0.1, "leave": 0.3},
    "cut": {"kind": "cut", "links": [[1, 2]], "rounds": [5, 20]},
    "one-way cut": {"kind": "cut", "links": [[1, 2]], "one_way": True},
    "partition": {"kind": "partition", "groups": [[1, 2], [3, 4]], "rounds": [5, 20]},
    "delay": {"kind": "delay", "by": 3, "probability": 0.5},
    "duplicate": {"kind": "duplicate", "probability": 0.5},
    "slow": {"kind": "slow", "node": 2, "seconds": 0.02, "rounds": [3, 6]},
    "crash": {"kind": "crash", "node": 3, "rounds": [10, 20]},
    "crash for good": {"kind": "crash", "node": 4, "rounds": [30]},
    "pause": {"kind": "pause", "node": 1, "rounds": [22, 25]},
    "reset": {"kind": "reset", "node": 2, "rounds": [12, 12]},
    "churn": {"kind": "churn", "mtbf": 25, "mttr": 4},
    "sleep": {"kind": "sleep", "probability": 0.3},
    "noise": {"kind": "noise", "variance": 0.01},
    "delay over a range": {"kind": "delay", "by": [0, 3]},
    "latency": {"kind": "latency", "seconds": 0.003, "jitter": 0.002},
    "bandwidth": {"kind": "bandwidth", "bytes_per_second": 20_000},
}
RING = (np.eye(4) + np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0)) / 3


def assert_run_equals_simulation(table, folder):
    run, simulation = dremnet.run(table, out=folder), dremnet.simulate(table)
    assert_allclose(run.estimates, simulation.estimates, rtol=0, atol=1e-9)
    for count in ("sent", "delivered", "dropped", "delayed", "duplicates"):
        assert run.summary["messages"][count] == simulation.summary["messages"][count]
    assert run.summary["outages"] == simulation.summary["outages"]
    assert dremnet.replay(folder).problem is None
    return run


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_gives_the_same_run_as_simulation(tmp_path, name):
    # With so long a deadline, a drop that cost a time-out would never finish.
    table = small(faults=[FAULTS[name]], network={"deadline": 1000})
    run = assert_run_equals_simulation(table, tmp_path)
    is_harmless = np.array_equal(run.estimates, dremnet.simulate(small()).estimates)
    assert is_harmless == (name in ("duplicate", "slow", "reset", "latency", "bandwidth"))


@pytest.mark.parametrize(
    "keys",
    [
        {"network": {"lookahead": 8}},
        {"estimator": {"order": "atc"}, "record_every": 7},
        {"estimator": {"kind": "least-squares"}, "topology": {"kind": "random"}},
        {"estimator": {"kind": "nlms", "trigger": {"threshold": 0.3}}},
        {"estimator": {"trigger": {"threshold": 0.1}, "bits": 16}, "topology": {"kind": "random"}},
    ],
    ids=["lookahead", "thinned", "least squares", "trigger", "trigger on switching graphs"],
)
def test_all_faults_at_once(tmp_path, keys):
    assert_run_equals_simulation(small(faults=list(FAULTS.values()), **keys), tmp_path)


def test_the_weight_of_a_missing_message_goes_to_its_receiver():
    scenario = dremnet.load_scenario(small(faults=[FAULTS["one-way cut"], FAULTS["partition"]]))

    def weights(k):
        a = RING.copy()
        a[1, 0] = 0
        if 5 <= k <= 20:
            a[:2, 2:] = a[2:, :2] = 0
        return a + np.diag(1 - a.sum(axis=1))

    assert_allclose(dremnet.simulate(scenario).estimates, reference(scenario, weights), atol=1e-9)


def test_a_delayed_link_carries_an_older_estimate():
    table = small(2, 12, 1, faults=[{"kind": "delay", "by": 3}], estimator={"initial": [[0], [8]]})
    table["source"] = {"kind": "periodic", "regressors": [[[0]], [[0]]]}  # so they only combine
    history = [np.array([0.0, 8.0])] * 4  # nothing has arrived in rounds 1 to 3
    for k in range(4, 13):
        history.append((history[k - 1] + history[k - 4][::-1]) / 2)
    assert_allclose(dremnet.simulate(table).estimates[..., 0], history)


def losses(fault, rounds):
    """Shaped [round, link and trial]."""
    planner = Planner(dremnet.load_scenario(small(faults=[fault])), range(50))
    graph = planner.topology.graph(1)
    lost = [planner.faults.link_faults(k, graph).lost[graph.is_link] for k in range(1, rounds + 1)]
    return np.reshape(lost, (rounds, -1))


@pytest.mark.parametrize(
    ("fault", "after_a_success", "after_a_loss"),
    [
        (FAULTS["loss"], 0.3, 0.3),
        (FAULTS["burst"], 0.1, 0.7),
        ({"kind": "burst", "enter": 0.9, "leave": 0.8}, 0.9, 0.2),
    ],
)
def test_losses_follow_their_markov_chain(fault, after_a_success, after_a_loss):
    lost = losses(fault, 300)
    assert lost[1:][~lost[:-1]].mean() == pytest.approx(after_a_success, abs=0.01)
    assert lost[1:][lost[:-1]].mean() == pytest.approx(after_a_loss, abs=0.01)


def test_a_crash_kills_the_process_and_a_new_one_carries_on_from_its_estimate(shell, tmp_path):
    folder = tmp_path / "out"
    running = shell.start("run", "crash", "--rounds", 230, "--period", 0.01, "--out", folder)
    first = records.wait_for_event(folder, "joined", node=2)["pid"]
    second = records.wait_for_event(folder, "rejoined", node=2, round=201)["pid"]
    assert first != second
    assert not is_alive(first)
    assert "Outages: sensor 2 in rounds 10-200." in running.finish()
    estimates = records.estimates(folder)
    assert_array_equal(estimates[10:201, 1], [estimates[9, 1]] * 191)
    assert np.abs(estimates[201:] - [2.5, -1]).max() < np.abs(estimates[200] - [2.5, -1]).max()


def test_a_slow_sensor_holds_up_the_barrier_and_is_not_taken_for_lost(tmp_path):
    slow = {"kind": "slow", "node": 1, "seconds": 1.5, "rounds": [2, 2]}
    run = dremnet.run(small(rounds=3, faults=[slow], network={"deadline": 1}), out=tmp_path)
    assert run.summary["rounds_per_second"] < 3 / 1.5
    assert run.summary["outages"] == []


@pytest.mark.parametrize("name", ["loss", "partition", "crash", "churn"])
def test_a_bundled_experiment_drops_messages_and_still_converges(name):
    simulation = dremnet.simulate(name, 20)
    assert simulation.summary["messages"]["dropped"] > 300
    assert simulation.mse[-1] < simulation.mse[0] / 200


def test_pooled_counts_each_row_once_under_churn_and_sleep(tmp_path):
    rows = np.random.default_rng(3).normal(size=(4, 30, 3))
    for site, values in enumerate(rows):
        np.savetxt(tmp_path / f"{site}.csv", values, delimiter=",", header="a,b,y", comments="")
    files = [str(tmp_path / f"{site}.csv") for site in range(4)]
    table = {
        "sensors": 4,
        "rounds": 60,
        "estimator": {"kind": "pooled"},
        "source": {"kind": "files", "files": files, "y": "y", "regressors": ["a", "b"]},
        "topology": {"kind": "ring"},
        "faults": [FAULTS[kind] | {"rounds": [1, 40]} for kind in ("churn", "sleep")],
    }
    run = assert_run_equals_simulation(table, tmp_path / "out")
    every = rows.reshape(-1, 3)
    x = np.column_stack([np.ones(120), every[:, :2]])[:, -run.final.shape[1] :]
    assert run.summary["outages"]
    assert_allclose(run.final, [np.linalg.lstsq(x, every[:, 2])[0]] * 4, atol=1e-9)


def test_messages_are_really_held_back_and_not_taken_for_lost(tmp_path):
    slow = {"kind": "latency", "seconds": 1.5, "rounds": [2, 2], "links": [[1, 2]]}
    table = small(rounds=3, faults=[slow], network={"deadline": 1})
    run = assert_run_equals_simulation(table, tmp_path)
    assert np.diff(run.seconds)[1] >= 1.5
    assert run.summary["messages"]["dropped"] == 0
