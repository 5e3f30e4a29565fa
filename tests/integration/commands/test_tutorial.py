"""The tutorial's commands work in order, print what it shows, and bear out what it says."""

import os
import re
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dremnet

from support.manual import blocks, is_same_line
from support.places import CHECKOUT
from support.processes import Shell

pytestmark = [pytest.mark.xdist_group("tutorial"), pytest.mark.timeout(400), pytest.mark.lengthy]
PAGE = CHECKOUT / "docs" / "tutorial.md"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def quotations(folder):
    """Each block of output on the page, with what the commands before it printed."""
    (_, set_up), *rest = blocks(PAGE)
    assert set_up.startswith("make demo")  # which made the environment that these tests are in
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    found = []
    with closing(Shell(folder)) as shell:
        for language, body in rest:
            if language == "sh":
                output = shell.spawn("sh", "-ec", body, env=os.environ | {"PATH": path}).finish()
            else:
                found.append((body, output))
    return found


def test_the_commands_print_what_the_page_shows(quotations):
    assert quotations
    for quotation, output in quotations:
        printed = iter(re.sub(r"(?m)^[\d-]+T[\d:+-]+ ", "", output).splitlines())
        for line in filter(None, quotation.splitlines()):
            assert any(is_same_line(line, other) for other in printed), f"{line}\nin:\n{output}"


def test_the_pictures_and_their_originals_exist(quotations, folder):
    pictures = re.findall(r"\]\((images/\S+)\)", PAGE.read_text(encoding="utf-8"))
    assert [(PAGE.parent / picture).is_file() for picture in pictures] == [True] * 4
    for name in ("together/figure-topology.png", "broken/report.html", "lies/figure-mse.png"):
        assert (folder / name).is_file()


def test_the_mixing_by_hand():
    delta, mixed = dremnet.mix([[1, 2], [1, 3]], [0.5, -0.5])
    assert_allclose([delta, *mixed], [1, 2.5, -1])


def test_what_is_said_of_the_partition_and_the_liar(quotations, folder):
    broken = dremnet.load_run(folder / "broken")
    assert np.ptp(broken.estimates[50:201, 2:], axis=(0, 1)).max() < 1e-3
    assert broken.mse_by_sensor[210, :2].min() > 10 * broken.mse_by_sensor[200, :2].max()

    mean, trimmed = dremnet.load_comparison(folder / "lies").runs.values()
    assert_allclose(mean.mse[3:21], trimmed.mse[3:21])
    assert mean.final.min() > 50
    assert round(trimmed.mse[-1] / trimmed.cramer_rao[-1]) == 2


def test_the_fit_is_that_of_all_rows_in_one_place(quotations, folder):
    rows = pd.concat(pd.read_csv(path, comment="#") for path in folder.glob("sites/*.csv"))
    assert (rows.ozone.count(), rows.ozone.isna().sum()) == (1745, 31)
    pooled = sm.OLS(rows.ozone, sm.add_constant(rows[["temperature", "wind"]]), "drop").fit()
    fit = dremnet.load_run(folder / "ozone").fit
    assert_allclose([fit.coefficients, fit.standard_errors], [pooled.params, pooled.bse], 1e-9)
