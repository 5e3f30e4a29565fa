"""A study's band holds the long-run MSE, or is withheld with the trials that it takes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support.scenarios import save

RARE_CHURN = {
    "sensors": 4,
    "rounds": 60,
    "theta": [2.5, -1.0],
    "estimator": {"kind": "lms", "step": {"gain": 0.2, "power": 0}},
    "source": {"kind": "gaussian", "noise_variance": 0.1},
    "topology": {"kind": "ring"},
    "faults": [{"kind": "churn", "mtbf": 200, "mttr": 50}],
}
RARE_CHURN_MSE = 0.0526  # of the last 20 rounds, from 40,000 trials
EXAMPLE3 = {"estimator.kind": "nlms", "rounds": 60}
# Only sensor 1 sees θ, so the others' errors depend on the graphs more than on the noise.
RANDOM_GRAPHS = RARE_CHURN | {
    "sensors": 8,
    "rounds": 40,
    "source": {"kind": "periodic", "regressors": [[[1, 0], [0, 1]]] + [[[0, 0]]] * 7},
    "topology": {"kind": "random", "probability": 0.1},
    "faults": [],
}


def steady_row(table, trials, **changes):
    comparison = dremnet.compare(
        dremnet.load_scenario(table, changes), ["lms"], trials=trials, steady=20
    )
    return comparison.table[0], comparison


def test_rare_churn_has_no_band_until_it_has_the_trials_that_are_advised():
    row, comparison = steady_row(RARE_CHURN, 20)
    assert (row["mse_low"], row["mse_high"]) == (None, None)
    assert f"takes about {row['trials_for_band']:,} trials" in comparison.warnings()[0]
    enough, comparison = steady_row(RARE_CHURN, row["trials_for_band"])
    assert enough["mse_low"] < RARE_CHURN_MSE < enough["mse_high"]
    assert not comparison.warnings()


@pytest.mark.parametrize("seed", [0, 26])
def test_one_trial_that_meets_a_rare_outage_does_not_bring_the_band_back(seed):
    """3,000 trials give an MSE of 0.0039. That trial triples it, and its band can miss."""
    table = RARE_CHURN | {"sensors": 8, "rounds": 300, "theta": [1, 2], "seed": seed}
    table |= {"estimator": {"kind": "lms"}, "topology": {"kind": "random"}}
    row, comparison = steady_row(table, 20, faults=[{"kind": "churn", "mtbf": 1000, "mttr": 100}])
    assert row["mse"] > 0.012
    assert row["mse_low"] is None
    assert row["trials_for_band"] > 500
    assert np.isnan(comparison.runs["lms"].mse_low[-1])


def test_the_advice_does_not_depend_on_how_thin_the_record_is():
    whole, thin = (
        dremnet.simulate(RARE_CHURN | {"record_every": every}, 100).summary["trials_for_band"]
        for every in (1, 60)
    )
    assert thin == pytest.approx(whole, rel=0.1)
    assert whole > 100


def test_a_withheld_band_is_explained_and_its_run_is_reported(shell):
    said = shell.run("simulate", save(shell.folder, RARE_CHURN), "--trials", 20, "--out", "out")
    assert "There is no 95% band" in " ".join(said.split())
    run = dremnet.load_run(shell.folder / "out")
    assert np.isnan(run.mse_high[-1])
    assert "There is no 95% band" in dremnet.report(run.folder).read_text()


def test_example3_says_that_it_shares_its_motion_and_can_average_over_it(shell):
    flags = "--set", "estimator.kind=nlms", "--rounds", 60, "--trials", 20, "--out", "out"
    assert "share the motion" in " ".join(shell.run("simulate", "example3", *flags).split())
    shared = dremnet.load_run(shell.folder / "out")
    own = dremnet.simulate(dremnet.load_scenario("example3", EXAMPLE3, independent=["motion"]), 20)
    assert_allclose([own.mse_low[-1], own.mse[-1], own.mse_high[-1]], [136, 145, 156], atol=1)
    assert own.trial_mse[0] == pytest.approx(shared.trial_mse[0], rel=1e-12)


@pytest.mark.parametrize(("kind", "first_draw"), [("never-drawn", 99), ("drawn-late", 5)])
def test_a_plug_in_topology_is_built_once_for_all_trials_until_it_draws(kind, first_draw):
    built = []

    class Late(dremnet.Topology, kind=kind):
        def edges(self, k):
            built.append(k)
            return [(1, 2 + int(7 * self.uniform(k, 1)[0]) if k >= first_draw else 2)]

    table = RANDOM_GRAPHS | {"rounds": 8, "topology": {"kind": kind}}
    table["source"] = table["source"] | {"noise_variance": 0}
    run = dremnet.simulate(table, 30)
    assert built.count(4) < 10
    assert (len(set(run.trial_mse.round(12))) > 1) == (first_draw <= 8)


@pytest.mark.lengthy
@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("scenario", "changes", "trials", "most_withheld"),
    [
        (RANDOM_GRAPHS, {}, 20, 0.05),
        ("example3", EXAMPLE3 | {"independent": ["motion"]}, 20, 0.05),
        (RARE_CHURN, {}, 20, 1),
        (RARE_CHURN, {}, 600, 0.05),
        (RARE_CHURN, {"faults": [{"kind": "churn", "mtbf": 20, "mttr": 5}]}, 20, 0.05),
        (RARE_CHURN, {"faults": [{"kind": "sleep", "probability": 0.9}]}, 20, 0.05),
    ],
    ids=["random graphs", "example3", "rare churn", "rare churn, as advised", "churn", "sleep"],
)
def test_over_200_seeds_the_band_holds_or_is_withheld(scenario, changes, trials, most_withheld):
    def last_round(seed):
        run = dremnet.simulate(dremnet.load_scenario(scenario, changes, seed=seed), trials)
        return run.mse_low[-1], run.mse[-1], run.mse_high[-1]

    low, mse, high = np.transpose([last_round(seed) for seed in range(200)])
    withheld, missed = np.isnan(low).mean(), ((mse.mean() < low) | (mse.mean() > high)).mean()
    print(f"MSE {mse.mean():.3g}: {withheld:.1%} withheld, {missed:.1%} missed")
    assert missed <= 0.1
    assert withheld <= most_withheld
