"""Writes YAML in which a user's text stays text."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from dremnet.node.common.errors import InputError

_WIDTH = 100
_PLAIN = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)\Z)[A-Za-z/][A-Za-z0-9_./-]*")


def unexpanded(text: str) -> str:
    """Compose expands variables anywhere, and Kubernetes in arguments. Both read $$ as $."""
    return text.replace("$", "$$")


def quote(text: str) -> str:
    """A string for a Compose file: no markup, and no variable."""
    return _string(unexpanded(text))


def words(items: Iterable[str]) -> str:
    return f"[{', '.join(map(quote, items))}]"


def document(table: dict[str, Any]) -> str:
    """Tables, lists, text, whole numbers and truth values. What fits on a line gets just one."""
    return "---\n" + "".join(f"{line}\n" for line in _block(table, _WIDTH))


def _block(value: dict[str, Any] | list[Any], width: int) -> Iterator[str]:
    is_table = isinstance(value, dict)
    items = value.items() if isinstance(value, dict) else [("", item) for item in value]
    for key, item in items:
        head = f"{_flow(key)}:" if is_table else "-"
        line = f"{head} {_flow(item)}"
        if len(line) <= width or not isinstance(item, dict | list):
            yield line
        else:
            inner = _block(item, width - 2)
            yield head if is_table else f"- {next(inner)}"
            yield from (f"  {each}" for each in inner)


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_flow(k)}: {_flow(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    if isinstance(value, str):
        return value if _PLAIN.fullmatch(value) else _string(value)
    return json.dumps(value)


def _string(text: str) -> str:
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"The name {text!a} is not UTF-8, so YAML cannot hold it. Rename it.")
    escaped = json.dumps(text, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped)
