"""The options for small messages and bad sensors, on real processes."""

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.metrics.sites import read_sites
from dremnet.regression.fitting import find_odd_sites

from support.scenarios import save, small

FAULTS = [
    {"kind": "lie", "node": 2, "variance": 0.5, "rounds": [2, 25]},
    {"kind": "misread", "node": 3, "gain": 2.0, "rounds": [10]},
    {"kind": "loss", "probability": 0.2},
    {"kind": "delay", "probability": 0.2, "by": 2},
    {"kind": "crash", "node": 4, "rounds": [8, 11]},
    {"kind": "partition", "groups": [[1, 2]], "rounds": [28, 31]},
]
COVARIANCES = [[[i, 0.5, 0], [0.5, 1, 0], [0, 0, 2]] for i in (1, 2, 3, 4)]
WALK = {"drift": {"kind": "walk", "variance": 1e-3}, "source.noise": {"kind": "outliers"}}
JUMPS = {
    "drift": {"kind": "jumps", "rounds": [9], "theta": [[0, 1, 2]]},
    "source.noise": {"kind": "student-t"},
    "source.covariance": COVARIANCES,
}
ANEW = {
    "independent": ["topology", "initial"],
    "estimator.initial": "random",
    "topology": {"kind": "random"},
    "source.noise": {"kind": "laplace"},
}
PUSH = {"topology.weights": "push"}
LEAST_SQUARES = {"kind": "least-squares"}
STEPS = {"gain": [2, 4, 6, 8], "max": 1}


def lengthy(*values):
    return pytest.param(*values, marks=pytest.mark.lengthy)


@pytest.mark.filterwarnings("ignore:With push weights")
@pytest.mark.parametrize(
    ("estimator", "changes"),
    [
        (
            LEAST_SQUARES | {"message": "row", "huber": 1.3, "weighting": "known", "bits": 20},
            PUSH | WALK,
        ),
        ({"extension": "kreisselmeier", "huber": 1.3, "combine": "trimmed", "step": STEPS}, JUMPS),
        lengthy({"kind": "nlms", "combine": "median", "bits": 16}, ANEW),
        lengthy({"kind": "pooled", "weighting": "estimated"}, PUSH | JUMPS),
        ({"kind": "pooled", "weighting": "known", "forgetting": 0.9}, WALK),
        lengthy({"kind": "local-pe", "bits": 32, "step": STEPS}, {"source.noise.kind": "uniform"}),
        lengthy(LEAST_SQUARES | {"bits": 16, "order": "cta"}, {}),
        lengthy(LEAST_SQUARES | {"message": "row", "forgetting": 0.9}, WALK),
    ],
)
def test_processes_simulator_and_replay_agree(tmp_path, estimator, changes):
    topology = {"kind": "directed-ring", "reach": 2}
    table = small(dimension=3, estimator=estimator, topology=topology, faults=FAULTS)
    scenario = dremnet.load_scenario(table, changes | {"source.noise_variance": [0.01, 0.1, 1, 2]})
    run, simulated = dremnet.run(scenario, out=tmp_path / "run"), dremnet.simulate(scenario, 1)
    assert run.estimates == pytest.approx(simulated.estimates, rel=1e-9, abs=1e-9)
    assert run.mse == pytest.approx(simulated.mse)
    assert run.summary["mse"] == pytest.approx(dremnet.simulate(scenario, 3).trial_mse[0])
    assert dremnet.replay(run.folder).ok


def run_on_files(folder, estimator, gains=1, **keys):
    random = np.random.default_rng(3)
    x = random.normal(size=(4, 50, 2))
    y = (1 + x @ [2, -1] + random.normal(size=(4, 50)) * [[0.1], [0.2], [0.4], [0.8]]).T * gains
    files = [str(folder / f"{site}.csv") for site in "abcd"]
    for file, rows in zip(files, np.dstack([x, y.T]), strict=True):
        np.savetxt(file, rows, delimiter=",", header="u,v,y", comments="")
    source = {
        "kind": "files",
        "errors": "classical",
        "files": files,
        "y": "y",
        "regressors": ["u", "v"],
        "rows_per_round": 20,
    }
    table = {"estimator": estimator, "source": source, "topology": {"kind": "ring"}} | keys
    return dremnet.run(table, out=folder / "run"), np.dstack([np.ones((4, 50)), x, y.T])


def regression(rows):
    x, y = np.concatenate(rows)[:, :-1], np.concatenate(rows)[:, -1]
    coefficients, (squares,), *_ = np.linalg.lstsq(x, y)
    return coefficients, np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(y) - 3))


def assert_is_regression(fit, rows):
    coefficients, errors = regression(rows)
    assert fit.coefficients == pytest.approx(coefficients, rel=1e-9)
    assert fit.standard_errors == pytest.approx(errors, rel=1e-6)


@pytest.mark.parametrize("message", ["row", "full"])
def test_rows_pushed_over_a_lossy_digraph_give_the_pooled_fit_and_its_errors(tmp_path, message):
    edges = [[1, 2], [2, 3], [3, 4], [4, 1], [1, 3], [1, 4]]
    run, rows = run_on_files(
        tmp_path,
        LEAST_SQUARES | {"message": message},
        topology={"kind": "edges", "directed": True, "weights": "push", "edges": edges},
        faults=[{"kind": "loss", "probability": 0.3}],
    )
    assert_is_regression(run.fit, rows)
    assert run.summary["caveats"] == []
    assert "share_factor" not in run.summary["sites"]["1"]


def test_estimated_weights_give_the_errors_of_weighted_least_squares(tmp_path):
    run, rows = run_on_files(tmp_path, {"kind": "pooled", "weighting": "estimated"})
    deviations = [np.linalg.norm(own @ [*regression([own])[0], -1]) for own in rows]
    assert_is_regression(run.fit, rows / np.array(deviations)[:, None, None])


def test_a_site_that_disagrees_is_named(tmp_path):
    run, rows = run_on_files(tmp_path, {"kind": "pooled"}, gains=[1, 2, 1, 1])
    odd = find_odd_sites(read_sites(run.summary), "abcd")
    assert odd.sites == ["b"]
    assert_is_regression(odd, rows[[0, 2, 3]])
    assert_is_regression(run.fit, rows)


def test_hubers_weights_leave_no_standard_errors(tmp_path):
    run, _ = run_on_files(tmp_path, LEAST_SQUARES | {"huber": 1.345})
    assert run.fit.coefficients == pytest.approx([1, 2, -1], abs=0.1)
    assert np.isnan(run.fit.standard_errors).all()


def test_the_terminal_names_a_synthetic_sensor_that_misreads(shell):
    faults = [{"kind": "misread", "node": 3, "gain": 2.0}]
    table = small(estimator={"kind": "pooled"}, faults=faults)
    _, without = shell.run("run", save(shell.folder, table)).split("sensor 3 disagrees")
    rows = [line.split() for line in without.splitlines() if line.startswith("theta_")]
    assert [float(row[1]) for row in rows] == pytest.approx(table["theta"], abs=0.1)
