"""Plug-ins that gave wrong numbers in silence, and stored runs whose plug-ins are not loaded."""

import numpy as np
import pytest

import dremnet
from dremnet.node.common.random_streams import normal
from dremnet.node.model import make_source

from support.places import STORED
from support.scenarios import save, small

CASES = STORED / "cases" / "plugins"
HEAD = "import numpy as np\nimport dremnet\n"
OWN_PARTS = f"""{HEAD}
class Sign(dremnet.Estimator, kind="sign"):
    def adapt(self, theta, phi, y, alpha):
        return theta + alpha * phi * np.sign(y - np.sum(phi * theta, axis=-1, keepdims=True))

class White(dremnet.Source, kind="white"):
    def regressors(self, rounds):
        return self.normal("phi", rounds, self.dimension)

class Chain(dremnet.Topology, kind="chain"):
    def edges(self, k):
        return [(i, i + 1) for i in range(1, self.sensors)]
"""


@pytest.fixture(autouse=True)
def _cases(plug_in):
    plug_in((CASES / "plugins.py").read_text(), "plugins.py")


def test_a_draw_called_noise_is_not_the_measurement_noise():
    run = dremnet.simulate(CASES / "named-noise.toml", 100)
    assert run.mse[-1] == pytest.approx(2 * 0.1 / (4 * 300), rel=0.3)


@pytest.mark.parametrize("name", ["noise", "regressor_noise", "drift", "fault 0", "uniform u"])
def test_no_name_gives_a_source_a_stream_that_dremnet_uses(name):
    source = make_source(dremnet.load_scenario(CASES / "named-noise.toml").setup()).source
    theirs = source.normal(name, range(500), 1).ravel()
    ours = source._draws.draw(normal, name, range(500), 1)
    assert abs(np.corrcoef(theirs, ours.ravel())[0, 1]) < 0.1


def test_the_output_gives_the_order_of_an_estimator_and_the_way_to_that_of_lms(shell):
    said = shell.run("simulate", CASES / "own-lms.toml", "--plugin", "plugins.py", "--out", "out")
    assert "own-lms combines first and then adapts" in " ".join(said.split())
    own, built_in = (
        dremnet.simulate(dremnet.load_scenario(CASES / "own-lms.toml", changes))
        for changes in ({"estimator.order": "atc"}, {"estimator.kind": "lms"})
    )
    assert own.estimates == pytest.approx(built_in.estimates)


@pytest.mark.parametrize("trials", [1, 2, 100])
def test_an_estimator_that_names_the_axes_of_a_batch_is_refused(trials):
    with pytest.raises(dremnet.InputError, match=r"Sliced fails for sensor 1 alone.*last axis"):
        dremnet.simulate(CASES / "sliced.toml", trials)


@pytest.mark.parametrize("command", [dremnet.simulate, dremnet.check, dremnet.run])
def test_complex_regressors_are_refused(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dremnet.InputError, match=r"regressors\(rounds\) gave complex numbers"):
        command(CASES / "complex.toml")


@pytest.mark.parametrize(
    ("code", "keys"),
    [
        (
            "class A(dremnet.Estimator, kind='a'):\n def adapt(self, t, *_): return t + 1j",
            "estimator",
        ),
        (
            "class A(dremnet.Source, kind='a'):\n def observe(self, t, rounds):\n"
            "  return dremnet.Observation(t[..., None, :], 1j * self.noise(rounds, 1))",
            "source",
        ),
    ],
)
def test_other_complex_results_are_refused(plug_in, code, keys):
    plug_in(HEAD + code)
    with pytest.raises(dremnet.InputError, match="complex numbers"):
        dremnet.simulate(small(**{keys: {"kind": "a"}}))


@pytest.mark.parametrize(
    "keys",
    [
        {"theta": [1 + 2j, 0]},
        {"theta": np.array([1j, 0])},
        {"source": {"kind": "matrix", "matrices": np.ones((4, 1, 2), complex)}},
    ],
)
def test_complex_numbers_in_a_scenario_are_refused(keys):
    with pytest.raises(dremnet.InputError, match=r"(theta|matrices).*complex"):
        dremnet.load_scenario(small(**keys))


@pytest.mark.parametrize(
    ("base", "method", "remedy"),
    [("Estimator", name, "Algorithm") for name in ("prepare", "advance", "send", "update", "facts")]
    + [("Source", "measure", "observe")],
)
def test_a_method_that_is_never_called_is_refused(plug_in, base, method, remedy):
    plug_in(f"{HEAD}class Old(dremnet.{base}, kind='old'):\n def {method}(self, *_): pass")
    with pytest.raises(dremnet.InputError, match=f"Old defines {method}.*{remedy}"):
        dremnet.simulate(small(**{base.lower(): {"kind": "old"}}))


def test_a_stored_run_loads_and_reports_without_its_plug_ins(shell):
    (shell.folder / "own.py").write_text(OWN_PARTS)
    own = {
        "estimator": {"kind": "sign"},
        "source": {"kind": "white"},
        "topology": {"kind": "chain"},
    }
    path, flags = save(shell.folder, small(**own)), ("--plugin", "own.py", "--trials", 3)
    shell.run("simulate", path, *flags, "--out", "run")
    shell.run("compare", path, *flags, "--estimators", "sign,lms", "--out", "both")
    run = dremnet.load_run(shell.folder / "run")
    assert run.mse[-1] == pytest.approx(run.summary["mse"])
    assert np.isnan(run.cramer_rao).all()
    assert "The network is not drawn" in dremnet.report(run.folder).read_text()
    assert dremnet.report(shell.folder / "both").exists()
    assert list(dremnet.load_comparison(shell.folder / "both").runs) == ["sign", "lms"]
    assert dremnet.status(run.folder)
    for needs_them in (lambda: dremnet.replay(run.folder), lambda: dremnet.simulate(run.scenario)):
        with pytest.raises(dremnet.InputError, match=r"Unknown estimator kind 'sign'.*--plugin"):
            needs_them()
