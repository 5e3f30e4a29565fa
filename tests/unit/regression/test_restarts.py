"""A feed's sums for each stretch outlive crashes, power cuts and rounds that are undone."""

from contextlib import closing

import numpy as np
import pytest
import statsmodels.api as sm

import dremnet
from dremnet.regression.fitting import read_fit

from support.in_memory_sites import Sites
from support.sites import make_rows, on_files


def assert_clustered(folder, seed, tables, stretches):
    source = {"rows_per_round": 4, "errors": "correlated"}
    keys = {"sensors": len(tables), "rounds": 40, "period": 1.0, "estimator": {"kind": "pooled"}}
    scenario = dremnet.load_scenario(on_files(None, source, **keys))
    (folder / "run").mkdir()
    with closing(Sites(folder, scenario, seed, tables)) as network:
        network.run()
        fit = read_fit(scenario, network.summary(), folder)
    rows = np.vstack(tables)
    expected = sm.OLS(rows[:, 2], sm.add_constant(rows[:, :2])).fit(
        cov_type="cluster", cov_kwds={"groups": stretches}
    )
    assert fit.standard_errors == pytest.approx(expected.bse, rel=1e-9)


def dated(days):
    """A site's rows, each of which ends in the moment of its day."""
    return np.column_stack([make_rows(len(days), days[0], noise=1.0), 1.7e9 + 86400 * days])


@pytest.mark.parametrize("seed", range(6))
def test_correlated_errors_of_feeds_after_mishaps(tmp_path, seed):
    tables = [make_rows(48, site, noise=1.0) for site in range(3)]
    assert_clustered(tmp_path, seed, tables, np.tile(np.arange(48) // 3, 3))


@pytest.mark.parametrize("seed", range(6))
def test_feeds_that_began_apart_keep_their_clocks_through_mishaps(tmp_path, seed):
    days = np.arange(48) // 3
    stretch_of_day = np.repeat(np.arange(16), [2] * 4 + [1] * 8 + [2] * 4)  # Each has six rows.
    stretches = stretch_of_day[np.append(days, days + 8)]
    assert_clustered(tmp_path, seed, [dated(days), dated(days + 8)], stretches)


def test_a_clock_that_is_too_coarse_gives_way_to_shares_of_the_rows(tmp_path):
    days = np.arange(48) // 24
    assert_clustered(tmp_path, 0, [dated(days), dated(days + 1)], np.tile(np.arange(48) // 3, 2))
