"""The reader of estimates.csv, and the figures that are made of what it reads."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet
from dremnet.coordinator.metrics.accuracy import run_curves
from dremnet.coordinator.metrics.bound import cramer_rao
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import DamagedRecordError, read_estimates

from support.scenarios import small


@pytest.fixture(params=[7, 150, 1 << 20])
def run(tmp_path, monkeypatch, request):
    """Read in blocks of less than a line, of about a round, and of the whole file."""
    monkeypatch.setattr(files, "BLOCK_BYTES", request.param)
    return dremnet.simulate(small(sensors=3, rounds=9), out=tmp_path)


def read(run):
    chunks = read_estimates(run.folder, run.scenario)
    return np.concatenate([chunk.estimates for chunk in chunks])


def test_a_growing_file_gives_its_whole_rounds(run):
    path = run.folder / "estimates.csv"
    content = path.read_bytes()
    for size in range(len(content), 200, -61):
        path.write_bytes(content[:size])
        assert_array_equal(read(run), run.estimates[: (content[:size].count(b"\n") - 1) // 3])


def test_a_file_that_an_editor_saved_reads_the_same(run):
    path = run.folder / "estimates.csv"
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n\r\n"))
    assert_array_equal(read(run), run.estimates)


@pytest.mark.parametrize(
    "row", [b"5,2,1", b"5,2,1,2,3", b"5,3,1,2", b"6,2,1,2", b"5,2,x,2", b"#5,2,1,2", b"\xff\0"]
)
def test_a_damaged_line_is_named_after_the_rounds_before_it(run, row):
    path = run.folder / "estimates.csv"
    rows = path.read_bytes().split(b"\n")
    rows[17] = b"\n" + row
    path.write_bytes(b"\n".join(rows))
    rounds = []
    with pytest.raises(DamagedRecordError, match=r"line 19: .* of sensor 2 in round 5\."):
        for chunk in read_estimates(run.folder, run.scenario):
            rounds += chunk.rounds.tolist()
    assert rounds == [0, 1, 2, 3, 4]


def test_the_error_curves_are_the_mean_squared_error_and_its_parts():
    estimates, theta = np.random.default_rng(0).normal(size=(5, 4, 2)), [1.0, -2.0]
    scenario = dremnet.load_scenario(small(sensors=4), theta=theta)
    curves = run_curves(scenario, np.arange(5), estimates)
    assert_allclose(curves["mse"], np.square(estimates - theta).sum(axis=2).mean(axis=1))
    assert_allclose(curves["v2"], estimates.var(axis=1).sum(axis=1))
    assert_array_equal([curves["mse_low"], curves["mse_high"]], [curves["mse"]] * 2)
    data = {"kind": "files", "y": "y", "regressors": ["x"]}
    unknown = dremnet.load_scenario(scenario, theta=None, source=data)
    assert np.isnan(list(run_curves(unknown, np.arange(5), estimates).values())).all()


def test_the_bound_for_periodic_regressors_is_that_of_all_their_rows():
    chance, variances = np.random.default_rng(0), [0.5, 1.0, 2.0, 4.0]
    cycles = [chance.normal(size=(length, 2)) for length in (1, 3, 3, 5)]
    source = {"kind": "periodic", "regressors": [cycle.tolist() for cycle in cycles]}
    table = small(sensors=4) | {"source": source | {"noise_variance": variances}}

    def bound(k):
        rows = [
            c[np.arange(k + 1) % len(c)] / v**0.5 for c, v in zip(cycles, variances, strict=True)
        ]
        return np.trace(np.linalg.inv(np.vstack(rows).T @ np.vstack(rows)))

    rounds = np.array([0, 1, 2, 3, 4, 5, 14, 15, 1000])
    assert_allclose(cramer_rao(dremnet.load_scenario(table), rounds), [*map(bound, rounds)])


def test_a_record_is_written_and_read_without_the_modules_of_unix(tmp_path):
    script = (
        "import sys\n"
        "sys.modules.update(fcntl=None, resource=None, termios=None, pwd=None, grp=None)\n"
        "import dremnet, dremnet.coordinator.process.server, dremnet.display.viewer.server\n"
        "dremnet.simulate('crash', out='run')\n"
        "assert dremnet.replay('run').ok and dremnet.load_run('run').status == 'completed'\n"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("row", [b"", b"5,1,2\n", b"5,x,1,1,1,1\n"])
def test_errors_that_lack_a_round_are_refused_and_not_shifted(run, row):
    path = run.folder / "errors.csv"
    rows = path.read_bytes().splitlines(keepends=True)
    rows[6] = row
    path.write_bytes(b"".join(rows))
    with pytest.raises(dremnet.InputError, match=r"errors\.csv is damaged.* round 5"):
        dremnet.load_run(run.folder)


def test_errors_that_an_editor_saved_read_the_same(run):
    path = run.folder / "errors.csv"
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n\r\n"))
    assert_array_equal(dremnet.load_run(run.folder).mse, run.mse)
