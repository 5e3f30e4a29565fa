"""Each sample of a logger's file or a topology, from the command line to what it prints."""

import csv
import re
import tomllib
import warnings

import numpy as np
import pytest
from click.testing import CliRunner

from dremnet.cli.fit import fit
from dremnet.cli.simulate import simulate
from dremnet.node.common.errors import DremnetWarning, InputError

from support.scenarios import save, small
from support.tables import SAMPLES

STRAIN = [1.08, 1.977142857]
BY_NAME = "--y strain --x load"


def run(module, *arguments):
    """A command's output, on one line. It runs in this process, which saves loading it anew."""
    with warnings.catch_warnings(record=True, action="always", category=DremnetWarning) as warned:
        result = CliRunner().invoke(module, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return " ".join([*result.output.split(), *(f"Warning: {each.message}" for each in warned)])


@pytest.fixture
def fitted(tmp_path):
    def fitted(pattern, flags):
        output = run(fit, *sorted(SAMPLES.glob(pattern)), *flags.split(), "--out", tmp_path / "out")
        with (tmp_path / "out" / "fit.csv").open() as file:
            found = [float(row["coefficient"]) for row in csv.DictReader(file)]
        return found, int(re.search(r" all (\d+) ", output)[1]), output

    return fitted


@pytest.mark.parametrize(
    ("pattern", "flags", "coefficients", "rows", "words"),
    [
        ("row-names.csv", BY_NAME, STRAIN, 6, "R² is 0.998"),
        ("two-header-rows.csv", BY_NAME, STRAIN, 6, ""),
        ("preamble-by-number.lvm", "--y 3 --x 2", STRAIN, 6, ""),
        ("wide-preamble.epw", "--y 6 --x 5", STRAIN, 6, ""),
        ("numeric-first-line.txt", "--y 4 --x 3 --skip 1", STRAIN, 6, ""),
        ("serial-in-name-?.csv", "--y Strain --x Load --accept repeat", STRAIN, 12, ""),
        ("records.json", BY_NAME, STRAIN, 6, ""),
        ("records.jsonl", BY_NAME, STRAIN, 6, ""),
        ("labelled-values.txt", BY_NAME, STRAIN, 6, ""),
        ("category.csv", f"{BY_NAME} --by station", STRAIN, 6, "south 3 .*north 3 "),
        ("quadratic.csv", "--y y --x x,x^2", [1, 1, 0.5], 5, ""),
        ("quadratic.csv", "--y y --x x,lag(x^2,1)", [0.5, 2, 0.5], 4, r"lag\(x\^2,1\) 0.5 "),
        (
            "marker-per-column.txt",
            "--y height --x bearing --missing height=99,bearing=999",
            [0.66947581, 0.00861498],
            5,
            "",
        ),
        (
            "timestamp.csv",
            "--y strain --x time",
            [STRAIN[0], STRAIN[1] * 24 * 60],
            6,
            "'time' is in days since 2031-05-01",
        ),
        (
            "timestamp.csv",
            "--y strain --x time --time-unit minute",
            STRAIN,
            6,
            "'time' is in minutes since 2031-05-01",
        ),
    ],
)
def test_data_samples_give_their_fit(fitted, pattern, flags, coefficients, rows, words):
    found, count, output = fitted(pattern, flags)
    assert (found, count) == (pytest.approx(coefficients, rel=1e-6), rows)
    assert re.search(words, output)
    assert "Warning" not in output


def test_a_marker_is_named_with_the_flag_that_gives_the_right_fit(fitted):
    with pytest.raises(InputError) as refusal:
        fitted("sentinel-99.txt", BY_NAME)
    flag = re.search(r"Column 'strain' holds 99 .* give (--missing \S+)\.", str(refusal.value))[1]
    assert fitted("sentinel-99.txt", f"{BY_NAME} {flag} --overwrite")[0] == pytest.approx(STRAIN)


@pytest.fixture
def simulated(tmp_path):
    def simulated(kind, name, **keys):
        topology = {"kind": kind, "file": str(SAMPLES / name), **keys}
        table = {key: value for key, value in small(topology=topology).items() if key != "sensors"}
        output = run(simulate, save(tmp_path, table), "--out", tmp_path / "out", "--overwrite")
        saved = tomllib.loads((tmp_path / "out" / "scenario.toml").read_text())
        sent = int(re.search(r"Messages.*?: ([\d,]+) sent", output)[1].replace(",", ""))
        return saved["sensors"], saved["topology"], sent / table["rounds"], output

    return simulated


@pytest.mark.parametrize(
    ("name", "links"),
    [
        ("ring.mtx", [[1, 2], [1, 4], [2, 3], [3, 4]]),
        ("ring.net", [[1, 2], [1, 4], [2, 3], [3, 4]]),
        ("ring.gml", [[1, 2]]),
    ],
)
def test_graph_samples_give_their_links(simulated, name, links):
    sensors, topology, messages, _ = simulated("edges", name)
    assert sorted(map(sorted, topology["edges"])) == links
    assert (sensors, messages) == (np.max(links), 2 * len(links))


def test_a_trace_is_read_by_its_header_and_refused_without_it(simulated):
    sensors, topology, *_ = simulated("contacts", "contacts-space-header-tab-rows.dat")
    assert (sensors, topology["contacts"][0]) == (4, [400, 1, 2])
    with pytest.raises(InputError, match=r"columns = \[3, 1, 2\]"):
        simulated("contacts", "contacts-i-j-t.dat")


def test_degrees_give_kilometres(simulated):
    messages = [simulated("radius", "lat-lon.csv", radius=km)[2] for km in (89, 89.1, 118)]
    assert messages == [0, 2, 4]  # The nearest stations are 89.03 and 117.1 km apart.


def test_weights_are_noted_or_used(simulated):
    *_, messages, output = simulated("edges", "zero-weight.txt")
    assert (messages, 'weights = "file"' in output) == (8, True)
    *_, messages, output = simulated("edges", "zero-weight.txt", weights="file")
    assert (messages, "not used" in output) == (4, False)
