"""From a file's bytes to its text, whatever the compression, the encoding and the line ends."""

import codecs
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from gzip import BadGzipFile, GzipFile
from io import BufferedIOBase, BufferedReader, BytesIO, TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import Any

from dremnet.node.common.errors import InputError
from dremnet.node.protocol.data_settings import option

CHUNK_BYTES = 1 << 16
MAX_LINE_CHARS = 1 << 20
_MOST_SEARCHED = 1000  # chunks searched for one that is not ASCII, and so shows the encoding
_WIDE = [f"utf_{bits}{order}" for bits in (16, 32) for order in ("", "_le", "_be")]
# With more candidate code pages, a header's few letters are often misread: °C becomes Chinese.
_WESTERN = ["cp1252", "latin_1"]
# Loggers leave NUL, Ctrl-Z and colour codes in their text, so those are no sign of binary data.
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")


def unpacked(file: "BufferedReader[Any]") -> BufferedIOBase:
    return GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file


@contextmanager
def reading(name: str | Path) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into a message that names it."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{name}: no such file.") from None
    except IsADirectoryError:
        raise InputError(f"{name}: this is a directory, not a file.") from None
    except EOFError:
        raise InputError(f"{name}: the gzip data is truncated. Copy the file again.") from None
    except (BadGzipFile, zlib.error) as error:
        raise InputError(f"{name}: the gzip data is damaged ({error}).") from None
    except OSError as error:
        name = error.filename or name  # A log has several files.
        raise InputError(f"{name}: cannot be read: {error.strerror or error}.") from None


def encoding_of(sample: bytes, code_page: str | None) -> str:
    """Detect a form of Unicode, or else fall back on `code_page` or on Western Windows."""
    try:
        b"1".decode("ascii" if code_page is None else code_page, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"{option('encoding')}: unknown encoding {code_page!r}. Examples: cp1251, gbk."
        ) from None
    with suppress(UnicodeError):  # Plain UTF-8, as most files are, need not load the library.
        if "\0" not in sample.decode():
            return code_page if code_page and sample.isascii() else "utf_8"
    from charset_normalizer import from_bytes

    pages = [codecs.lookup(code_page).name] if code_page else _WESTERN
    candidates = ["utf_8", *_WIDE * (b"\0" in sample), *pages]
    best = from_bytes(sample, cp_isolation=candidates, threshold=99, preemptive_behaviour=False)
    return best[0].encoding if best else pages[0]


def decode(content: Any, name: str, code_page: str | None) -> Iterator[str]:
    """The text of a binary file in pieces, with line feeds for line ends."""
    chunks = islice(iter(lambda: content.read(CHUNK_BYTES), b""), _MOST_SEARCHED)
    sample = next((chunk for chunk in chunks if not chunk.isascii() or b"\0" in chunk), b"")
    while not sample[-1:].isascii() and (more := content.read(4)):
        sample += more  # The sample must not end within a character.
    content.seek(0)
    with TextIOWrapper(content, encoding_of(sample, code_page), "backslashreplace") as text:
        piece = text.read(CHUNK_BYTES)
        if len(_CONTROL_CHARACTER.findall(piece)) > len(piece) / 50 or set(piece) == {"\0"}:
            raise not_text(name, "binary data")
        while piece:
            yield piece.replace("\ufeff", "")  # Joined files have byte-order marks midway too.
            piece = text.read(CHUNK_BYTES)


def read_text(path: str | Path, max_bytes: int) -> str:
    """The whole of a small text file, with line feeds for line ends."""
    with reading(path), Path(path).open("rb") as file:
        content = unpacked(file).read(max_bytes + 1)
    if len(content) > max_bytes:
        raise InputError(f"{path}: the file is too large (over {max_bytes:,} bytes).")
    text = "".join(decode(BytesIO(content), str(path), None))
    if "\0" in text:
        raise not_text(str(path), "binary data")
    return text


def split_lines(texts: Iterator[str], name: str) -> Iterator[list[str]]:
    """The lines without their ends, a block at a time."""
    unfinished, count = "", 0
    for text in texts:
        lines = (unfinished + text).split("\n")
        if len(lines[0]) > MAX_LINE_CHARS:
            raise InputError(
                f"{name}, line {count + 1}: the line is too long for a row of a table "
                f"(over {MAX_LINE_CHARS:,} characters)."
            )
        unfinished = lines.pop()
        count += len(lines)
        yield lines
    if unfinished:
        yield [unfinished]


def not_text(name: str, kind: str, instead_of: str = "text") -> InputError:
    return InputError(
        f"{name}: this is {kind}, not {instead_of}. Unpack it or save it as text (CSV)."
    )
