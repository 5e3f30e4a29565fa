"""A live feed gives each row as its line comes, and loses one line to each bad one."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.feed import FeedParser
from dremnet.node.protocol.data_settings import Request

NAMED = {"regressors": ["x"], "y": "y"}
NUMBERED = {"regressors": [1], "y": 2}


def feed(content, source=NAMED, restarts=False):
    """Line by line, as rows (None if incomplete) and reasons."""
    parser, rows, bad = FeedParser(Request.read(source)), [], []
    for line in (content.encode() if isinstance(content, str) else content).split(b"\n"):
        parsed = parser.parse([line])
        rows += [None if np.isnan(row).any() else row.tolist() for row in parsed.rows]
        bad += parsed.bad
        if restarts:
            parser = FeedParser(Request.read(source), parser.saved())
    return rows, bad


FORMS = {
    "named": (NAMED, b"x,y\n", b"%d,%d.5"),
    "numbered": (NUMBERED, b"", b"%d,%d.5"),
    "numbered under a header": (NUMBERED, b"x,y\n", b"%d,%d.5"),
    "spaces": (NUMBERED, b"", b"%d %d.5"),
    "decimal commas": (NAMED, b"x;y\r\n", b"%d;%d,5\r"),
    "json": (NAMED, b"", b'{"x": %d, "y": %d.5}'),
    "labelled": (NAMED, b"", b"X: %d%%  Y: %d.5 mm"),
}
DAMAGE = {
    "ERR": lambda line: line.replace(b"7", b"ERR"),
    "noise": lambda line: b"\xff\xfe\x03\x00\x81~\x04",
    "merged": lambda line: line.strip() + line,
    "stray quote": lambda line: b'"' + line,
    "joined midway": lambda line: line[line.index(b"8") :],
    "a megabyte": lambda line: line.strip() * 200_000,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("form", FORMS)
def test_a_bad_line_costs_only_itself(form, damage):
    source, header, pattern = FORMS[form]
    for position in range(4):
        if (position, damage) == (0, "merged") and not header and source is NUMBERED:
            continue  # It takes the next lines to know: see the test below.
        lines = [pattern % (i, i) for i in range(3)]
        lines.insert(position, DAMAGE[damage](pattern % (7, 8)))
        for restarts in (False, True):
            rows, bad = feed(header + b"\n".join(lines), source, restarts)
            assert (rows, len(bad)) == ([[i, i + 0.5] for i in range(3)], 1), (position, bad)
            assert bad[0].isprintable() and len(bad[0]) <= 300


@pytest.mark.parametrize("first", [b"5,6", b"1,2,34,5,6"])
def test_lines_that_are_in_already_show_a_first_line_to_be_bad(first):
    rows, bad, _ = FeedParser(Request.read(NUMBERED)).parse([first, b"1,2,3", b"4,5,6"])
    assert (rows.tolist(), len(bad)) == ([[1, 2], [4, 5]], 1)


@pytest.mark.parametrize(
    ("content", "source"),
    [
        ("y,x\n2,1\ny,x\n4,3", NAMED),
        ("y,x\n2,1\nx,y\n3,4", NAMED),
        ("x,y\n1,2\nt;Y;X\n0;4;3", NAMED),
        ("x,y\nm,s\n1,2\n\n# note\n,\nx,y\nm,s\n3,4", NAMED),
        ("# x y\n1 2\n3 4", NAMED),
        ("x y\n1\t2\n3\t4", NAMED),
        ("sep=:\nx:y\n1:2\n3:4", NAMED),
        ("x,y\r1,2\r3,4\r", NAMED),
        ("x,y,note\n1,2,new\n3,4", NAMED),
        ("x=1 y=2\ny=4 x=3", NAMED),
        ("12:00:01.5 -> x:1,y:2\n12:00:02.5 -> x:3,y:4", NAMED),
        ('{"a": {"x": 1}, "y": "2"}\n{"y": 4, "a": {"x": 3}}', {"regressors": ["a.x"], "y": "y"}),
        ("a,b\n1,2\nA,B\n3,4", NUMBERED),
        ("400,410\n1,2\n3,4", {"regressors": ["400"], "y": "410"}),
        ("t,1,2\n0,1,2\n0,3,4", {"regressors": ["1"], "y": "2"}),
        ("7,7\n1,2\n3,4", NUMBERED | {"skip": 1}),
        ("s,x,y\na,1,2\nb,0,0\na,3,4", NAMED | {"by": "s", "group": "a"}),
        *(
            ("x,y\r\n1,2\r\n3,4\r\n".encode(encoding), NAMED)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
    ],
)
def test_forms_without_a_bad_line(content, source):
    assert feed(content, source) == ([[1, 2], [3, 4]], [])


@pytest.mark.parametrize(
    ("start", "columns", "first"),
    [
        ("Log\ny;x\nm;s\n1,5;2\r", ["y", "x"], [1.5, 2]),
        ("y,x\nNA,NA", ["y", "x"], None),
        ("1.234\t2", [1, 2], [1.234, 2]),
        ("a 1 2", [2, 3], [1, 2]),
        ("1,2", ["1", "2"], [1, 2]),
        ("1", [1, 1], [1, 1]),
    ],
)
def test_a_row_needs_no_later_line(start, columns, first):
    assert feed(start, {"regressors": columns[:1], "y": columns[1]})[0] == [first]


def test_missing_values_make_incomplete_rows_and_not_bad_lines():
    assert feed("x,y\nNA,1\n99,1\n1,99", NAMED | {"missing": ["x=99"]}) == (
        [None, None, [1, 99]],
        [],
    )
    assert feed('{"x":1,"y":null}\n{"x":1}') == ([None, None], [])


def test_a_header_without_the_columns_stops_the_rows_and_says_why():
    rows, bad = feed("x,y\n1,2\nx,z\n3,4\nx,y\n5,6")
    assert rows == [[1, 2], [5, 6]]
    assert len(bad) == 2 and "no column 'y'. The columns are 'x', 'z'" in bad[1]


@pytest.mark.parametrize("cut", ["0,1t,x,y", "0t,x,y", "x,y"])
def test_a_damaged_header_does_not_replace_the_whole_one(cut):
    rows, bad = feed(f"t,x,y\n0,1,2\n{cut}\n0,3,4")
    assert (rows, len(bad)) == ([[1, 2], [3, 4]], 1)


def test_a_unit_that_changes_is_a_bad_line():
    rows, bad = feed("x: 1 V y: 2\nx: 1 V y: 2\nx: 900 mV y: 2")
    assert (len(rows), len(bad)) == (2, 1)


@pytest.mark.parametrize("restarts", [False, True])
def test_a_lag_outlives_a_restart_but_not_a_bad_line_or_a_new_header(restarts):
    source = {"regressors": ["lag(y,1)"], "y": "y"}
    rows, _ = feed("t,y\n0,1\n0,2\n0,ERR\n0,4\n0,5\nt,y\n0,6\n0,7", source, restarts)
    assert rows == [None, [1, 2], None, [4, 5], None, [6, 7]]


def test_what_was_saved_for_other_columns_or_is_damaged_is_not_used():
    parser = FeedParser(Request.read(NAMED))
    parser.parse([b"x,y"])
    for source, saved in ((NAMED | {"y": "z"}, parser.saved()), (NAMED, parser.saved()[:-3])):
        assert len(FeedParser(Request.read(source), saved).parse([b"1,2"]).bad) == 1


def test_a_wrong_option_is_refused_at_once():
    with pytest.raises(InputError, match="--delimiter"):
        FeedParser(Request.read(NAMED | {"delimiter": "nonsense"}))


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    lines=st.lists(st.binary(max_size=9) | st.text('xy12.,; \t"#:{}', max_size=9).map(str.encode)),
    source=st.sampled_from([NAMED, NUMBERED, {"regressors": ["1"], "y": "2"}]),
)
def test_no_content_raises(lines, source):
    parser = FeedParser(Request.read(source))
    assert parser.parse(lines).rows.shape[1] == 2
    assert FeedParser(Request.read(source), parser.saved()).saved() == parser.saved()


@pytest.mark.parametrize("source", [NAMED, NUMBERED, {"regressors": ["1"], "y": "2"}])
def test_no_order_of_the_usual_lines_raises_or_hangs(source):
    usual = 'x,y y,x #x,y 1,2 3,4,5 1;2,5 m,s t,1,2 ,0,1 "a b",1 {"x":1,"y":2} NA,NA ERR 5 2.y,x'
    draw = random.Random(0)
    for _ in range(300):
        lines, parser = draw.choices(usual.encode().split(), k=12), FeedParser(Request.read(source))
        for part in (lines[:6], *([line] for line in lines[6:])):
            assert parser.parse(part).rows.shape[1] == 2
            parser = FeedParser(Request.read(source), parser.saved())
            assert parser.is_restored


def test_a_header_of_other_names_stops_the_rows_but_a_message_does_not():
    assert feed("x,y\n1,2\np,q\n4,3\nx,y\n5,6", restarts=True)[0] == [[1, 2], [5, 6]]
    for message in ("ERR,ERR", "sensor fault, restarting", "warming up", "a,b,c"):
        assert feed(f"x,y\n1,2\n{message}\n3,4")[0] == [[1, 2], [3, 4]]


@pytest.mark.parametrize("mark", [b"", b"# "])
def test_numbered_columns_that_change_their_names_stay_out(mark):
    parser = FeedParser(Request.read(NUMBERED))
    assert not parser.parse([mark + b"x,y", b"1,2", mark + b"x,y", b"3,4"]).bad
    assert not parser.take_caveats()
    assert np.isnan(parser.parse([mark + b"y,x", b"6,5"]).rows).all()
    assert [caveat.kind for caveat in parser.take_caveats()] == ["renamed"]


@pytest.mark.parametrize(
    ("later", "kinds"), [("x_raw,y", ["renamed"]), ("Y,X", []), ("x (SN 12345),y", [])]
)
@pytest.mark.parametrize("between", [[], [b"p,q"]])
def test_a_name_that_comes_to_select_another_column_stays_out(later, kinds, between):
    parser = FeedParser(Request.read(NAMED))
    for line in [b"x,y", b"1,2", b"1,2", *between, later.encode(), b"3,4"]:
        parser = FeedParser(Request.read(NAMED), parser.saved())
        rows = parser.parse([line]).rows
    assert [caveat.kind for caveat in parser.take_caveats()] == kinds
    assert np.isnan(rows).all(axis=1).tolist() == [bool(kinds)]


def test_where_does_not_pass_over_a_new_header():
    content = "k,x,y\na,1,2\na,1,2\nk,y,x\na,4,3\nk,p,q\na,9,9"
    assert feed(content, NAMED | {"where": ["k=a"]})[0] == [[1, 2], [1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "source"),
    [("t,x,y\nGain,2,2\n0,1,2", NAMED), ("time,1,2\n0.5,7,8", {"regressors": [2], "y": 3})],
)
def test_a_first_row_that_the_second_shows_to_be_none_is_doubted(content, source):
    parser = FeedParser(Request.read(source))
    for line in content.encode().splitlines():
        parser.parse([line])
    assert [caveat.kind for caveat in parser.take_caveats()] == ["layout"]


@pytest.mark.parametrize("form", ['{"t":1,"x":%s,"y":2}', "x: %s mm  y: 2"])
def test_a_broken_first_record_is_not_taken_for_a_header(form):
    assert feed("\n".join([form % "ERR", "warming up", form % 1, form % 3]))[0] == [[1, 2], [3, 2]]


def test_a_header_that_is_written_again_and_again_brings_no_doubt():
    parser = FeedParser(Request.read(NAMED))
    rows, bad, _ = parser.parse([*[b"x,y"] * 9, b"1,2"])
    assert (rows.tolist(), bad, parser.take_caveats()) == ([[1, 2]], [], [])


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("top", "between", "last"),
    [
        ("# x,y", "# y,x", [4, 3]),
        ("x,y", "# y,x", [4, 3]),
        ("# x y", "# t y x", None),  # a header, whose rows have three cells
        ("# x,y", "# y,z", None),
        ("# x,y", "# ozone,wind", None),
        ("x,y", "# y x", [3, 4]),
        ("x y", "# y = x + 1", [3, 4]),
        ("# x y", "# y = x + offset", [3, 4]),
        ("# x y", "# pump restarted", [3, 4]),
        ("x,y\nm,s", "m,s", [3, 4]),
        ("x,y", "20.y,x", [4, 3]),
        ("x,y", "7,2.y,x", [4, 3]),
        ("x,y", "\0\ufffdy,x", [4, 3]),
    ],
)
def test_a_line_among_the_rows_is_a_header_only_if_it_looks_like_the_last(
    top, between, last, restarts
):
    gap = "," if "," in top else " "
    content = "\n".join([top, *[f"1{gap}2"] * 3, between, f"3{gap}4"])
    assert feed(content, restarts=restarts)[0] == [[1, 2]] * 3 + [last] * bool(last)


@pytest.mark.parametrize("line", ['{"x":1,"y":2}', "x: 1 V, y: 2"])
def test_equal_records_all_count(line):
    assert feed("\n".join([line] * 5)) == ([[1, 2]] * 5, [])
