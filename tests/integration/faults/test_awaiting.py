"""Where a platform replaces a lost sensor, a run on data waits for its rows."""

import numpy as np
import pytest

import dremnet

from support import records
from support.sites import Deployment, make_rows, on_files, write_sites


def test_a_replacement_that_comes_after_the_others_rows_are_done_is_counted(shell):
    rows = [make_rows(60, seed, noise=1.0) for seed in range(2)]
    paths = write_sites(shell.folder, rows)
    scenario = on_files(sensors=2, estimator={"kind": "pooled"}, period=0.02)
    network = Deployment(shell, scenario, "--await-lost", "--deadline", 1)
    sensors = [network.sensor(i, "--data", path) for i, path in enumerate(paths, 1)]
    records.wait_for_rounds(network.folder, 3)
    sensors[1].kill()
    network.coordinator.wait_for("Waiting for sensor 2 to rejoin")
    network.sensor(2, "--data", paths[1])
    network.coordinator.finish()
    fit, pooled = dremnet.load_run(network.folder).fit, np.vstack(rows)
    assert [site.rows_used for site in fit.sites] == [60, 60]
    design = np.column_stack([np.ones(120), pooled[:, :2]])
    assert fit.coefficients == pytest.approx(np.linalg.lstsq(design, pooled[:, 2])[0])
