"""`pooled` against NumPy's fit of all rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support.scenarios import small
from support.sites import make_rows, on_files, pooled, write_sites

POOLED = {"kind": "pooled"}


def test_loss_delay_and_a_partition_on_an_unbalanced_digraph_leave_it_exact(tmp_path):
    tables = [make_rows(count, count, noise=1.0) for count in (40, 5, 2, 31, 17)]
    edges = [[1, 2], [2, 3], [3, 4], [4, 5], [5, 1], [1, 3], [1, 4]]
    table = on_files(
        write_sites(tmp_path, tables),
        estimator=POOLED,
        topology={"kind": "edges", "edges": edges, "directed": True, "weights": "uniform"},
        faults=[
            {"kind": "loss", "probability": 0.3},
            {"kind": "delay", "by": 3, "probability": 0.5},
            {"kind": "duplicate", "probability": 0.3},
            {"kind": "partition", "groups": [[1, 2]], "rounds": [10, 60]},
            {"kind": "crash", "node": 4, "rounds": [5, 20]},
        ],
    )
    run = dremnet.run(table, out=tmp_path / "run")
    coefficients, errors = pooled(tables)
    assert_allclose(run.final, [coefficients] * 5, rtol=1e-9)
    assert_allclose(run.fit.standard_errors, errors, rtol=1e-9)
    assert ([site.rows_used for site in run.fit.sites], run.fit.caveats) == ([40, 5, 2, 31, 17], [])
    assert_allclose(dremnet.simulate(table).estimates, run.estimates, rtol=1e-9)
    assert dremnet.replay(run.folder).ok


def test_a_dead_sites_rows_stay_in_and_the_rest_are_named(tmp_path):
    tables = [make_rows(30, seed, noise=1.0) for seed in range(3)]
    crash = {"kind": "crash", "node": 2, "rounds": [21]}
    table = on_files(write_sites(tmp_path, tables), estimator=POOLED, faults=[crash])
    fit = dremnet.run(table, out=tmp_path / "run").fit
    coefficients, errors = pooled([tables[0], tables[1][:20], tables[2]])
    assert_allclose([fit.coefficients, fit.standard_errors], [coefficients, errors], rtol=1e-9)
    assert [site.rows_used for site in fit.sites] == [30, 20, 30]
    (caveat,) = fit.caveats
    assert "Sensor 2 was down from round 21" in caveat
    assert "after its first 20 complete" in caveat


def test_rows_that_have_not_gone_round_are_named(tmp_path):
    paths = write_sites(tmp_path, [make_rows(9, seed) for seed in range(3)])
    table = on_files(paths, estimator=POOLED, topology={"kind": "line"}, rounds=9)
    caveats = dremnet.run(table, out=tmp_path / "run").summary["caveats"]
    assert caveats == [
        "Of the 9 rows of sensor 1, the last 1 have not reached sensor 3.",
        "Of the 9 rows of sensor 3, the last 1 have not reached sensor 1.",
    ]


def test_forgetting_weighs_each_sites_rows_by_their_age(tmp_path):
    tables = [make_rows(count, count, noise=1.0) for count in (30, 12)]
    table = on_files(write_sites(tmp_path, tables), estimator=POOLED | {"forgetting": 0.8})
    rows = np.vstack(
        [np.insert(t, 0, 1, axis=1) * 0.8 ** (np.arange(len(t))[::-1, None] / 2) for t in tables]
    )
    expected = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    assert_allclose(dremnet.simulate(table).final, [expected] * 2, rtol=1e-9)


def test_before_full_rank_it_moves_only_along_its_rows():
    source = {"kind": "periodic", "regressors": [[[1000, 1, 0]]], "noise_variance": 0.0}
    table = small(1, 3, 3, source=source, estimator=POOLED | {"initial": [1.0, 1.0, 1.0]})
    phi, gap = np.array([1000, 1, 0]), np.subtract(table["theta"], 1)
    assert_allclose(dremnet.simulate(table).final[0], 1 + phi * (phi @ gap) / (phi @ phi))


def test_its_limit_is_above_200_sites_at_20_parameters():
    dremnet.load_scenario(small(557, dimension=20, estimator=POOLED))
    with pytest.raises(dremnet.InputError, match="at most 557 sensors"):
        dremnet.load_scenario(small(558, dimension=20, estimator=POOLED))
