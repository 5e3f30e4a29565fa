"""Open files, and whole text files."""

import psutil
import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.text import read_text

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


@pytest.mark.parametrize("rows", [2, 30_000])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(tmp_path, rows, encoding):
    text = "site,y\n" + "Bern,1\n" * rows + "Köln °C,2\n"
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert list(read_rows(path, ["y"], where=["site=Köln °C"])) == [[2]]


@pytest.mark.parametrize(
    ("word", "encoding"), [("Омск", "cp1251"), ("温度", "gbk"), ("気温", "cp932")]
)
def test_another_code_page_gives_its_numbers_and_with_the_option_its_names(
    tmp_path, word, encoding
):
    (path := tmp_path / "a.csv").write_bytes(f"{word},y\n1,2\n3,4\n".encode(encoding))
    assert list(read_rows(path, [1, "y"])) == [[1, 2], [3, 4]]
    assert list(read_rows(path, [word], encoding=encoding)) == [[1], [3]]
