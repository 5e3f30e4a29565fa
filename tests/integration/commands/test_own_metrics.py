"""A plug-in's own metrics: recorded, compared and drawn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support.scenarios import save, small

PLUGIN = """
from typing import NamedTuple
import numpy as np
import dremnet

class Theta(NamedTuple):
    theta: np.ndarray

class Measured(dremnet.Algorithm, kind="measured"):
    def start(self, theta):
        return Theta(theta)

    def send(self, state, step):
        return state, state, step.uniform("speak", 1) < 0.9

    def update(self, state, step, inbox):
        theta = inbox.mean().theta
        return Theta(theta + 0.1 * step.phi * (step.y - np.sum(step.phi * theta, -1)[..., None]))

    def estimate(self, state):
        return state.theta

    def metrics(self, state, step, truth):
        error = np.sum((state.theta - truth) ** 2, axis=-1, keepdims=True)
        return {"squared $error$": error, "seconds": np.where(step.y > 0, step.sensor, np.nan)}
"""
NAME = "squared $error$"
TABLE = small(rounds=25, estimator={"kind": "measured"}, drift={"kind": "walk", "variance": 0.001})


def test_a_metric_that_is_the_squared_error_equals_the_mse(plug_in, tmp_path):
    plug_in(PLUGIN)
    run = dremnet.simulate(TABLE | {"record_every": 4, "exchanges": 3}, 600, out=tmp_path / "out")
    assert np.isnan(run.metrics[NAME][0]).all()
    assert_allclose(run.metrics[NAME][1:], run.mse_by_sensor[1:])
    assert run.metrics["seconds"][1].tolist() == [1, 2, 3, 4]  # a mean of the trials with a value
    assert np.isnan(run.metrics["seconds"][2]).all()  # round 8 has no measurement
    for name, values in dremnet.load_run(tmp_path / "out").metrics.items():
        assert_allclose(values, run.metrics[name])
    assert_allclose(run.to_pandas()[NAME][1:], run.mse[1:])
    assert_allclose(run.plot(NAME).lines[0].get_ydata()[1:], run.mse[1:])


@pytest.mark.parametrize(
    "keys",
    [
        {"network": {"lookahead": 3}, "record_every": 2},
        {"network": {"sync": "clock"}, "period": 0.1},
    ],
)
def test_real_processes_record_them(shell, plug_in, keys):
    plug_in(PLUGIN)
    faults = [{"kind": "pause", "node": 2, "rounds": [5, 9]}, {"kind": "sleep", "probability": 0.2}]
    table = TABLE | keys | {"faults": faults}
    shell.run("run", save(shell.folder, table), "--plugin", "mine.py", "--out", "out")
    run = dremnet.load_run(shell.folder / "out")
    known = ~np.isnan(run.metrics[NAME])
    assert_allclose(run.metrics[NAME][known], run.mse_by_sensor[known])
    assert known.mean() > 0.3
    assert not known[run.rounds == 6, 1].any()
    if "period" not in keys:  # by the clock, a busy machine loses messages
        for name, values in dremnet.simulate(table).metrics.items():
            assert_allclose(run.metrics[name], values)
        assert dremnet.replay(run.folder).ok


def test_they_are_compared_and_reported(shell, plug_in):
    plug_in(PLUGIN)
    flags = "--plugin", "mine.py", "--estimators", "measured,lms", "--trials", 3, "--steady", 10
    shell.run("compare", save(shell.folder, TABLE), *flags, "--out", "out")
    comparison = dremnet.load_comparison(shell.folder / "out")
    table = comparison.to_pandas()
    assert table[NAME]["measured"] == pytest.approx(table["mse"]["measured"])
    assert np.isnan(table[NAME]["lms"])
    lines = (shell.folder / "out/comparison.csv").read_text().splitlines()
    assert lines[0].endswith(f"{NAME},seconds")
    cells = lines[5].split(",")
    assert float(cells[-2]) == pytest.approx(float(cells[2]))
    dremnet.report(shell.folder / "out")
    assert (shell.folder / "out/figure-metrics.png").exists()


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("{'e': np.linalg.norm(state.theta - truth)}", r"metrics gave 'e' of the shape \[...\]"),
        ("{'e': step.y - step.y.mean()}", "metrics gives a sensor one result alone"),
        ("{'e': np.random.random(step.y.shape)}", "unseeded"),
        ("{'e': 1j * step.y}", "complex"),
        ("{'e': step.y} if step.round > 9 else {'f': step.y}", "the same names in every round"),
        ("[step.y]", "must return a dictionary"),
    ],
)
def test_a_slip_is_refused(plug_in, given, said):
    plug_in(PLUGIN.replace("return {", f"return {given}  # "))
    with pytest.raises(dremnet.InputError, match=said):
        dremnet.simulate(TABLE)
