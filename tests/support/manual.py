"""The code blocks of the manual's pages."""

import re
import textwrap

_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each as its language and its text."""
    text = page.read_text(encoding="utf-8")
    return [(language, textwrap.dedent(body)) for _, language, body in _FENCE.findall(text)]
