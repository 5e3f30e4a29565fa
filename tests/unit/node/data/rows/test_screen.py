"""Repeated rows and absurd readings stay out of a feed, and nothing else does."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dremnet.node.data.rows.feed import FeedParser
from dremnet.node.data.rows.screen import RECENT_ROWS, Screen, recent

from support.sites import as_csv, make_rows


def screened(rows, at_once, **source):
    """The complete rows, and the doubts' counts. It restarts after each piece."""
    source = {"regressors": ["a", "b"], "y": "y"} | source
    parser, saved, keys, kept, counts = FeedParser(source), b"", b"", [], Counter()
    parser.parse([b"a,b,y"])
    for first in range(0, len(rows), at_once):
        parser, screen = FeedParser(source, parser.saved()), Screen(saved, keys)
        lines = as_csv(rows[first : first + at_once], header="").encode().splitlines()
        kept.append(parser.parse(lines, screen).rows[:, : len(source["regressors"]) + 1])
        saved, keys = screen.saved(), recent(keys + screen.take_keys())
        for kind, cases, _ in screen.found:
            counts[kind] += cases
    kept = np.vstack(kept)
    return kept[~np.isnan(kept).any(axis=1)], +counts


@pytest.mark.parametrize("at_once", [1, 7, 100])
@pytest.mark.parametrize(
    ("where", "column", "value"),
    [([0], 2, 1e30), ([3, 50], 0, -1e30), ([30, 31, 59], 2, 1e6), (range(20, 45), 1, 9.9e37)],
    ids=["first", "regressor", "a million", "stuck"],
)
def test_absurd_readings_are_set_aside_and_counted(where, column, value, at_once):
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
