"""Each option against a calculation of its own."""

import re
from typing import NamedTuple

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.planning.planner import Planner
from dremnet.node.common.linear_algebra import Triangle
from dremnet.node.data.state.saved import field_names
from dremnet.node.estimators import factors, site_fits
from dremnet.node.estimators.diffusion import median, trimmed_mean
from dremnet.node.estimators.fields import FieldLayout
from dremnet.node.estimators.inbox import Arrivals, Inbox, InLinks
from dremnet.node.model import make_source
from dremnet.simulator.engine import Engine

from support.scenarios import small

DIGRAPH = {
    "kind": "edges",
    "directed": True,
    "weights": "push",
    "edges": [[1, 2], [2, 3], [3, 4], [4, 1], [1, 3], [1, 4]],
}
TROUBLE = [{"kind": "loss", "probability": 0.3}, {"kind": "delay", "probability": 0.2}]
LEAST_SQUARES = {"kind": "least-squares"}


class Values(NamedTuple):
    values: np.ndarray


def rows_of(scenario):
    """[sensor, round, d + 1], from measurement 1 on."""
    phi, y, _ = make_source(scenario.setup()).measure(range(scenario.rounds + 1))
    return np.concatenate([phi, y[..., None]], axis=-1)[1:, :, 0].swapaxes(0, 1)


def fit_of(rows):
    rows = np.concatenate(rows)
    return np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]


def inbox_of(own, others, absent=0):
    values = np.array([own, *others, *[0] * absent], dtype=float)[:, None]
    arrived = (np.arange(len(values)) <= len(others))[:, None]
    links = InLinks(np.arange(len(values))[:, None], arrived / arrived.sum(), arrived, 0 * arrived)
    return Inbox(FieldLayout(Values(np.zeros(1))), [Arrivals(values, links, values[0])])


@pytest.mark.parametrize(
    ("others", "trim", "kept"),
    [
        ([1, 2, 7, 100], 1, [2, 7]),
        ([6, 7, 100], 1, [6, 7]),
        ([1, 7, 8, 9], 2, [7]),
        ([1, 100], 9, []),
    ],
)
def test_trimming_sets_aside_only_values_beyond_ones_own(others, trim, kept):
    assert trimmed_mean(inbox_of(5, others, absent=2), trim) == pytest.approx(np.mean([5, *kept]))


@pytest.mark.parametrize("others", [[], [9], [7, 100], [1, 7, 100]])
def test_the_median_is_of_what_arrived(others):
    assert median(inbox_of(5, others, absent=3)) == np.median([5, *others])


@pytest.mark.filterwarnings("ignore:With push weights")
@pytest.mark.parametrize("message", ["full", "row"])
def test_push_weights_conserve_the_information_under_loss_and_delay(message):
    table = small(dimension=3, estimator=LEAST_SQUARES | {"message": message}, topology=DIGRAPH)
    scenario = dremnet.load_scenario(table, faults=TROUBLE)
    engine = Engine(scenario)
    for plan in Planner(scenario).plan(range(1, 41), np.ones(4, dtype=int), {}, ()):
        engine.step(plan)
    held = np.concatenate(Triangle(3, 4).unpack(engine._state.factor[:, 0]))
    rows = np.concatenate(rows_of(scenario))
    assert (held.T @ held)[:3] == pytest.approx((rows.T @ rows)[:3], rel=1e-11)


def test_an_algorithm_can_be_push_sum(plug_in):
    plug_in("""
from typing import NamedTuple
import numpy as np, dremnet

class Mass(NamedTuple):
    total: np.ndarray
    weight: np.ndarray

class PushSum(dremnet.Algorithm, kind="push-sum"):
    def start(self, theta): return Mass(theta, np.ones_like(theta[..., :1]))
    def send(self, state, step): return state, state
    def update(self, state, step, inbox): return inbox.mean()
    def estimate(self, state): return state.total / state.weight
""")
    estimator = {"kind": "push-sum", "initial": [[1, 0], [2, 0], [3, 0], [10, 8]]}
    table = small(rounds=150, estimator=estimator, topology=DIGRAPH, faults=TROUBLE[:1])
    assert dremnet.simulate(table).final == pytest.approx(np.tile([4, 2], (4, 1)))


@pytest.mark.parametrize("weighting", ["known", "estimated"])
def test_weighting_gives_weighted_least_squares(weighting):
    variances = [0.01, 1, 4, 100]
    table = small(
        estimator={"kind": "pooled", "weighting": weighting}, topology={"kind": "complete"}
    )
    scenario = dremnet.load_scenario(table, {"source.noise_variance": variances})
    rows = rows_of(scenario)
    if weighting == "estimated":
        variances = [np.sum((own @ [*fit_of([own]), -1]) ** 2) / (40 - 2) for own in rows]
    expected = fit_of(rows / np.sqrt(variances)[:, None, None])
    assert dremnet.simulate(scenario).final[0] == pytest.approx(expected, rel=1e-11)


def test_rows_do_not_depend_on_the_kernel_short_of_full_rank():
    engines = []
    scenario = dremnet.load_scenario("blind", rounds=60)
    for trials in range(1), range(100):
        engines.append(Engine(scenario, trials))
        for plan in Planner(scenario).plan(range(1, 61), np.ones(12, dtype=int), {}, ()):
            engines[-1].step(plan)
    assert engines[1].estimates[:, :1] == pytest.approx(engines[0].estimates, rel=1e-9)


def test_each_sensor_takes_its_own_step():
    def final(gain, power):
        step = {"gain": gain, "power": power}
        table = small(estimator={"kind": "lms", "step": step}, topology={"kind": "isolated"})
        return dremnet.simulate(table).final

    gains, powers = [0.01, 0.1, 0.2, 0.3], [0, 0.5, 0.7, 1]
    alone = [final(gains[i], powers[i])[i] for i in range(4)]
    assert np.array_equal(final(gains, powers), alone)


def test_a_liar_misleads_its_neighbours_in_its_rounds_and_not_itself():
    lie = {"kind": "lie", "node": 1, "value": 30, "rounds": [2, 2]}
    still = {"kind": "lms", "step": {"gain": 1e-300, "power": 0}}
    estimates = dremnet.simulate(small(rounds=3, estimator=still, faults=[lie])).estimates[..., 0]
    expected = [[0] * 4, [0, 10, 0, 10], [20 / 3, 10 / 3, 20 / 3, 10 / 3]]
    assert estimates[1:] == pytest.approx(np.array(expected))


def test_a_noisy_lie_has_its_variance_and_is_drawn_anew_in_each_trial():
    still = {"kind": "lms", "step": {"gain": 1e-300, "power": 0}}
    lie = {"kind": "lie", "node": 1, "variance": 16}
    scenario = dremnet.load_scenario(small(2, 1, estimator=still, faults=[lie]))
    engine = Engine(scenario, range(2000))
    engine.step(*Planner(scenario).plan(range(1, 2), np.ones(2, dtype=int), {}, ()))
    assert engine.estimates[1].var(axis=0) == pytest.approx([4, 4], rel=0.1)


def test_rounding_leaves_the_mean_of_the_network_alone():
    still = {"kind": "lms", "step": {"gain": 1e-300, "power": 0}, "initial": "random", "bits": 8}
    estimates = dremnet.simulate(small(estimator=still)).estimates
    assert estimates[-1].mean(axis=0) == pytest.approx(estimates[0].mean(axis=0), rel=1e-12)
    assert np.ptp(estimates[-1], axis=0).max() > 1e-4  # with 64 bits they would agree


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"topology.weights": "push"}, "averages estimates"),
        ({"estimator": {"kind": "pooled", "bits": 32}}, "must arrive exactly"),
        ({"estimator": LEAST_SQUARES | {"weighting": "estimated"}}, "kind=pooled"),
        ({"estimator": {"kind": "pooled", "weighting": "estimated", "forgetting": 0.9}}, "forget"),
        ({"estimator": LEAST_SQUARES | {"weighting": "known"}, "source.noise_variance": 0}, "be 0"),
        ({"estimator.step.gain": [1, 2]}, "one for each sensor"),
        ({"faults": [{"kind": "lie", "node": 1}]}, "either a 'value' or a 'variance'"),
        ({"estimator.bits": 16, "theta": [1e7, 1]}, "16 bits reach only 65504"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(dremnet.DremnetError, match=message):
        dremnet.simulate(dremnet.load_scenario(small(), changes))


@pytest.mark.parametrize(
    ("key", "value"), [("message", "row"), ("huber", 1.3), ("trim", 2), ("weighting", "known")]
)
def test_a_key_that_the_kind_does_not_use_brings_a_warning(key, value):
    with pytest.warns(UserWarning, match=f"estimator.{key} is ignored"):
        dremnet.load_scenario(small(), {f"estimator.{key}": value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator": LEAST_SQUARES | {"huber": 0.05}}, "in standard deviations"),
        ({"estimator.bits": 16, "theta": [1e-9, 0]}, "about 1e-09, but 16 bits lose digits"),
        ({"estimator": LEAST_SQUARES | {"bits": 16}, "source.scale": 1e-8}, "about 1e-08"),
        ({"topology": {"kind": "line", "reach": 2}}, "topology.reach is ignored"),
        (
            {"source.kind": "arx", "theta": [0.9, 1], "drift": {"kind": "walk", "variance": 1e-3}},
            "makes the ARX system unstable",
        ),
    ],
)
def test_what_is_unlikely_to_work_brings_a_warning(changes, message):
    with pytest.warns(UserWarning, match=message):
        dremnet.load_scenario(small(), changes)


@pytest.mark.parametrize("keys", [{}, {"message": "row"}, {"forgetting": 0.98}])
def test_the_warning_of_few_bits_foretells_how_far_least_squares_shrinks(keys):
    table = small(6, 300, 3, estimator=LEAST_SQUARES | {"bits": 10} | keys, record_every=300)
    with pytest.warns(UserWarning, match="pulls least squares toward 0") as said:
        run = dremnet.simulate(table, trials=20)
    foretold = float(re.search(r"([\d.]+)%", str(said[0].message))[1]) / 100
    assert 1 - (run.final / table["theta"]).mean() == pytest.approx(foretold, rel=0.5)


def odd_sites_of(rows):
    by_site = factors.echelon(np.linalg.qr(rows, mode="r"))
    return site_fits.odd_sites(by_site, np.full(len(rows), rows.shape[1], dtype=float))


def sites(seed, deviations=1.0):
    random = np.random.default_rng(seed)
    phi, noise = random.normal(size=(7, 60, 3)), deviations * random.normal(size=(60, 7))
    return np.concatenate([phi, (phi @ [2, -1, 3] + noise.T)[..., None]], axis=-1)


@pytest.mark.parametrize("gains", [{2: 2.0}, {0: 0.0}, {1: 2.0, 5: -1.0}])
def test_sites_that_disagree_are_named_and_left_out_of_a_second_fit(gains):
    rows = sites(0)
    for site, gain in gains.items():
        rows[site, :, -1] *= gain
    found, rest = odd_sites_of(rows), np.delete(rows, list(gains), axis=0)
    assert found.odd_sites.tolist() == [site + 1 for site in gains]
    assert found.coefficients_without == pytest.approx(fit_of(rest))
    table = np.concatenate(rest)
    variance = np.sum((table @ [*fit_of(rest), -1]) ** 2) / (len(table) - 3)
    covariance = variance * np.linalg.inv(table[:, :-1].T @ table[:, :-1])
    assert found.errors_without == pytest.approx(np.sqrt(np.diag(covariance)))


@pytest.mark.parametrize("deviations", [1.0, 0.0, np.array([1, 1, 1, 1, 1, 1, 30])])
def test_no_site_is_named_for_its_noise(deviations):
    assert not any(odd_sites_of(sites(seed, deviations)) for seed in range(40))


def test_a_trigger_and_hubers_weights_keep_the_fields_that_state_files_hold():
    keys = {"extension": "kreisselmeier", "huber": 1.3, "trigger": {"threshold": 0.1}}
    algorithm = dremnet.load_scenario(small(estimator=keys)).round_step().algorithm
    assert field_names(algorithm.start(np.zeros(2))) == [
        "theta[2]",
        "last_sent[2]",
        "has_spoken[1]",
    ]
    memory = algorithm.first_memory()  # It is saved by position.
    assert memory._fields == ("omega", "outputs", "added", "own_factor", "residuals")
