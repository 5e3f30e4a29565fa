"""The code blocks of the manual's pages."""

import re
import textwrap

import pytest

_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each as its language and its text."""
    text = page.read_text(encoding="utf-8")
    return [(language, textwrap.dedent(body)) for _, language, body in _FENCE.findall(text)]


def is_same_word(quoted, printed):
    """The last of a dozen digits may differ between processors."""
    try:
        return float(printed) == pytest.approx(float(quoted), rel=1e-9, abs=0)
    except ValueError:
        return quoted == printed


def is_same_line(quoted, printed):
    quoted, printed = quoted.split(), printed.split()
    if quoted[-1] == "...":
        quoted, printed = quoted[:-1], printed[: len(quoted) - 1]
    return len(quoted) == len(printed) and all(map(is_same_word, quoted, printed))
