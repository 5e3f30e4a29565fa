"""Repeated and suspect rows stay out of a feed, and nothing else does."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dremnet.node.data.rows.feed import FeedParser
from dremnet.node.data.rows.repeats import RECENT_ROWS, recent
from dremnet.node.data.rows.screen import Screen
from dremnet.node.protocol.data_settings import Request

from support.sites import as_csv, make_rows


def screened(rows, at_once, header="a,b,y", **source):
    """The complete rows, and the count of each kind of caveat. It restarts after each piece."""
    source = {"regressors": ["a", "b"], "y": "y"} | source
    lines = rows if isinstance(rows, list) else as_csv(rows, header="").splitlines()
    parser, saved, keys, kept, counts = FeedParser(Request.read(source)), b"", b"", [], Counter()
    parser.parse([header.encode()])
    for first in range(0, len(lines), at_once):
        screen = Screen(source.get("accept", ()), saved, keys)
        parser = FeedParser(Request.read(source), parser.saved(), screen)
        parsed = parser.parse([line.encode() for line in lines[first : first + at_once]])
        kept.append(parsed.rows[:, : len(source["regressors"]) + 1])
        saved, keys = screen.saved(), recent(keys + screen.repeats.take_keys())
        for kind, cases, _ in [*screen.found, *parser.take_caveats()]:
            counts[kind] += cases
    kept = np.vstack(kept)
    return kept[~np.isnan(kept).any(axis=1)], +counts


def labelled(labels, rows):
    return [f"{label},{a},{b},{y}" for label, (a, b, y) in zip(labels, rows.tolist(), strict=True)]


def hours(count):
    return np.datetime64("2024-03-01T00:00") + np.arange(count) * np.timedelta64(1, "h")


@pytest.mark.parametrize("at_once", [1, 7, 100])
@pytest.mark.parametrize(
    ("where", "column", "value"),
    [
        *[([0], 2, 1e30), ([3, 50], 0, -1e30), ([30, 31, 59], 2, 1e6), (range(20, 45), 1, 9.9e37)],
        *[([40], 2, -9999), ([0, 1, 5], 2, -9999), (range(15), 0, -200), ([4, 59], 1, 999.9)],
        ([45], 2, 731.4),
    ],
)
def test_absurd_readings_and_markers_are_set_aside_and_counted(where, column, value, at_once):
    rows = make_rows(60, 0)
    rows[where, column] = value
    kept, counts = screened(rows, at_once)
    assert_array_equal(kept, np.delete(rows, where, axis=0))
    assert counts == {"absurd": len(where)}


@pytest.mark.parametrize("at_once", [1, 100])
@pytest.mark.parametrize(("factor", "counts"), [(1e3, {}), (1e7, {"level": 1})])
def test_a_change_of_level_gets_in_with_all_its_rows(factor, counts, at_once):
    rows = make_rows(70, 0)
    rows[40:, 2] = factor * (5 + rows[40:, 0])
    kept, found = screened(rows, at_once)
    assert_array_equal(kept, rows)
    assert found == counts


def test_a_range_takes_the_place_of_the_rule():
    rows = make_rows(40, 0)
    rows[[20, 30], 2] = 1e8, 1e10
    kept, counts = screened(rows, 5, range=["y=-10:1e9"])
    assert_array_equal(kept, np.delete(rows, 30, axis=0))
    assert not counts


def test_no_lag_takes_an_absurd_reading():
    rows = make_rows(40, 0)
    rows[20, 2] = 1e30
    kept, _ = screened(rows, 1, regressors=["lag(y,1)"])
    assert_array_equal(kept, np.delete(np.column_stack([rows[:-1, 2], rows[1:, 2]]), [19, 20], 0))


def test_a_row_counts_once_only_if_its_time_and_its_values_repeat():
    rows = make_rows(RECENT_ROWS, 0)
    rows[:, 0] = np.arange(len(rows)) // 2
    rows[11, 1:] = rows[3, 1:]
    twice = np.vstack([rows, rows[:150], rows[-150:]])
    kept, counts = screened(twice, 3000, time="a")
    assert_array_equal(kept, rows)
    assert counts == {"repeat": 300}
    assert len(screened(twice[-300:].repeat(2, axis=0), 3000)[0]) == 600


@pytest.mark.parametrize(("value", "kinds"), [(-9999, ["marker"]), (731.4, ["outlier"])])
def test_a_suspect_value_that_is_accepted_gets_in(value, kinds):
    rows = make_rows(60, 0)
    rows[45, 2] = value
    kept, counts = screened(rows, 7, accept=kinds)
    assert_array_equal(kept, rows)
    assert not counts


def test_a_reading_that_only_looks_like_a_marker_gets_in_with_the_next():
    rows = make_rows(30, 0) + np.array([1000, 0, 0])
    rows[[0, 20], 0] = 999, 999.9
    kept, counts = screened(rows, 1)
    assert_array_equal(kept, rows)
    assert not counts


@pytest.mark.parametrize("at_once", [1, 100])
def test_minus_one_is_a_marker_only_far_below_the_readings(at_once):
    rows = make_rows(60, 0) + np.array([15, 0, 0])
    rows[:, 1] = np.repeat([1, 0, -1], 20)
    rows[[30, 31, 50], 0] = -1
    kept, counts = screened(rows, at_once)
    assert_array_equal(kept, np.delete(rows, [30, 31, 50], axis=0))
    assert counts == {"absurd": 3}
    assert_array_equal(screened(rows, at_once, accept=["marker"])[0], rows)


def test_a_leap_of_a_regressor_and_of_y_is_a_measurement():
    rows = make_rows(60, 0)
    rows[45] = 400, 0, 801
    assert_array_equal(screened(rows, 1)[0], rows)


def test_few_clean_feeds_lose_a_row_though_their_tails_are_heavy():
    random = np.random.default_rng(0)
    feeds = [random.lognormal(0, sigma, (150, 3)) for sigma in (0.3, 1, 2) for _ in range(40)]
    assert sum(len(screened(rows, 75)[0]) < 150 for rows in feeds) <= 1


@pytest.mark.parametrize("at_once", [1, 200])
def test_totals_are_set_aside_whether_of_a_table_or_of_all(at_once):
    days = [make_rows(30, seed) + np.array([5, 3, 0]) for seed in range(3)]
    first, second, third = (as_csv(rows, "").splitlines() for rows in days)

    def total(*tables):
        return ",".join(f"{value:.1f}" for value in np.vstack(tables).sum(axis=0))

    lines = [*first, "a,b,y", *second, total(days[1]), *third, total(days[2]), total(*days)]
    kept, counts = screened(lines, at_once)
    assert_array_equal(kept, np.vstack(days))
    assert counts == {"totals": 3}
    assert len(screened(lines, at_once, accept=["total", "outlier"])[0]) == 93


@pytest.mark.parametrize(("column", "at_once"), [("parameter", 1), ("unit", 80), ("what", 80)])
def test_only_the_first_quantity_of_a_long_table_is_taken(column, at_once):
    rows = make_rows(80, 0) + [[0, 0, 0], [0, 0, 20]] * 40
    labels = [f"{time},{name}" for time in hours(40) for name in ("o3", "no2")]
    lines, header = labelled(labels, rows), f"time,{column},a,b,y"
    kept, counts = screened(lines, at_once, header)
    assert_array_equal(kept, rows[::2])
    assert counts == {"quantity": 40}
    assert_array_equal(screened(lines, at_once, header, where=[f"{column}=no2"])[0], rows[1::2])
    assert_array_equal(screened(lines, at_once, header, accept=["mixed"])[0], rows)


@pytest.mark.parametrize("at_once", [1, 100])
def test_rows_in_another_unit_stay_out_until_the_first_header_is_back(at_once):
    rows, celsius = make_rows(40, 0), "a (C),b,y"
    lines = as_csv(rows, "").splitlines()
    lines = [
        *lines[:10],
        "a (F),b,y",
        *lines[10:20],
        "a (F),b,y",
        *lines[20:30],
        celsius,
        *lines[30:],
    ]
    kept, counts = screened(lines, at_once, celsius)
    assert_array_equal(kept, np.delete(rows, range(10, 30), axis=0))
    assert counts == {"renamed": 20}
    assert_array_equal(screened(lines, at_once, celsius, accept=["mixed"])[0], rows)


CLOCKS = {
    "stamp": hours(60),
    "date": hours(60).astype("M8[D]"),
    "time": 1_700_000_000 + np.arange(60),
    "t": np.arange(60),
}


@pytest.mark.parametrize("at_once", [1, 200])
@pytest.mark.parametrize("clock", CLOCKS)
def test_lines_that_are_sent_again_with_their_times_count_once(clock, at_once):
    lines = labelled(CLOCKS[clock], rows := make_rows(60, 0))
    again = [*lines[:55], *lines[10:55], *lines[55:]]
    kept, counts = screened(again, at_once, f"{clock},a,b,y")
    assert_array_equal(kept, rows)
    assert counts == {"repeat": 45}
    assert len(screened(again, at_once, f"{clock},a,b,y", accept=["repeat"])[0]) == 105


@pytest.mark.parametrize(
    "times", [CLOCKS["date"], [f"{hour % 24:02}:00" for hour in range(60)]], ids=["date", "hour"]
)
def test_equal_lines_are_new_measurements_under_a_clock_that_does_not_tell_them_apart(times):
    rows = np.column_stack([np.arange(60) % 2, np.arange(60) % 3, np.arange(60) % 4])
    assert_array_equal(screened(labelled(times, rows), 1, "time,a,b,y")[0], rows)


@pytest.mark.parametrize(("clock", "at_once"), [("stamp", 1), ("time", 1), ("stamp", 9), ("t", 9)])
def test_lags_follow_a_feeds_clock_with_no_flag(clock, at_once):
    rows, is_logged = make_rows(60, 0), np.arange(60) % 11 != 10
    lines = labelled(CLOCKS[clock][is_logged], rows[is_logged])
    lines.insert(28, header := f"{clock},a,b,y")
    pairs = np.column_stack([rows[:-1, 2], rows[1:, 2]])[is_logged[:-1] & is_logged[1:]]
    assert_array_equal(screened(lines, at_once, header, regressors=["lag(y,1)"])[0], pairs)


@pytest.mark.parametrize(
    ("top", "dates"), [([",-,-,-"], hours(30)), ([], 45_000 + np.arange(30) / 24)]
)
def test_repeats_are_known_below_a_line_of_units_and_by_a_spreadsheets_dates(top, dates):
    lines = labelled(dates, rows := make_rows(30, 0).round(1))
    assert_array_equal(screened([*top, *lines, *lines[5:]], 100, "date,a,b,y")[0], rows)
