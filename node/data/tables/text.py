"""From bytes to text and lines, whatever the encoding and the line ends."""

import codecs
import re
from collections.abc import Iterator
from io import IncrementalNewlineDecoder
from itertools import chain
from pathlib import Path

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.options import option
from dremnet.node.data.tables.stream import read_bytes

MAX_LINE_CHARS = 1 << 20

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a workbook (xlsx, ods)",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (xls)",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database",
    **{b"BZh%d1AY" % level: "a bzip2 archive" for level in range(1, 10)},
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"MATLAB 5.0 MAT": "a MATLAB file",
    b"MATLAB 7.3 MAT": "a MATLAB file",
    b"TDSm": "a LabVIEW TDMS file",
    b"ARROW1": "an Arrow (Feather) file",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
    b"X\n\0\0\0": "an R data file",
    b"RDX3\n": "an R data file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!\x1a": "a rar archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
}
# Loggers leave NUL, Ctrl-Z and colour codes in their text, so those prove nothing.
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")
_WINDOWS_FALLBACK = "dremnet-cp1252"
_STRAY = "[\udc80-\udcff]"  # a byte that is not UTF-8
# Such a byte beside two non-ASCII characters, or a pair that is a whole word
_FOREIGN_WORD = re.compile(
    rf"{_STRAY}\w?[^\0-\x7f]{{2}}|[^\0-\x7f]{{2}}\w?{_STRAY}|(?<!\w){_STRAY}{{2}}(?!\w)"
)
_TRAILING_COMMENT = re.compile(r"""\A((?:[^"'#]|"(?:[^"\\]|\\.)*+"|'[^']*')*+)#.*""")


def read_text(path: str | Path, max_bytes: int) -> str:
    """The whole of a small text file, with line feeds for line ends."""
    content = read_bytes(path, max_bytes)
    text = "".join(decode(iter([content]), str(path), None))
    if "\0" in text:
        raise not_text(str(path), "binary data")
    if choose_codec(content[:4096], None)[0] == "utf-8":
        _refuse_unknown_code_page(content.decode("utf-8", "surrogateescape"), str(path))
    return text


def _refuse_unknown_code_page(text: str, name: str) -> None:
    """Windows-1252 is a fair guess for an accent within a word, and harmless in a comment."""
    for number, line in enumerate(re.split("\r\n?|\n", text), 1):
        if not line.isascii() and _FOREIGN_WORD.search(_TRAILING_COMMENT.sub(r"\1", line)):
            raise InputError(
                f"{name}, line {number}: the text is not UTF-8, and its code page cannot be told. "
                "Save the file as UTF-8."
            )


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


def decode(chunks: Iterator[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """The text in pieces, with line feeds for line ends."""
    first = next(chunks, b"")
    for signature, kind in _BINARY_SIGNATURES.items():
        if first.startswith(signature):
            raise not_text(name, kind)
    if first[257:262] == b"ustar":
        raise not_text(name, "a tar archive")
    codec, errors = choose_codec(first, encoding)
    sample = first[:4096].decode(codec, "replace")
    if len(_CONTROL_CHARACTER.findall(sample)) > len(sample) / 50 or set(sample) == {"\0"}:
        raise not_text(name, "binary data")

    decoder = codecs.getincrementaldecoder(codec)(errors)
    line_ends = IncrementalNewlineDecoder(None, translate=True)
    line, after_return = 1, False
    for chunk in chain([first] if first else [], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].decode(codec, "replace").count("\n")
            raise InputError(
                f"{name}, line {line}: the text is not valid {codec}. If the file is whole, "
                f"name its encoding with {option('encoding')}."
            ) from None
        if not text:
            continue
        # A carriage return ends its line at once: a live pipe may never send a line feed.
        text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
        # Concatenated files have byte-order marks in the middle too.
        text = line_ends.decode(text, final=True).replace("\ufeff", "")
        line += text.count("\n")
        yield text


def choose_codec(start: bytes, encoding: str | None) -> tuple[str, str]:
    """The codec and its error handler. A byte-order mark outranks the option."""
    if encoding is not None:
        try:
            b"1".decode(encoding, "replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{option('encoding')}: unknown encoding {encoding!r}. "
                "Examples: utf-8, utf-16, cp1252, cp1251, gbk."
            ) from None
    marked = next((c for mark, c in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None)
    if not marked and encoding and codecs.lookup(encoding).name not in ("utf-16", "utf-32"):
        return encoding, "strict"
    codec = marked or _unmarked_wide_codec(start[:4096]) or encoding or "utf-8"
    return codec, _WINDOWS_FALLBACK if codec == "utf-8" else "strict"


def _unmarked_wide_codec(sample: bytes) -> str | None:
    """UTF-16 and UTF-32 show by where the zero bytes of digits and separators fall."""

    def zeros(offset: int, step: int) -> float:
        part = sample[offset::step]
        return part.count(0) / max(len(part), 1)

    if zeros(2, 4) > 0.9 and zeros(3, 4) == 1 and zeros(0, 4) < 0.1:
        return "utf-32-le"
    if zeros(1, 4) > 0.9 and zeros(0, 4) == 1 and zeros(3, 4) < 0.1:
        return "utf-32-be"
    if zeros(1, 2) > 0.3 and zeros(0, 2) < 0.05:
        return "utf-16-le"
    if zeros(0, 2) > 0.3 and zeros(1, 2) < 0.05:
        return "utf-16-be"
    return None


def not_text(name: str, kind: str, instead_of: str = "text") -> InputError:
    return InputError(
        f"{name}: this is {kind}, not {instead_of}. Unpack it or save it as text (CSV)."
    )


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Code pages agree on digits and separators, so a wrong guess can only garble words."""
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    # Five bytes mean nothing in that code page. They stay distinct, so that names do.
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in stray), error.end


codecs.register_error(_WINDOWS_FALLBACK, _as_windows_1252)
