"""`dremnet check`: the paper's conditions, and what it prints."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import dremnet
from dremnet import diagnosis as package
from dremnet.diagnosis import serious_findings

from support.scenarios import save, small
from support.sites import make_rows, on_files, write_sites

KINDS = [{"kind": kind} for kind in ("drem", "least-squares", "lms", "nlms", "local-pe", "pooled")]
KINDS += [{"extension": "kreisselmeier"}]


@pytest.fixture(autouse=True)
def _no_remedies(monkeypatch):
    """They take most of the time, and have tests of their own."""
    monkeypatch.setattr(package, "_USUAL", package._USUAL._replace(remedies=0))


def check(scenario, changes=None, **keys):
    diagnosis = dremnet.check(dremnet.load_scenario(scenario, changes, **keys))
    assert all(bool(f.remedy) == (f.severity != "ok") for f in diagnosis.findings)
    json.dumps(diagnosis.as_dict(), allow_nan=False)
    return diagnosis


def said(diagnosis, severity):
    return " ".join(str(f) for f in diagnosis.findings if f.severity == severity)


def test_example1_meets_the_assumption_and_keeps_the_keys_of_the_first_release(shell):
    found = json.loads(shell.run("check", "example1", "--json"))
    stored = Path(__file__).parents[2] / "data" / "first-release-check.json"
    released = json.loads(stored.read_text(encoding="utf-8"))
    assert found.keys() >= released.keys()
    assert all(type(found[key]) is type(old) for key, old in released.items() if old is not None)
    assert found["rounds_examined"].keys() >= released["rounds_examined"].keys()
    assert found["suggested_step"].keys() == {"gain", "offset", "power"}
    assert found["suggested_mse"] < found["predicted_mse"]
    assert all(list(f) == list(released["findings"][0]) for f in found["findings"])
    # Σδ² over rounds 1, 2, ... is 1.5, 0, 1.5, 1 and so on; the gains average 0.565 and 0.385.
    expected = {"format": 1, "ok": True, "doubly_stochastic": True, "least_weight": 0.2, "h": 3}
    expected |= {"T": 2, "omega": 1.5, "rho": 1.8 * (0.5655 + 0.3846) / 4}
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert found["excited_alone"] == [2, 3]
    warnings = [f["message"] for f in found["findings"] if f["severity"] == "warning"]
    assert warnings[0].startswith("α(1) = 1.8 > 1")
    assert serious_findings(dremnet.load_scenario("example1")) == []


def test_example2_fails_and_its_remedies_are_printed(shell):
    output = shell.run("check", "example2", "--rounds", 150, status=1)
    assert "lack of excitation" in output
    assert "→ Use --set estimator.extension=kreisselmeier" in output
    assert "It cannot converge." in output


@pytest.mark.lengthy
def test_example2_excited_decays_as_predicted_and_the_suggested_gain_cures_it(monkeypatch):
    monkeypatch.undo()
    diagnosis = check("example2-excited")
    assert "gain is too small" in said(diagnosis, "warning")
    assert diagnosis.rho == pytest.approx(1.8 / 300, rel=0.02)
    steps = [{"gain": 1.8}, diagnosis.suggested_step]
    scenario = dremnet.load_scenario("example2-excited", record_every=1000)
    slow, cured = dremnet.compare(scenario, vary={"estimator.step": steps}, trials=6).runs.values()
    exponent = np.log(slow.mse[1] / slow.mse[6]) / np.log(6)
    assert exponent == pytest.approx(diagnosis.decay_exponent, rel=0.1)
    assert slow.mse[-1] == pytest.approx(diagnosis.predicted_mse, rel=0.02)
    assert cured.mse_high[-1] < 0.02


def test_run_prints_the_serious_findings_and_goes_on(shell):
    output = shell.run("run", "example1", "--rounds", 20, "--set", "topology.kind=isolated")
    assert "Warning: No excitation reaches sensors 1, 4" in output
    assert "α(1)" not in output
    assert "Results are in" in output


@pytest.mark.parametrize("estimator", KINDS, ids=str)
def test_a_split_network_is_an_error_only_if_a_part_cannot_learn(estimator):
    apart = {"topology.kind": "isolated", "estimator": estimator}
    diagnosis = check("example1", apart, rounds=100)
    assert (diagnosis.connected, diagnosis.excited_alone) == (False, [2, 3])
    assert "sensors 1, 4" in said(diagnosis, "error")
    assert check(small(), apart).ok


def test_a_sensor_that_only_sends_is_the_one_cut_off():
    edges = {"kind": "edges", "directed": True, "edges": [[1, 2], [2, 3], [3, 1], [4, 1]]}
    with pytest.warns(UserWarning, match="doubly stochastic"):
        diagnosis = check("example1", topology=edges, rounds=100)
    assert (diagnosis.cut_off, diagnosis.doubly_stochastic) == ([4], False)
    assert "reaches sensor 4" in said(diagnosis, "error")


def test_pooled_needs_no_weights_and_no_step_and_push_weights_are_sound():
    star = {"kind": "star", "weights": "uniform"}
    with pytest.warns(UserWarning, match="doubly stochastic"):
        uneven = check(small(topology=star, estimator={"kind": "least-squares"}))
    assert "not doubly stochastic" in said(uneven, "warning")
    loss = [{"kind": "loss", "probability": 0.2}]
    for kind, weights in (("pooled", "metropolis"), ("least-squares", "push")):
        topology = star | {"weights": weights}
        diagnosis = check(small(topology=topology, estimator={"kind": kind}, faults=loss))
        assert {finding.severity for finding in diagnosis.findings} == {"ok"}


@pytest.mark.parametrize(("reach", "trim", "few"), [(1, 1, True), (2, 1, False), (2, 2, True)])
def test_trimming_needs_enough_in_neighbours(reach, trim, few):
    changes = {"topology.reach": reach, "estimator.combine": "trimmed", "estimator.trim": trim}
    words = f"too few in-neighbours for trim = {trim} at sensors 1-6"
    assert (words in said(check(small(6), changes), "warning")) == few


def test_a_graph_laid_over_those_present_is_not_cut_by_crashes():
    crashes = [{"kind": "crash", "node": node, "rounds": [10]} for node in (1, 4)]
    scenario = small(6, faults=crashes)
    assert not check(scenario).connected
    assert check(scenario, {"topology.among": "present"}).connected


def test_a_weight_of_zero_on_the_diagonal_is_reported():
    diagnosis = check(small(2, topology={"kind": "matrices", "matrices": [[[0, 1], [1, 0]]]}))
    assert diagnosis.least_weight == 0
    assert "weight 0" in said(diagnosis, "warning")


@pytest.mark.parametrize(
    ("fault", "ok", "h", "words"),
    [
        ({"kind": "partition", "groups": [[1, 2]], "rounds": [5, 40]}, True, 37, "rounds 5-40"),
        ({"kind": "partition", "groups": [[1, 2]], "rounds": [5]}, False, None, "sensors 3-6"),
        ({"kind": "partition", "groups": [[6]], "rounds": [9, 100]}, False, None, "sensor 6"),
        ({"kind": "cut", "links": [[1, 2]]}, True, 1, ""),
        ({"kind": "cut", "links": [[3, 4], [4, 5]]}, False, None, "sensor 4"),
        ({"kind": "loss", "probability": 1.0}, False, None, "sensors 3-6"),
        ({"kind": "delay", "by": 3}, True, 1, "delay"),
        ({"kind": "crash", "node": 2, "rounds": [10, 19]}, True, 11, "sensor 2"),
        ({"kind": "crash", "node": 2, "rounds": [10]}, True, 1, "lasts to the end for sensor 2"),
    ],
)
def test_faults_count(fault, ok, h, words):
    scenario = dremnet.load_scenario("loss", faults=[fault], rounds=100)
    diagnosis = check(scenario)
    assert (diagnosis.ok, diagnosis.h) == (ok, h)
    assert words in said(diagnosis, "warning" if ok else "error")
    assert bool(serious_findings(scenario)) != ok


def test_losing_every_excited_sensor_or_every_sensor_is_an_error():
    crashes = [{"kind": "crash", "node": node} for node in range(1, 7)]
    assert "Cooperative PE fails" in said(check("loss", faults=crashes[:2], rounds=50), "error")
    assert "Every sensor" in said(check("loss", faults=crashes, rounds=50), "error")


def test_a_fault_far_beyond_the_rounds_examined_is_found():
    late = [{"kind": "partition", "groups": [[1, 2]], "rounds": [900_000_000]}]
    found = serious_findings(dremnet.load_scenario("loss", faults=late, rounds=10**9))
    assert [f.topic for f in found if f.severity == "error"] == ["excitation"]


@pytest.mark.lengthy
def test_what_was_not_seen_in_full_is_no_error():
    cycle = [[1.0, 0.0]] * 30_000 + [[0.0, 1.0]]
    source = {"kind": "periodic", "regressors": [cycle]}
    scenario = dremnet.load_scenario(small(1, rounds=31_000, source=source))
    assert serious_findings(scenario) == []
    assert "--thorough" in said(check(scenario), "warning")
    assert dremnet.check(scenario, thorough=True).cooperative_pe


def test_local_pe_needs_an_excited_neighbour():
    diagnosis = check("loss", {"estimator.kind": "local-pe"}, faults=[], rounds=100)
    assert "Local PE fails at sensors 4, 5" in said(diagnosis, "error")


@pytest.mark.parametrize("estimator", KINDS, ids=str)
def test_parameters_that_no_regressor_tells_apart_are_named(estimator):
    source = {"kind": "periodic", "regressors": [[[1, 0, 0], [0, 0.1, 0.3]]] * 4}
    diagnosis = check(small(dimension=3, source=source, estimator=estimator))
    assert diagnosis.rank == 2
    assert "determine theta_2, theta_3." in said(diagnosis, "error")


@pytest.mark.parametrize(
    ("estimator", "severity", "words"),
    [
        ({"step": {"power": 1.5}}, "warning", "Σα is finite"),
        ({"step": {"gain": 0.05, "power": 1.5}}, "error", "barely falls"),
        ({"step": {"gain": 0.5, "power": 0}}, "warning", "settles at a floor of about"),
        ({"step": {"gain": 0.5, "power": 0.4}}, "warning", "Σα² = ∞"),
        ({"step": {"gain": 50_000}}, "error", "unstable"),
        ({"step": {"gain": 0.01}}, "error", "barely falls"),
        ({"step": {"gain": [2, 4, 6, 8], "offset": [2, 4, 6, 8]}}, "ok", "α never increases"),
        ({"kind": "nlms"}, "warning", "constant"),
        ({"kind": "lms", "step": {"gain": 50, "power": 0}}, "error", "unstable"),
        ({"kind": "least-squares", "forgetting": 0.9}, "warning", "about 10 rounds"),
    ],
)
def test_step_sizes_are_judged(estimator, severity, words):
    diagnosis = check(small(rounds=200, estimator=estimator))
    assert words in said(diagnosis, severity)
    assert diagnosis.ok == (severity != "error")


@pytest.mark.parametrize(
    ("source", "estimator", "words"),
    [
        ({"kind": "gaussian", "regressor_noise_variance": 0.25}, {}, "about (2, -0.8"),
        (
            {"kind": "gaussian", "regressor_noise_variance": 0.25},
            {"kind": "lms", "compensation": 0.25},
            None,
        ),
        ({"kind": "arx"}, {}, "Feedback biases"),
        ({"kind": "arx"}, {"kind": "least-squares"}, None),
    ],
)
def test_bias_is_a_serious_warning(source, estimator, words):
    theta = [0.8, 1.0] if source["kind"] == "arx" else [2.5, -1.0]
    diagnosis = check(small(rounds=300, source=source, estimator=estimator, theta=theta))
    (bias,) = (f for f in diagnosis.findings if f.topic == "bias")
    assert diagnosis.ok
    assert bias.serious == bool(words)
    assert (words or "") in bias.message


def test_omega_may_be_beyond_a_float():
    source = {"kind": "periodic", "regressors": [(1e100 * np.eye(2)).tolist()] * 4}
    diagnosis = check(small(source=source))
    assert diagnosis.log10_omega == pytest.approx(400 + np.log10(4))
    assert diagnosis.as_dict()["omega"] is None


def test_files_are_examined(tmp_path):
    tables = [make_rows(40, seed) for seed in range(3)]
    for site, rows in enumerate(tables):
        rows[:, 0] = site  # the same as the intercept, to each sensor alone
    scenario = on_files(write_sites(tmp_path, tables))
    best, drem = check(scenario), check(scenario, {"estimator.kind": "drem"})
    assert (best.ok, best.excited_alone, best.rounds_examined["regressors"]) == (True, [], 40)
    assert best.predicted_mse < 1e-20
    assert "Those of all sensors together do" in said(drem, "error")
    unread = dremnet.load_scenario(scenario, {"estimator.kind": "drem"})
    assert serious_findings(unread)
    assert serious_findings(unread, read_files=False) == []


def test_a_missing_file_is_bad_input(shell):
    assert "gone.csv" in shell.run("check", save(shell.folder, on_files(["gone.csv"])), status=2)


def test_a_pipe_is_never_opened(tmp_path):
    os.mkfifo(tmp_path / "live")  # opening it would wait for ever
    scenario = dremnet.load_scenario(on_files([str(tmp_path / "live")]))
    assert serious_findings(scenario) == []
    assert "not examined" in said(check(scenario), "warning")
