"""Only whole lines become rows."""

import gzip
import os

import pytest

from dremnet.node.data.feeds.device import Break
from dremnet.node.data.feeds.lines import LineReader, Unparsed
from dremnet.node.data.rows.feed import FeedParser
from dremnet.node.protocol.data_settings import Request

from support.feeds import Reader, lines
from support.processes import wait_until

SOURCE = {"regressors": ["a"], "y": "y"}


def read(reader, *chunks):
    rows, bad = [], []
    for chunk in chunks:
        reader.add(chunk)
        parsed = reader.take()
        rows, bad = rows + parsed.rows.tolist(), bad + parsed.bad
    return rows, len(bad)


def warmed_up():
    reader = LineReader(FeedParser(Request.read(SOURCE)), Unparsed())
    read(reader, lines([1, 2]))
    return reader


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_rows_do_not_depend_on_where_reads_are_cut(end):
    content = end.join(["junk", "junk", "a,y", "1.5,2", "3,4.25", "5,6"]).encode()
    for cut in range(len(content)):
        reader = LineReader(FeedParser(Request.read(SOURCE | {"skip": 2})), Unparsed())
        assert read(reader, content[:cut], content[cut:]) == ([[1.5, 2], [3, 4.25]], 0)
        assert len(reader.interrupt(Break()).bad) == 1


def test_an_endless_line_takes_bounded_memory():
    reader = warmed_up()
    read(reader, *[b"1" * 50_000] * 20)
    assert len(reader.unparsed.text) < 70_000
    assert read(reader, b",2\n3,4\n") == ([[3, 4]], 1)


@pytest.mark.parametrize(
    ("half", "after_restart", "rows", "bad"),
    [
        (b"1.5,2", b"5\n", [[1.5, 25]], 0),  # the same writer goes on
        (b"1.5,2", b"\n", [[1.5, 2]], 0),
        (b"1.5,2", b"3,4\n", [[3, 4]], 1),  # a new writer
        (b"1.5,2", b"y,a\n4,3\n", [[3, 4]], 1),
        (b"1", b"3,4\n5,6\n", [[5, 6]], 1),  # 13 or 3: nobody can tell
    ],
)
def test_half_a_line_from_before_a_restart(half, after_restart, rows, bad):
    reader = LineReader(
        FeedParser(Request.read(SOURCE), warmed_up().parser.saved()), Unparsed(half)
    )
    reader.note_restart()
    assert read(reader, after_restart) == (rows, bad)


def test_a_line_that_may_lack_its_start_is_no_row_but_may_be_a_header():
    reader = warmed_up()
    reader.interrupt(Break(lacks_start=True))
    assert read(reader, b"5,", b"2\n3,4\n") == ([[3, 4]], 1)
    reader.interrupt(Break(lacks_start=True))
    assert read(reader, b"y,a\n4,3\n") == ([[3, 4]], 0)


@pytest.mark.parametrize(
    "encode", [gzip.compress, lambda text: text.decode().replace("\n", "\r\n").encode("utf-16")]
)
def test_a_pipe_may_be_packed_or_wide(tmp_path, encode):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = Reader(pipe)
    reader.start()
    pipe.write_bytes(encode(lines(range(500))))
    wait_until(lambda: reader.queue.closed, "the end")
    reader.expect(range(500))
    assert reader.queue.bad_lines == 0


def test_a_number_that_would_overflow_the_fit_is_a_bad_line():
    assert read(warmed_up(), b"1.7e308,2\n3,-1e200\n1e100,4\n") == ([[1e100, 4]], 2)


def test_a_writer_may_change_between_csv_and_json():
    reader = LineReader(FeedParser(Request.read(SOURCE)), Unparsed())
    rows = [[k, k + 0.5] for k in range(40)]
    read(reader, b"a,y\n" + "".join(f"{a},{y}\n" for a, y in rows).encode())
    mixed = b'{"y": 2, "a": 1}\n{"status": "ok"}\n3,4\n'
    assert read(reader, mixed) == ([[1, 2], [3, 4]], 1)
