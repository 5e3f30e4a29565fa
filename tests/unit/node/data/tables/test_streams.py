"""Open files, and whole text files."""

import psutil
import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables import read_text

from support.tables import read_rows


def test_closing_the_reader_closes_the_file(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("1,2\n" * 100_000)
    rows = read_rows(path, [1])
    assert next(rows) == [1]
    assert str(path) in [file.path for file in psutil.Process().open_files()]
    rows.close()
    assert str(path) not in [file.path for file in psutil.Process().open_files()]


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
