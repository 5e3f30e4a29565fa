"""Live pipes, and whole text files."""

import os
import subprocess
import sys

import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.tables import read_rows, read_text

# A reader that waits for a line that never comes fails by this limit.
pytestmark = pytest.mark.timeout(20)


@pytest.fixture
def pipe(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    descriptor = os.open(path, os.O_RDWR)
    yield str(path), lambda text: os.write(descriptor, text.encode())
    os.close(descriptor)


@pytest.mark.parametrize(
    ("start", "columns", "first", "line"),
    [
        ("y,x\n1,2\n", ["y", "x"], [1, 2], "3,4\n"),
        ("Log\ny;x\nm;s\n1,5;2\r", ["y", "x"], [1.5, 2], "\n3;4\r"),
        ("y,x\nNA,NA\n", ["y", "x"], None, "3,4\n"),
        ("1.234\t2\n", [1, 2], [1.234, 2], "3\t4\n"),
        ("a 1 2\n", [2, 3], [1, 2], "b 3 4\n"),
        ("1,2\n", ["1", "2"], [1, 2], "3,4\n"),
        ("1\n", [1, 1], [1, 1], None),
    ],
)
def test_a_live_row_needs_no_later_line(pipe, start, columns, first, line):
    path, send = pipe
    rows = read_rows(path, columns)
    send(start)
    assert next(rows) == first
    if line:
        send(line)
        assert next(rows) == [3, 4]
    rows.close()


def test_an_unknown_column_is_reported_at_the_first_live_row(pipe):
    path, send = pipe
    send("y,x\n1,2\n")
    with pytest.raises(InputError, match="The columns are 'y', 'x'"):
        next(read_rows(path, ["y", "z"]))


def test_closing_the_rows_closes_the_file(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    keeper = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    with path.open("wb", buffering=0) as writer:
        writer.write(b"1,2\n")
        rows = read_rows(str(path), [1])
        assert next(rows) == [1]
        os.close(keeper)
        rows.close()
        with pytest.raises(BrokenPipeError):
            writer.write(b"3,4\n")


def test_python_exits_while_a_thread_waits_on_standard_input():
    script = (
        "import queue, threading; from node.tables import read_rows\n"
        "rows = queue.Queue()\n"
        "pump = lambda: [rows.put(row) for row in read_rows('-', ['x'])]\n"
        "threading.Thread(target=pump, daemon=True).start()\n"
        "print(rows.get())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as process:
        process.stdin.write(b"y,x\n1,2\n")
        assert process.stdout.read() == b"[2.0]\n"
        assert process.wait() == 0


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_decoded_and_its_line_ends_normalised(tmp_path, encoding):
    path = tmp_path / "scenario.toml"
    path.write_bytes('name = "Köln"\r\na = 1\rb = 2\n'.encode(encoding))
    assert read_text(path, 1000) == 'name = "Köln"\na = 1\nb = 2\n'


def test_an_empty_text_is_text(tmp_path):
    (tmp_path / "empty").touch()
    assert read_text(tmp_path / "empty", 10) == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"a" * 301, "too large"), (bytes(range(256)), "binary"), (b"a = 1\n\0\0b = 2", "binary")],
)
def test_text_refusals(tmp_path, content, cause):
    path = tmp_path / "scenario.toml"
    path.write_bytes(content)
    with pytest.raises(InputError, match=rf"scenario\.toml: .*{cause}"):
        read_text(path, 300)


@pytest.mark.parametrize(
    ("word", "encoding"), [("Омск", "cp1251"), ("温", "gbk"), ("気温", "cp932")]
)
def test_a_code_page_that_cannot_be_told_is_refused_except_in_comments(tmp_path, word, encoding):
    path = tmp_path / "scenario.toml"
    path.write_bytes(f'# {word}\nname = "a" # {word}\n'.encode(encoding))
    assert 'name = "a"' in read_text(path, 1000)
    path.write_bytes(f'a = 1\nname = "#{word}"\n'.encode(encoding))
    with pytest.raises(InputError, match=r"line 2: .* Save the file as UTF-8"):
        read_text(path, 1000)
