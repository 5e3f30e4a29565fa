"""Writes YAML in which a user's text stays text."""

import re
from typing import Any

import yaml

from dremnet.node.common.errors import InputError

Table = dict[str, Any]
_SHORT = 50  # A list of strings with fewer characters than this is written on one line.
# PyYAML would leave 1e3 and y unquoted, which Go's readers take for a number and a truth value.
_PLAIN = re.compile(r"(?![yYnN]\Z)[A-Za-z/][A-Za-z0-9_./-]*")


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        if re.search("[\ud800-\udfff]", text):
            raise InputError(f"The name {text!a} is not UTF-8, so YAML cannot hold it. Rename it.")
        style = None if _PLAIN.fullmatch(text) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def represent_items(self, items: list[Any]) -> yaml.SequenceNode:
        is_short = all(isinstance(item, str) for item in items) and len("".join(items)) < _SHORT
        return self.represent_sequence("tag:yaml.org,2002:seq", items, is_short)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(list, _Dumper.represent_items)


def to_yaml(*documents: Table) -> str:
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


def unexpanded(text: str) -> str:
    """Escape $ as $$, since Compose expands variables anywhere, and Kubernetes in arguments."""
    return text.replace("$", "$$")
