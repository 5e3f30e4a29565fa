"""Real processes compute what the paper says, and leave the folder that the docs describe."""

import os
import pty
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet

from support import records
from support.processes import DREMNET
from support.reference import reference
from support.scenarios import SWITCHING, save, small


@pytest.mark.parametrize("order", ["cta", "atc"])
@pytest.mark.parametrize("dimension", [1, 3])
def test_a_run_equals_the_matrix_form_on_a_directed_switching_graph(tmp_path, order, dimension):
    estimator = {
        "order": order,
        "mu": [0.1, 0.2, 0.3, 0.4],
        "step": {"gain": 3.0, "offset": 1, "power": 0.8, "max": 0.9},
        "initial": np.arange(4.0 * dimension).reshape(4, -1),
    }
    topology = {"kind": "matrices", "matrices": SWITCHING}
    table = small(dimension=dimension, estimator=estimator, topology=topology)
    run = dremnet.run(table, out=tmp_path)
    expected = reference(run.scenario, lambda k: SWITCHING[(k - 1) % 3])
    assert_allclose(records.estimates(tmp_path), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("order", ["cta", "atc"])
def test_example1_equals_the_matrix_form_with_its_singular_windows(tmp_path, order):
    scenario = dremnet.load_scenario("example1", {"estimator.order": order}, rounds=60)
    expected = reference(scenario, lambda k: scenario.topology.matrices[(k - 1) % 3])
    assert_allclose(dremnet.run(scenario, out=tmp_path).estimates, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        small(sensors=1),
        small(sensors=2, dimension=1),
        small(3, 120, 50, source={"kind": "gaussian", "noise_variance": 1e-6}),
        small(sensors=7, topology={"kind": "random"}),
        small(sensors=7, topology={"kind": "random-directed"}),
        small(sensors=10, dimension=1, topology={"kind": "complete"}),
    ],
    ids=["one sensor", "two sensors", "d = 50", "random", "random directed", "complete"],
)
def test_a_run_equals_a_simulation_of_one_trial(tmp_path, table):
    run = dremnet.run(table, out=tmp_path)
    assert_allclose(run.estimates, dremnet.simulate(table).estimates, rtol=0, atol=1e-9)
    assert run.mse[-1] < run.mse[0] / 50


@pytest.mark.parametrize("lookahead", [2, 7, 1000])
def test_lookahead_changes_no_estimate(tmp_path, lookahead):
    table = small(sensors=5, rounds=300, topology={"kind": "random-directed"})
    ahead = dremnet.run(table | {"network": {"lookahead": lookahead}}, out=tmp_path / "ahead")
    stepwise = dremnet.run(table, out=tmp_path / "stepwise")
    assert_array_equal(ahead.estimates, stepwise.estimates)
    assert ahead.summary["messages"] == stepwise.summary["messages"]


def test_one_seed_gives_one_file_and_the_saved_scenario_repeats_it(shell, tmp_path):
    shell.run("run", "example1", "--rounds", 50, "--seed", 5, "--out", "first")
    shell.run("run", "first/scenario.toml", "--out", "again")
    shell.run("run", "first/scenario.toml", "--seed", 6, "--out", "other")
    first, again, other = (
        (tmp_path / name / "estimates.csv").read_bytes() for name in ("first", "again", "other")
    )
    assert first == again != other


def test_the_folder_and_the_last_lines_tell_the_result(shell, tmp_path):
    output = shell.run("run", "example1")
    (folder,) = (tmp_path / "runs").iterdir()
    summary, estimates = records.summary(folder), records.estimates(folder)

    assert (folder / "estimates.csv").read_text().startswith("round,node,theta_1,theta_2\n0,1,0.0")
    assert estimates.shape == (1001, 4, 2)
    assert_allclose(estimates[-1], [[2.5, -1]] * 4, atol=0.2)
    assert summary["estimates"] == dict(zip("1234", estimates[-1].tolist(), strict=True))
    assert summary["mse"] == pytest.approx(((estimates[-1] - [2.5, -1]) ** 2).sum(axis=1).mean())
    assert 0 < summary["cramer_rao"] < summary["mse"]
    expected = {"format": 1, "status": "completed", "rounds": 1000, "floats_per_message": 2}
    assert expected.items() <= summary.items()
    # The three graphs have 0, 4 and 2 links.
    assert {"sent": 1998, "delivered": 1998, "dropped": 0}.items() <= summary["messages"].items()
    assert len({event["pid"] for event in records.events(folder, "joined", round=0)}) == 4

    assert f"dremnet report runs/{folder.name}" in output
    assert f"{estimates[-1, 0, 0]:.6g}" in output
    assert "round 1,000 of 1,000" in output
    assert "\x1b" not in output


def test_a_terminal_gets_a_progress_bar(tmp_path):
    screen, terminal = pty.openpty()
    command = [*DREMNET, "run", "example1", "--rounds", "20"]
    environment = os.environ | {"TERM": "xterm", "LANG": "C.UTF-8"}
    with subprocess.Popen(command, cwd=tmp_path, stdout=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        while b"Results are in" not in shown:
            shown += os.read(screen, 1 << 16)
        assert process.wait() == 0
    os.close(screen)
    assert "━━━" in shown.decode(errors="replace")


def test_a_thinned_record_keeps_every_nth_round_and_the_last(tmp_path):
    thin = dremnet.run(small(rounds=45, record_every=10), out=tmp_path)
    assert thin.rounds.tolist() == [0, 10, 20, 30, 40, 45]
    assert_array_equal(thin.estimates, dremnet.simulate(small(rounds=45)).estimates[thin.rounds])
    assert thin.summary["messages"]["delivered"] == 45 * 8


def test_a_period_paces_the_rounds(tmp_path):
    run = dremnet.run(small(rounds=11, period=0.05), out=tmp_path)
    assert run.summary["rounds_per_second"] <= 11 / 0.5


def test_an_existing_run_is_replaced_only_on_request(shell, tmp_path):
    scenario = save(tmp_path, small(rounds=5))
    shell.run("simulate", scenario, "--out", "taken")
    before = {path: path.read_bytes() for path in (tmp_path / "taken").iterdir()}
    assert "--overwrite" in shell.run("run", scenario, "--out", "taken", status=2)
    assert {path: path.read_bytes() for path in (tmp_path / "taken").iterdir()} == before
    shell.run("run", scenario, "--rounds", 3, "--out", "taken", "--overwrite")
    assert dremnet.load_run(tmp_path / "taken").rounds[-1] == 3
    assert not (tmp_path / "taken" / "errors.csv").exists()


def test_a_diverging_run_fails_with_a_remedy_and_finite_files(tmp_path):
    table = small(rounds=2000, estimator={"step": {"gain": 1e6, "power": 0}})
    for start, folder in ((dremnet.run, "run"), (dremnet.simulate, "simulation")):
        with pytest.raises(dremnet.RunError, match=r"overflowed in round \d+.*step.gain"):
            start(table, out=tmp_path / folder)
        assert records.summary(tmp_path / folder)["status"] == "failed"
        assert np.isfinite(records.estimates(tmp_path / folder)).all()


def test_scenarios_lists_the_bundled_ones_and_prints_one_to_edit(shell, tmp_path):
    listing = shell.run("scenarios")
    assert all(name in listing for name in ("example1", "example3", "loss", "partition", "crash"))
    (tmp_path / "mine.toml").write_text(shell.run("scenarios", "example1"))
    mine = dremnet.load_scenario(tmp_path / "mine.toml")
    assert mine.resolved == dremnet.load_scenario("example1").resolved
    assert "Did you mean 'example1'?" in shell.run("scenarios", "exmple1", status=2)
