"""The paper's second and third examples, its two remarks, and `dremnet paper`."""

import numpy as np
import pytest

import dremnet
from dremnet.cli.paper import FIGURES
from dremnet.node.model import make_source

from support.scenarios import small

EXAMPLE2 = ["example2", "example2-one-edge", "example2-excited", "example2-excited-one-edge"]


def regressors(name, rounds, **changes):
    scenario = dremnet.load_scenario(name, changes)
    return make_source(scenario.setup()).measure(range(rounds)).phi[:, :, 0]


def ratio_to_bound(name, changes, trials):
    run = dremnet.simulate(dremnet.load_scenario(name, changes, record_every=1000), trials)
    return run.mse[-1] / run.summary["cramer_rao"]


@pytest.mark.parametrize("name", EXAMPLE2)
def test_example2_has_the_regressors_that_its_file_describes(name):
    expected = np.zeros((60, 30, 5))
    for i in range(1, 7):
        turns = range(5 * i - 4, 5 * i + 1) if "excited" in name else i + np.r_[0, 6, 12, 13, 14]
        for direction, turn in enumerate(turns):
            expected[turn % 30 :: 30, i - 1, direction] = 1
    np.testing.assert_array_equal(regressors(name, 60), expected)


@pytest.mark.parametrize("motion", [{"kind": "jump"}, {"kind": "walk"}])
def test_example3_has_regressors_and_links_that_follow_the_same_positions(motion):
    scenario = dremnet.load_scenario("example3", motion=motion | {"mobile": 50})
    topology, phi = scenario.make_topology(), regressors(scenario, 131)
    for k in (1, 130, 64):
        at = topology.positions(k)
        assert ((at >= 0) & (at <= 20)).all()
        distances = np.linalg.norm(at[:, None] - np.array(scenario.source.targets), axis=-1)
        np.testing.assert_allclose(phi[k], 10 / np.maximum(distances, 0.5))
        near, graph = np.linalg.norm(at[:, None] - at, axis=-1) <= 3, topology.graph(k)
        np.testing.assert_array_equal(np.nonzero(near), [graph.receivers, graph.senders])
    moves = np.linalg.norm(topology.positions(64) - topology.positions(63), axis=1)
    assert (moves > 0).tolist() == [True] * 50 + [False] * 50
    assert moves[:50].mean() == pytest.approx(10.4 if motion["kind"] == "jump" else 1.25, rel=0.25)


@pytest.mark.parametrize("name", [*EXAMPLE2, "example3"])
def test_each_example_as_real_processes_equals_its_simulation(tmp_path, name):
    scenario = dremnet.load_scenario(name, {"network.deadline": 30}, rounds=12)
    run = dremnet.run(scenario, out=tmp_path / "run")
    np.testing.assert_allclose(run.estimates, dremnet.simulate(scenario).estimates, atol=1e-10)
    assert not np.allclose(run.final, run.estimates[0])


def test_example2_as_printed_only_averages_its_initial_estimates():
    run = dremnet.simulate(dremnet.load_scenario("example2", rounds=300))
    np.testing.assert_allclose(run.v1, run.v1[0])
    assert run.v2[-1] < run.v2[0] / 1000


def test_the_kreisselmeier_extension_alone_brings_example2_near_the_bound():
    assert ratio_to_bound("example2", {"estimator.extension": "kreisselmeier"}, 10) < 2.5


@pytest.mark.lengthy
def test_least_squares_alone_brings_example2_to_the_bound():
    changes = {"estimator.kind": "least-squares", "record_every": 6000}
    assert excess_over_pooled_fit(dremnet.load_scenario("example2", changes)) < 0.25


@pytest.mark.parametrize("motion", ["jump", "walk"])
@pytest.mark.lengthy
def test_least_squares_brings_example3_near_the_bound(motion):
    changes = {"estimator": {"kind": "least-squares"}, "motion.kind": motion, "record_every": 1000}
    assert excess_over_pooled_fit(dremnet.load_scenario("example3", changes)) < 0.5


def excess_over_pooled_fit(scenario):
    """The mean squared distance from the pooled fit, in Cramér-Rao bounds.

    The pooled fit attains the bound, and what another unbiased estimate adds is independent of it.
    So the ratio of the MSE to the bound is 1 plus this, which one trial tells far better.
    """
    run = dremnet.simulate(scenario)
    phi, y, _ = make_source(scenario.setup()).measure(range(scenario.rounds + 1))
    fit = np.linalg.lstsq(phi.reshape(-1, scenario.dimension), y.ravel())[0]
    return np.square(run.final - fit).sum(axis=1).mean() / run.summary["cramer_rao"]


def mean_estimate(source, theta, estimator):
    table = small(rounds=600, record_every=600, source=source, theta=theta, estimator=estimator)
    return dremnet.simulate(table, 25).final.mean(axis=0)


STEP = {"step": {"gain": 6.0, "offset": 60}}


@pytest.mark.parametrize(
    ("estimator", "limit"),
    [
        (STEP, [2.0, -0.8]),
        ({"kind": "least-squares"}, [2.0, -0.8]),
        (STEP | {"kind": "lms", "compensation": 0.25}, [2.5, -1.0]),
    ],
)
def test_noisy_regressors_bias_all_but_compensated_lms(estimator, limit):
    source = {"kind": "gaussian", "regressor_noise_variance": 0.25}
    np.testing.assert_allclose(mean_estimate(source, [2.5, -1.0], estimator), limit, atol=0.04)


@pytest.mark.parametrize(
    ("estimator", "limit"),
    [
        (STEP, [0.77, 1.12]),
        ({"extension": "kreisselmeier"}, [0.8, 1.0]),
        ({"kind": "least-squares"}, [0.8, 1.0]),
    ],
)
def test_feedback_biases_the_window_alone(estimator, limit):
    found = mean_estimate({"kind": "arx"}, [0.8, 1.0], estimator)
    np.testing.assert_allclose(found, limit, atol=0.015)


def test_an_arx_source_feeds_its_outputs_back_across_blocks():
    source = {"kind": "arx", "lags": 2, "noise_variance": 0.0}
    scenario = dremnet.load_scenario(small(theta=[0.5, -0.2, 1.0, 0.3], source=source))
    arx = make_source(scenario.setup())
    blocks = [arx.measure(rounds) for rounds in (range(7), range(7, 20))]
    phi, y, _ = map(np.concatenate, zip(*blocks, strict=True))
    np.testing.assert_array_equal(phi[2:, ..., :2], np.stack([y[1:-1], y[:-2]], axis=-1))
    np.testing.assert_array_equal(phi[1:, ..., 3], phi[:-1, ..., 2])
    np.testing.assert_allclose(y, phi @ scenario.theta)


def test_v1_and_v2_are_the_error_of_the_mean_and_the_disagreement():
    run = dremnet.simulate(small(estimator={"initial": "random"}))
    errors = run.estimates - run.scenario.theta
    np.testing.assert_allclose(run.v1, np.square(errors.mean(axis=1)).sum(axis=1))
    np.testing.assert_allclose(run.v2, errors.var(axis=1).sum(axis=1))
    np.testing.assert_allclose(run.mse, np.square(errors).sum(axis=2).mean(axis=1))


def test_the_bound_is_the_trace_of_the_inverse_pooled_information():
    run = dremnet.simulate(dremnet.load_scenario("example1", rounds=300))
    phi = regressors("example1", 301) / np.sqrt([1, 2, 3, 4])[:, None]
    information = np.cumsum(np.einsum("ksi,ksj->kij", phi, phi), axis=0)
    np.testing.assert_allclose(run.cramer_rao, np.einsum("kii->k", np.linalg.inv(information)))


def test_one_command_gives_the_data_of_every_figure(shell):
    command = "paper", "--rounds", 12, "--trials", 2, "--out", "paper"
    shell.run(*command)
    made = {name: dremnet.load_comparison(shell.folder / "paper" / name) for name in FIGURES}
    assert made["fig1"].runs["drem"].summary["messages"]["sent"] == 0
    assert made["fig3"].runs["drem"].scenario.estimator.step.gain == 2.2
    for name in ("fig4", "fig4-excited", "fig5", "fig5-excited"):
        assert list(made[name].runs) == ["drem", "lms", "nlms", "matveev", "local-pe"]
    assert [run.scenario.topology.radius for run in made["fig7"].runs.values()] == [1, 3, 10]
    assert "--overwrite" in shell.run(*command, status=2)
    assert "Choose from: fig1, fig3" in shell.run("paper", "fig2", status=2)
