"""Terms, lags, dates and groups, against their definitions."""

import numpy as np
import pytest

from dremnet.node.common.errors import InputError

from support.tables import SAMPLES, read_rows


@pytest.fixture
def read(tmp_path):
    def read(content, columns, **options):
        (tmp_path / "data").write_text(content)
        return list(read_rows(tmp_path / "data", columns, **options))

    return read


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("a^2", 16),
        ("a**-0.5", 0.5),
        ("a * B(x)", 12),
        ("a^2*b(x)^2", 144),
        ("(a*b(x))^2", 144),
        ("log(a)", np.log(4)),
        ("sqrt(a*a)", 4),
        ("sin(a,16)", 1),
        ("cos(a, 8)", -1),
        ("1*2", 12),
        ("a^3", 7),
        ("sqrt(a^3)", np.sqrt(7)),
    ],
)
def test_terms_and_columns_with_their_names(read, term, value):
    assert read("a,b(x),a^3\n4,3,7\n", [term]) == [[pytest.approx(value)]]


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("2*a", "no constant factors"),
        ("lag(a,0)", "whole number of rows"),
        ("lag(a,1.5)", "whole number of rows"),
        ("lag(lag(a,1000),1)", "more than 1000"),
        ("sin(a)", "period"),
        ("log(c)", "no column 'c'"),
        ("a+b", "no column .* Terms are"),
        ("exp(a)", "no column .* Terms are"),
        ("(" * 5000 + "a" + ")" * 5000, "no column"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_no_term(read, term, cause):
    with pytest.raises(InputError, match=cause):
        read("a,b\n1,2\n", [term])


def test_a_lag_runs_on_through_blocks(read):
    rows = read("y\n" + "".join(f"{i}\n" for i in range(40_000)), ["lag(y,3)", "y"])
    assert rows == [None] * 3 + [[i - 3, i] for i in range(3, 40_000)]


@pytest.mark.parametrize("gap", ["NA,0", "3", "Total,1", ",", "y,u"])
def test_a_lag_never_reaches_across_a_gap(read, gap):
    rows = read(f"y,u\n1,0\n2,0\n{gap}\n4,0\n5,0\n", ["lag(y,1)", "y"])
    assert list(filter(None, rows)) == [[1, 2], [4, 5]]


def test_a_longer_lag_does_not_step_over_a_skipped_row(read):
    rows = read("y,u\n1,0\n2,NA\n3,0\n4,0\n5,0\n", ["lag(y,2)", "u"])
    assert rows == [None, None, None, [2, 0], [3, 0]]


def test_a_lag_stays_within_its_group():
    path = SAMPLES / "category.csv"
    rows = read_rows(path, ["lag(load,1)", "load"], by="station", group="north")
    assert list(rows) == [None, [2, 4], [4, 6]]


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2031-05-02T06:00:00", {}),
        ("2031-05-02 08:00+02:00", {}),
        ("2031-05-02 06:00:00 UTC", {}),
        ("2031/5/2 6:00", {}),
        ("02-May-2031 06:00:00", {}),
        ("02.05.31 06:00", {"date_format": "%d.%m.%y %H:%M"}),
        ("5/2/2031 6:00 AM", {"date_format": "%m/%d/%Y %I:%M %p"}),
        ("203105020600", {"date_format": "%Y%m%d%H%M"}),
        ("30:00:00", {}),
    ],
)
def test_dates_count_units_from_the_origin(read, cell, options):
    content = "t;y\n" + f"{cell};1,5\n" * 9000  # beyond the first block
    rows = read(content, ["t", "y"], time_origin="2031-05-01", time_unit="hour", **options)
    assert rows == [[30, 1.5]] * 9000


def test_only_digits_that_fill_the_format_are_a_time(read):
    rows = read("t,p\n013000,1013\n", ["t", "p"], date_format="%H%M%S", time_unit="minute")
    assert rows == [[90, 1013]]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ("13/02/2024", "never guessed"),
        ("2024-02-01\n17", "not a date"),
        ("2024-02-01\n12:30", "not a date"),
        ("2024-02-30", "date"),
    ],
)
def test_dates_that_are_refused(read, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(f"t\n{cells}\n", ["t"])


def test_a_date_is_never_read_against_the_order_that_was_given(read):
    options = {"date_format": "%Y-%d-%m", "time_origin": "2024-01-01", "time_unit": "day"}
    assert read("t,y\n2024-05-01,1\n", ["t", "y"], **options) == [[4, 1]]
    with pytest.raises(InputError, match="does not fit '%Y-%d-%m'"):
        read("t,y\n2024-05-01,1\n2024-05-13,2\n", ["t", "y"], **options)
