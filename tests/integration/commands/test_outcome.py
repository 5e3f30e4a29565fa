"""What the commands say of runs whose numbers could mislead."""

import pytest

from support import records
from support.figures import Drawn
from support.rings import constant, falling, ring
from support.scenarios import save, small


@pytest.mark.parametrize(
    ("command", "table"),
    [
        ("simulate", ring({"kind": "lms"}, source={"kind": "gaussian", "scale": 10})),
        ("run", small(2, estimator=constant(5, kind="lms"))),
    ],
)
def test_a_run_that_diverged_says_so_and_when(shell, command, table):
    output = shell.run(command, save(shell.folder, table), "--out", "out")
    k = records.summary(shell.folder / "out")["diverged"]
    assert 1 <= k <= 10
    assert f"The run diverged in round {k}." in output
    assert "agree to" not in output
    output += shell.run("report", "out")
    assert "RuntimeWarning" not in output
    page = (shell.folder / "out" / "report.html").read_text(encoding="utf-8")
    assert f"The run diverged in round {k}." in page


def test_varying_a_key_that_the_estimator_lacks_is_warned_of(shell):
    given = save(shell.folder, ring({"kind": "lms"}, rounds=20))
    output = shell.run("compare", given, "--vary", "estimator.mu=0.001,0.01,0.1")
    warning = next(line for line in output.splitlines() if line.startswith("Warning"))
    assert all(word in warning for word in ("lms", "mu", "estimator.step"))


def test_a_sensors_error_is_its_rms_error_in_the_table_and_the_heat_map(shell):
    uneven = {"kind": "gaussian", "noise_variance": [0.01] * 5 + [100]}
    given = save(shell.folder, ring(falling(10), source=uneven))
    flags = ["--set", "topology.kind=isolated", "--trials", 200, "--out", "out"]
    output = shell.run("simulate", given, *flags)
    error = float(
        next(line for line in output.splitlines() if line.split()[:1] == ["6"]).split()[3]
    )
    assert error == pytest.approx(1.5, rel=0.2)
    heat = Drawn(shell.folder / "out")["sensors"].axes[0].collections[0].get_array()
    assert heat[5, -1] == pytest.approx(error, rel=0.05)


def test_one_diverged_variant_leaves_the_others_readable(shell):
    flags = ["--set", "source.scale=6", "--rounds", 200, "--out", "out"]
    assert "lms (diverged)" in shell.run("compare", save(shell.folder, ring({})), *flags)
    drawn = Drawn(shell.folder / "out")
    assert drawn["mse"].axes[0].get_ylim()[1] < 1e4
    assert "lms" in drawn.notes("mse")


def test_heavy_tails_are_named(shell):
    rare = {"kind": "gaussian", "noise": {"kind": "outliers", "probability": 0.001, "scale": 300}}
    given = save(shell.folder, ring({"kind": "least-squares"}, rounds=30, source=rare))
    assert "no band can be trusted" in shell.run("simulate", given, "--trials", 20, "--out", "out")
    assert records.summary(shell.folder / "out")["heavy_tails"]
