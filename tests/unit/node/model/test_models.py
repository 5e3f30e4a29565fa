"""Vector measurements, absent rows, a θ for each sensor, and linear dynamics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet
from dremnet.coordinator.metrics.bound import no_bound_text
from dremnet.node.model import Setup, make_source
from dremnet.node.model.truth import Truth

from support.central import measurements, weighted_least_squares
from support.scenarios import small

MATRICES = [[[1, 0], [1, 1]], [[0, 1]], [[2, 1], [4, 2], [1, -1], [2, -2]], [[1, 3]]]
MATRIX = {"kind": "matrix", "matrices": MATRICES, "noise_variance": [0.1, 0.4, 0.2, 1.0]}
LINEAR = {"kind": "linear", "transition": [[1, 0.1], [0, 0.9]], "covariance": [[1, 1], [1, 2]]}
OWN = [[1.0, 0.0], [1.0, 0.0], [-2.0, 3.0], [0.0, 5.0]]
GENTLE = {"gain": 0.02, "power": 0}
ESTIMATORS = [
    {"kind": "drem"},
    {"kind": "drem", "extension": "kreisselmeier", "forgetting": 0.9},
    {"kind": "drem", "extension": "kreisselmeier", "huber": 2.0},
    {"kind": "local-pe"},
    {"kind": "lms", "step": GENTLE},
    {"kind": "nlms"},
    {"kind": "least-squares"},
    {"kind": "least-squares", "message": "row", "huber": 2.0},
    {"kind": "pooled"},
    {"kind": "kalman"},
    {"kind": "row-lms", "step": GENTLE},
]
PLUG_INS = """
import numpy as np
import dremnet

class RowLms(dremnet.Estimator, kind="row-lms"):
    def adapt(self, theta, phi, y, alpha):
        return theta + alpha * phi * (y - np.sum(phi * theta, axis=-1, keepdims=True))

class Gaps(dremnet.Source, kind="gaps"):
    def observe(self, theta, rounds):
        H = self.normal("H", rounds, 4).reshape(*theta.shape[:-1], 2, 2)
        y = np.sum(H * theta[..., None, :], axis=-1) + self.noise(rounds, 2)
        present, filler = self.uniform("present", rounds, 2) < 0.5, self.options["filler"]
        H, y = np.where(present[..., None], H, filler), np.where(present, y, filler)
        return dremnet.Observation(H, y, present)

class Bent(dremnet.Source, kind="bent"):
    def observe(self, theta, rounds):
        H = np.ones((1, 1, 1, 1, 2)) * eval(self.options.get("H", "1"))
        y, k = np.sum(H * theta[..., None, :], axis=-1), np.array(rounds)[:, None, None, None]
        return dremnet.Observation(H, eval(self.options.get("y", "y")) + self.noise(rounds, 1))

class Scalar(dremnet.Algorithm, kind="scalar"):
    def start(self, theta):
        return dremnet.Observation(theta, theta, theta)
    def send(self, state, step):
        return state, state._replace(y=step.phi)
"""


@pytest.fixture(autouse=True)
def _plug_ins(plug_in):
    plug_in(PLUG_INS)


def load(**keys):
    return dremnet.load_scenario(small(**{"source": MATRIX} | keys))


def name(estimator):
    return "-".join(str(value) for value in estimator.values() if not isinstance(value, dict))


def test_each_row_has_noise_of_its_own_with_its_sensors_variance():
    scenario = load(rounds=20_000)
    rows = zip(measurements(scenario), MATRICES, strict=True)
    noise = np.hstack([y[:, 0] - np.array(h) @ scenario.theta for y, h in rows])
    deviations = np.sqrt(np.repeat(MATRIX["noise_variance"], [2, 1, 4, 1]))
    assert np.cov((noise / deviations).T) == pytest.approx(np.eye(8), abs=0.04)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=name)
def test_every_estimator_learns_from_vector_measurements(estimator):
    source = MATRIX | {"noise_variance": 1e-8}
    run = dremnet.simulate(load(rounds=400, source=source, estimator=estimator), 2)
    assert run.mse[-1] < 1e-3 * run.mse[0]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=name)
def test_an_absent_row_counts_for_no_estimator(estimator):
    sources = ({"kind": "gaps", "options": {"filler": filler}} for filler in (0.0, 1e3))
    zero, large = (dremnet.simulate(load(source=s, estimator=estimator), 2) for s in sources)
    assert_array_equal(zero.estimates, large.estimates)
    assert zero.mse[-1] < zero.mse[0]


def test_an_absent_row_counts_for_no_bound():
    source = {"kind": "gaps", "noise_variance": 0.3, "options": {"filler": 1e3}}
    run = dremnet.simulate(load(rounds=300, source=source, estimator={"kind": "pooled"}))
    assert run.cramer_rao[-1] == pytest.approx(2 * 0.3 / (4 * 300 * 2 * 0.5), rel=0.02)


@pytest.mark.parametrize(
    "estimator",
    [
        {"kind": "least-squares", "weighting": "known"},
        {"kind": "pooled", "weighting": "known"},
        {"kind": "kalman"},
    ],
    ids=name,
)
def test_they_give_weighted_least_squares_and_the_bound_is_its_covariance(estimator):
    scenario = load(rounds=3, estimator=estimator, topology={"kind": "complete"})
    run, (theta, covariance) = dremnet.simulate(scenario), weighted_least_squares(scenario)
    assert_allclose(run.final, np.tile(theta, (4, 1)), rtol=1e-6)
    assert run.cramer_rao[-1] == pytest.approx(np.trace(covariance))
    assert np.isnan(run.cramer_rao[0])


def test_a_sensor_with_d_rows_or_more_needs_no_past_and_uses_them_all():
    estimator = {"mu": 1e-12, "step": {"gain": 1, "power": 0}}
    scenario = load(estimator=estimator, topology={"kind": "isolated"})
    run, y = dremnet.simulate(scenario), measurements(scenario)
    for i in (0, 2):  # the last two rows of the third sensor are parallel
        assert_allclose(run.estimates[1:, i], np.linalg.lstsq(MATRICES[i], y[i][1:, 0].T)[0].T)
    assert not run.estimates[:, [1, 3]].any()


@pytest.mark.parametrize("kind", ["lms", "nlms", "row-lms"])
def test_gradient_steps_are_those_of_their_formulas(kind):
    scenario = load(estimator={"kind": kind, "step": GENTLE}, topology={"kind": "isolated"})
    h, theta = np.array(MATRICES[2]), np.zeros(2)
    for y in measurements(scenario)[2][1:, 0]:
        for rows in np.arange(4)[:, None] if kind == "row-lms" else [np.arange(4)]:
            size = 1 + np.sum(h**2) * (kind == "nlms")
            theta = theta + 0.02 * h[rows].T @ (y[rows] - h[rows] @ theta) / size
    assert_allclose(dremnet.simulate(scenario).final[2], theta)


def test_an_algorithm_that_reads_one_row_of_several_is_refused():
    with pytest.raises(dremnet.InputError, match=r"gives 4 rows. Use step\.H"):
        dremnet.simulate(load(estimator={"kind": "scalar"}))


@pytest.mark.parametrize(
    "drift", [None, LINEAR, {"kind": "jumps", "rounds": [9], "theta": [OWN[::-1]]}]
)
def test_errors_are_against_each_sensors_own_truth(drift):
    source = {"kind": "matrix", "matrices": [np.eye(2)] * 4, "noise_variance": 0}
    exact = {"kind": "lms", "step": {"gain": 1, "power": 0}}
    scenario = load(theta=OWN, drift=drift, source=source, estimator=exact)
    run = dremnet.simulate(scenario)
    squares = np.square(run.estimates - run.truth).sum(axis=-1)
    assert_allclose(run.mse_by_sensor, squares)
    assert_allclose(run.mse, squares.mean(axis=1))
    alone = dremnet.simulate(dremnet.load_scenario(scenario, {"topology.kind": "isolated"}), 3)
    assert alone.mse[1:].max() < 1e-20 < 1 < run.mse[-1]
    assert_array_equal(run.truth[0], OWN)
    assert np.isnan(run.cramer_rao).all()
    assert "a θ of its own" in no_bound_text(scenario)


def test_a_linear_path_has_its_transition_and_independent_steps_of_its_covariance():
    path = Truth(load(drift=LINEAR).setup(range(4000))).at(range(200))[:, 0]
    assert (path[0] == [2.5, -1]).all()
    steps = (path[1:] - path[:-1] @ np.transpose(LINEAR["transition"]))[[0, 1, 62, 63, 64, 198]]
    found = np.cov(steps.swapaxes(1, 2).reshape(12, -1))
    assert found == pytest.approx(np.kron(np.eye(6), LINEAR["covariance"]), abs=0.15)


def test_a_sensor_that_starts_late_measures_what_the_simulator_does():
    scenario = load(drift=LINEAR, theta=OWN, source=MATRIX | {"regressor_noise_variance": 0.1})
    whole = make_source(scenario.setup(range(3))).measure(range(2200))
    alone = make_source(Setup(scenario.settings(3), np.array([3]), np.array([0])))
    for first in (2100, 1030, 5):
        late = alone.measure(range(first, first + 9))
        for own, theirs in zip(late, whole, strict=True):
            assert_array_equal(own[:, 0, 0], theirs[4 * first : 4 * (first + 9), 2, 0])


def bent(**options):
    return {"kind": "bent", "noise_variance": 0.01, "options": options}


def test_nothing_is_added_to_a_nonlinear_measurement_of_a_drifting_truth():
    scenario = load(drift=LINEAR, source=bent(y="y**2") | {"noise_variance": 0})
    y = make_source(scenario.setup()).measure(range(41)).y[:, 0, 0]
    assert_allclose(y, dremnet.simulate(scenario).truth.sum(axis=1) ** 2)


@pytest.mark.parametrize("options", [{"y": "y**2"}, {"H": "theta[..., None, :]"}, {"y": "y + 0.1"}])
def test_a_source_that_is_not_linear_has_no_bound_and_no_prediction(options):
    scenario = load(source=bent(**options))
    assert np.isnan(dremnet.simulate(scenario).cramer_rao).all()
    assert "not linear" in no_bound_text(scenario)
    found = dremnet.check(scenario)
    assert (found.predicted_mse, found.rank, found.omega, found.rho) == (None,) * 4
    assert "no theory" in str(found)


def test_the_bound_ends_where_a_source_stops_being_linear():
    source = bent(H="self.normal('H', rounds, 2)[..., None, :]", y="np.where(k < 90, y, 0)")
    bound = dremnet.simulate(load(rounds=120, source=source)).cramer_rao
    assert np.isfinite(bound[1:90]).all()
    assert np.isnan(bound[90:]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"theta": OWN[:3]}, "theta: has 3 entries, but needs 4, one for each sensor"),
        ({"theta": [*OWN[:3], [1.0]]}, r"theta\[3\]: has 1 entry"),
        ({"source": MATRIX | {"matrices": MATRICES[:2]}}, "source.matrices: has 2"),
        ({"source": MATRIX | {"matrices": [[[1, 2, 3]]] * 4}}, r"source.matrices\[0\]\[0\]"),
        ({"drift": LINEAR | {"transition": [[1, 0]]}}, "drift.transition: has 1"),
        ({"drift": LINEAR | {"covariance": [[1, 2], [2, 1]]}}, "negative eigenvalue"),
        ({"drift": LINEAR | {"transition": [[2, 0], [0, 1]]}}, "fold in 33 steps"),
        ({"source": bent(H="np.ones((3, 2))", y="y[..., :1]")}, r"gave H the shape"),
        ({"source": bent(y="y * np.nan")}, "not finite"),
        ({"source": bent() | {"regressor_noise_variance": 0.1}}, "adds nothing"),
        ({"source": MATRIX | {"noise_variance": 0}, "estimator": {"kind": "kalman"}}, "may be 0"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(dremnet.InputError, match=message):
        dremnet.simulate(load(**keys))
