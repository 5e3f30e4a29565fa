"""A feed's sums for each stretch outlive crashes, power cuts and rounds that are undone."""

from contextlib import closing

import numpy as np
import pytest
import statsmodels.api as sm

import dremnet
from dremnet.regression.fitting import read_fit

from support.in_memory_sites import Sites
from support.sites import make_rows, on_files


@pytest.mark.parametrize("seed", range(6))
def test_correlated_errors_of_feeds_after_mishaps(tmp_path, seed):
    tables = [make_rows(48, site, noise=1.0) for site in range(3)]
    source = {"rows_per_round": 4, "errors": "correlated"}
    table = on_files(None, source, sensors=3, rounds=40, period=1.0, estimator={"kind": "pooled"})
    scenario = dremnet.load_scenario(table)
    (tmp_path / "run").mkdir()
    with closing(Sites(tmp_path, scenario, seed, tables)) as network:
        network.run()
        fit = read_fit(scenario, network.summary(), tmp_path)
    rows, clusters = np.vstack(tables), {"groups": np.tile(np.arange(48) // 3, 3)}
    expected = sm.OLS(rows[:, 2], sm.add_constant(rows[:, :2])).fit(
        cov_type="cluster", cov_kwds=clusters
    )
    assert fit.standard_errors == pytest.approx(expected.bse, rel=1e-9)
