"""Files and feeds share one stage, so the same rows give the same numbers and the same caveats."""

import itertools
from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.feed import FeedParser
from dremnet.node.protocol.data_settings import Request

from support.places import STORED
from support.tables import SAMPLES, read_rows, reader_of

LAGS = ["lag(y,1)", "lag(u,2)"]


def product_with_a_marker():
    a, b = np.random.default_rng(0).uniform(1, 9, (2, 90)).round(2)
    frame = pd.DataFrame({"a": a, "b": b, "y": (2 * a * b + np.sin(b)).round(2)})
    frame.loc[[40, 50, 60], "a"] = -9999
    return frame.to_csv(index=False)


@pytest.mark.parametrize("at_once", [1, 1000])
@pytest.mark.parametrize(
    ("name", "y", "x", "options", "kinds"),
    [
        (None, "y", ["a*b"], {}, ["marker"]),
        (None, "y", ["a*b"], {"range": ["a=0:"]}, []),
        (None, "y", ["log(a)"], {"missing": ["c=1"]}, ["marker", "option", "undefined"]),
        ("marker-masked.csv", "pm25", ["temperature"], {}, ["marker"]),
        ("footer.csv", "ozone", ["temperature"], {}, []),
        ("long.csv", "value", ["time"], {}, ["mixed"]),
        ("long.csv", "value", ["time"], {"where": ["parameter=o3"]}, []),
        ("newest-first.csv", "y", LAGS, {"time": "row"}, []),
        ("gaps.csv", "y", LAGS, {}, []),
        ("gaps.csv", "y", LAGS, {"time": "time"}, []),
        ("offsets.csv", "reference", ["raw"], {"by": "station", "group": "s2"}, []),
        ("zone-names.csv", "level", ["time"], {}, []),
    ],
)
def test_a_file_and_a_feed_agree(tmp_path, name, y, x, options, kinds, at_once):
    text = (STORED / "cases" / name).read_text() if name else product_with_a_marker()
    (path := tmp_path / "rows.csv").write_text(text)
    source, lines = {"y": y, "regressors": x, **options}, text.encode().splitlines()
    file, feed = reader_of(path, [*x, y], **options).thing, FeedParser(Request.read(source))
    parsed = [feed.parse(lines[i : i + at_once]) for i in range(0, len(lines), at_once)]
    assert not any(each.bad for each in parsed)
    np.testing.assert_array_equal(file.take(10**6), np.vstack([each.rows for each in parsed]))
    assert file.description() == feed.stage.description()
    assert [caveat.kind for caveat in file.description().caveats] == kinds


@pytest.mark.parametrize(
    "text",
    [
        *((SAMPLES / name).read_text() for name in ("row-names.csv", "two-header-rows.csv")),
        (SAMPLES / "row-names.csv").read_text().replace("\n", ",\n"),
        "load strain\n1 5 6\n2 7 8\n3 1 1\n",
        "load,strain,\n1,5,6.5\n2,7,8\n",
        "t,load,strain\nGain,2,2\n0,1,2\n1,3,4\n",
        "Rig log\n# Source: yard\nsite name  load  strain\nKöln  1.5  -2\nBern  0.25  1200\n",
        "site,\tload,\tstrain\nKöln,\t1.5,\t-2\nBern,\t0.25,\t1200\n",
        "load,strain,note,more\n1,2\n3,4\n",
        "site,load,strain,z\nb,4,5,6\na,1,2\nb,4,5,6\n",
    ],
    ids=itertools.count(),
)
def test_a_file_and_a_feed_find_the_same_header_with_the_same_doubts(tmp_path, text):
    (path := tmp_path / "rows.csv").write_text(text)
    source = {"y": "strain", "regressors": ["load"]}
    file, feed = reader_of(path, ["load", "strain"]).thing, FeedParser(Request.read(source))
    rows = file.take(100)
    rows = rows[~np.isnan(rows[:, 0])].tolist()
    assert len(rows) > 1 and feed.parse(text.encode().splitlines()).rows.tolist() == rows
    assert feed.take_caveats() == file.description().caveats


def test_where_does_not_pass_over_a_second_header_of_a_file(tmp_path):
    (path := tmp_path / "a.csv").write_text("k,x,y\na,1,2\na,1,2\nk,y,x\na,4,3\n")
    with pytest.raises(InputError, match=r"line 4.*another header"):
        list(read_rows(path, ["x", "y"], where=["k=a"]))


@pytest.mark.parametrize("columns", [["a", "y"], [1, 3]])
@pytest.mark.parametrize("later", ["# y,a,b", "# y,a,c", "# ozone,heat,wind"])
def test_a_second_header_in_a_comment_is_refused(tmp_path, later, columns):
    (path := tmp_path / "a.csv").write_text(
        f"# a,b,y\n1,2,3\n# A,B,Y\n# a note\n1,2,3\n{later}\n3,1,2\n"
    )
    with pytest.raises(InputError, match="line 6: this comment looks like another header"):
        list(read_rows(path, columns))


def timed_lines(minutes):
    return [b"t,b,y", *(b"%d,%d,%d" % (60 * k, k, -k) for k in minutes)]


TIMED = {"y": "y", "regressors": ["lag(b,1)"], "time": "t"}


@pytest.mark.parametrize(
    ("absent", "kinds"),
    [([1], []), ([5], []), ([2], []), ([1, 3], []), ([2, 4], []), ([1, 3, 5], ["step"])],
)
def test_a_feed_says_if_its_first_intervals_misled_its_lags(absent, kinds):
    parser, wrong = FeedParser(Request.read(TIMED)), 0
    for line in timed_lines(k for k in range(12) if k not in absent):
        wrong += sum(lag + y != -1 for lag, y, _ in parser.parse([line]).rows if not np.isnan(y))
        parser = FeedParser(Request.read(TIMED), parser.saved())
    parser.parse([b"720,12,-12"])
    assert [caveat.kind for caveat in parser.stage.description().caveats] == kinds
    assert bool(wrong) == bool(kinds)


@pytest.mark.parametrize("second", [[], [b"60,ERR,-1"]])
def test_a_gap_after_a_feeds_first_row_gives_the_lags_of_a_file(second):
    parser, lines = FeedParser(Request.read(TIMED)), timed_lines([0, 2, 3])
    rows = [parser.parse([line]).rows for line in [*lines[:2], *second, *lines[2:]]]
    rows.append(parser.parse([], is_last=True).rows)
    np.testing.assert_array_equal(np.vstack(rows)[:, 0], [np.nan, np.nan, 2])


def test_lags_by_the_clock_reach_across_a_repeated_header():
    parser, lags = FeedParser(Request.read(TIMED)), []
    for line in timed_lines(range(4)) + timed_lines(range(4, 8)):
        lags += parser.parse([line]).rows[:, 0].tolist()
        parser = FeedParser(Request.read(TIMED), parser.saved())
    assert lags[1:] == list(range(7))


def test_a_value_out_of_range_is_just_as_a_missing_one(tmp_path):
    (path := tmp_path / "a.csv").write_text("b,y,qc\n1,1,0\n99,2,0\n3,3,0\n4,4,1\n5,5,\n6,6,0\n")
    columns, by_marker = ["lag(b,1)", "y"], [None, [1, 2], None, [3, 4], [4, 5], [5, 6]]
    assert list(read_rows(path, columns, missing=["b=99"])) == by_marker
    assert list(read_rows(path, columns, range=["b=0:9"])) == by_marker
    assert [row[0] for row in read_rows(path, ["y"], range=["qc=0:0"]) if row] == [1, 2, 3, 6]


def test_the_search_for_the_first_row_ends_at_a_data_frames_header(tmp_path):
    (path := tmp_path / "a.csv").write_text("7,7,7\n" * 4 + "a,b,c\n,0,1\n" + "0,1,2\n" * 9)
    assert list(read_rows(path, [2, 3])) == [[1, 2]] * 9


def test_a_data_frame_without_rows_has_none(tmp_path):
    (path := tmp_path / "a.csv").write_text(",0,1\n")
    assert list(read_rows(path, [2, 3])) == []


@pytest.mark.parametrize("order", ["oldest first", "newest first", "shuffled"])
def test_lags_follow_the_clock_as_in_pandas(tmp_path, order):
    rng, times = np.random.default_rng(1), pd.date_range("2031-01-01", periods=12_000, freq="10min")
    whole = pd.DataFrame({"y": rng.integers(0, 999, len(times))}, times.rename("t"))
    kept = whole[rng.random(len(times)) < 0.8]
    saved = {"oldest first": kept, "newest first": kept[::-1]}.get(
        order, kept.sample(frac=1, random_state=1)
    )
    saved.to_csv(tmp_path / "a.csv")
    expected = pd.concat([kept.shift(3, "10min"), kept], axis=1, join="inner").to_numpy()
    rows = filter(None, read_rows(tmp_path / "a.csv", ["lag(y,3)", "y"], time="t"))
    assert [row[:2] for row in rows] == expected.tolist()


def caveats(path, columns, **options):
    with reader_of(path, columns, **options) as reader:
        reader.take(10**6)
        return " ".join(caveat.text for caveat in reader.description().caveats)


@pytest.mark.parametrize(
    ("column", "apart", "is_named"), [("_field", 0, True), ("what", 50, True), ("town", 0, False)]
)
def test_a_long_table_is_found_when_its_quantities_come_one_after_the_other(
    tmp_path, column, apart, is_named
):
    times, rng = pd.date_range("2031-01-01", periods=6000, freq="h"), np.random.default_rng(2)
    parts = [
        pd.DataFrame({"t": times, column: c, "v": apart * i + rng.random(6000)})
        for i, c in enumerate("ab")
    ]
    pd.concat(parts).to_csv(tmp_path / "a.csv", index=False)
    assert (f"--where {column}=a" in caveats(tmp_path / "a.csv", ["v"])) == is_named


def test_where_passes_over_cells_that_are_no_numbers_and_says_what_there_is(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "k,year,v\nwind,2030,calm\no3,2030.0,1\no3,2031,2\nno2,2030,3\n"
    )
    assert list(read_rows(path, ["v"], where=["k=o3", "k=no2", "year=2030"])) == [[3]]
    spelt = {"where": ["k=o3", "year=2030"], "accept": ["spelling"]}
    assert list(read_rows(path, ["v"], **spelt)) == [[1]]
    assert "No row has k=O3. There are 'wind', 'o3', 'no2'." in caveats(path, ["v"], where=["k=O3"])


def test_a_label_above_further_rows_is_no_footer(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,v\n1,1\n2,2\nQC,3\n4,4\n95th percentile,9\nMax,9\n")
    assert list(read_rows(path, ["v"])) == [[1], [2], [3], [4], None, None]
    path.write_text("site,id,v\na,1,1\na,2,2\n,Max,9\n")
    assert list(read_rows(path, ["v"])) == [[1], [2], None]
    path.write_text("id,v\n1,1\n2,2\nOFF,3\nOFF,4\nOFF,5\n")
    assert list(read_rows(path, ["v"])) == [[1], [2], [3], [4], [5]]


@pytest.mark.parametrize(
    ("cell", "hours", "options"),
    [
        ("1970-01-01 24:00", 24, {}),
        ("1970-01-01T24:00:00+01:00", 23, {}),
        ("1970-01-01 12:00 EDT", 16, {}),
        ("1 Jan 1970 24:00 CET", 23, {}),
        ("01.01.1970 24:00", 24, {"date_format": "%d.%m.%Y %H:%M"}),
        ("01.01.1970 03:00 CEST", 1, {"date_format": "%d.%m.%Y %H:%M %Z"}),
        ("1970-01-01 03:00 CST", 3, {"date_format": "%Y-%m-%d %H:%M CST"}),
        ("-1:30", -1.5, {}),
    ],
)
def test_times(tmp_path, cell, hours, options):
    (path := tmp_path / "a.csv").write_text(f"t,v\n{cell},1\n{cell},2\n")
    assert next(read_rows(path, ["t", "v"], time_unit="hour", **options)) == [hours, 1]


@pytest.mark.parametrize(
    ("cell", "cause"), [("12:00 IST", "zone IST is ambiguous"), ("24:30", "holds")]
)
def test_doubtful_times_are_refused(tmp_path, cell, cause):
    (path := tmp_path / "a.csv").write_text(f"t,v\n2031-05-01 {cell},1\n")
    with pytest.raises(InputError, match=cause):
        next(read_rows(path, ["t", "v"]))


def test_a_quoted_cell_may_be_as_long_as_a_line(tmp_path):
    (path := tmp_path / "a.csv").write_text(f'note,v\n"{"a, b " * 100_000}",1\nc,2\n')
    assert list(read_rows(path, ["v"])) == [[1], [2]]


def test_parquet_cells_keep_their_types(tmp_path):
    frame = pd.DataFrame(
        {
            "when": pd.to_datetime(["1970-01-02 02:00+02:00", None]),
            "span": pd.to_timedelta(["-36h", "6h"]),
            "count": pd.array([1234, None], "Int64"),
            "on": [True, False],
            "text": pd.Categorical(["1.234", "bad"]),
            "list": [[1], [2]],
        }
    )
    frame.to_parquet(path := tmp_path / "a.parquet")
    assert list(read_rows(path, ["when", "span", "count", "on"])) == [[1, -1.5, 1234, 1], None]
    assert list(read_rows(path, ["text"], where=["on=True"])) == [[1.234]]
    with pytest.raises(InputError, match="row 2: column 'text' holds 'bad'"):
        list(read_rows(path, ["text"]))


@pytest.mark.parametrize("stray", ["Z1048576", "XFD1048576"])
def test_a_workbook_has_typed_cells_and_a_far_one_is_left_out(tmp_path, stray):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for row in [["t", "v"], [timedelta(hours=-6), 1.234], [timedelta(hours=36), "2,5"]]:
        book.active.append(row)
    book.active[stray] = 7
    book.save(path)
    assert list(read_rows(path, ["t", "v"], decimal=",")) == [[-0.25, 1.234], [1.5, 2.5]]
    assert caveats(path, ["t", "v"]) == f"Cells far from the table are not read: {stray}."


def test_a_feed_cannot_wait_to_see_whether_a_label_is_a_footer_and_says_so():
    rows, bad, _ = FeedParser(Request.read({"regressors": [], "y": "v"})).parse(
        b"id,v 1,1 QC,2 3,3".split()
    )
    assert np.isnan(rows[:, 0]).tolist() == [False, True, False]
    assert ["label 'QC'" in reason for reason in bad] == [True]


@pytest.mark.parametrize(
    ("name", "columns"), [("preamble-by-number.lvm", [2, 3]), ("wide-preamble.epw", [5, 6])]
)
def test_a_log_has_its_preamble_found_as_a_file_does(name, columns):
    feed = FeedParser(Request.read({"regressors": columns[:1], "y": columns[1]}))
    rows, bad, _ = feed.parse((SAMPLES / name).read_bytes().splitlines())
    assert (rows.tolist(), bad) == (list(read_rows(SAMPLES / name, columns)), [])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("when", "%Y-%m-%d %H:%M"),
        ("day,at", "%Y-%m-%d,%H:%M:%S"),
        ("at", "%H:%M"),
        ("Time (s)", "%s"),
        ("t", "%s"),
    ],
)
@pytest.mark.parametrize("rows", [np.s_[:], np.s_[::-1], np.r_[:50, 60:6000]])
def test_lags_follow_a_clock_that_nobody_named(tmp_path, header, form, rows):
    times = pd.date_range("2031-05-01", periods=6000, freq="min")[rows].strftime(form)
    minutes = np.arange(6000)[rows]
    (tmp_path / "a.csv").write_text(
        "\n".join([f"{header},y", *map("{},{}".format, times, minutes)])
    )
    found = list(filter(None, read_rows(tmp_path / "a.csv", ["lag(y,1)", "y"])))
    assert found == [[k - 1, k] for k in sorted({*minutes} & {*minutes + 1})]
    assert not caveats(tmp_path / "a.csv", ["lag(y,1)", "y"])


@pytest.mark.parametrize("name", ["T", "t", "hour"])
def test_a_column_that_does_not_run_like_a_clock_is_none(tmp_path, name):
    other = np.arange(48)[::-1] if name == "T" else np.arange(48) % 24
    pd.DataFrame({name: other, "y": range(48)}).to_csv(tmp_path / "a.csv", index=False)
    found = list(read_rows(tmp_path / "a.csv", ["lag(y,1)", "y"]))
    assert found[1:] == [[k - 1, k] for k in range(1, 48)]


def test_a_clock_whose_day_and_month_are_in_doubt_is_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text("day,y\n01.05.2031,1\n02.05.2031,2\n03.05.2031,3\n")
    with pytest.raises(InputError, match=r"--date-format.*--time row"):
        list(read_rows(path, ["lag(y,1)", "y"]))
    for remedy in ({"time": "row"}, {"date_format": "%d.%m.%Y"}):
        assert list(read_rows(path, ["lag(y,1)", "y"], **remedy)) == [None, [1, 2], [2, 3]]
