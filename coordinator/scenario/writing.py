"""A scenario as TOML that a person can read."""

import re
from typing import Any
from urllib.parse import quote

import tomli_w

from dremnet.coordinator.scenario.model import Scenario
from dremnet.node.common.errors import InputError
from dremnet.node.protocol.settings import BYTES, PAIRS

_LINE_WIDTH = 100
_NOT_UTF8 = re.compile("[\udc80-\udcff]")  # how Python holds a file name's non-UTF-8 bytes


def scenario_toml(scenario: Scenario) -> str:
    """The scenario with every default filled in. Loading it gives the same run."""
    keys = dict(scenario.resolved)
    variants = keys.pop("variants", {})
    del keys["faults"]
    tables = {name: keys.pop(name) for name in list(keys) if isinstance(keys[name], dict)}
    sections = [_lines(keys)]
    sections += [f"[{name}]\n{_lines(table)}" for name, table in tables.items()]
    sections += filter(None, [faults_toml(scenario)])
    sections += [f"[variants.{_key(label)}]\n{_lines(each)}" for label, each in variants.items()]
    return "\n".join(sections)


def faults_toml(scenario: Scenario) -> str:
    """The [[faults]] tables. Empty options are kept, as they mark a fault as a plug-in's."""
    return "\n".join(
        f"[[faults]]\n{_lines(fault)}" + "options = {}\n" * (fault.get("options") == {})
        for fault in scenario.resolved["faults"]
    )


def settings_toml(scenario: Scenario, sensor: int) -> str:
    """What the coordinator sends to one sensor."""
    settings = scenario.settings_table(sensor)
    return _lines({key: value for key, value in settings.items() if value is not None})


def _lines(table: dict[str, Any]) -> str:
    return "".join(
        f"{_key(key)} = {_value(value)}\n" for key, value in table.items() if value != {}
    )


def _value(value: Any, *, inline: bool = False) -> str:
    if isinstance(value, str) and _NOT_UTF8.search(value):
        value = {BYTES: quote(value, errors="surrogateescape")}
    # tomli_w would give each number of a matrix a line of its own.
    if isinstance(value, dict):
        if not all(isinstance(key, str) for key in value):
            value = {PAIRS: [list(pair) for pair in value.items()]}
        pairs = [f"{_key(key)} = {_value(item, inline=True)}" for key, item in value.items()]
        return f"{{ {', '.join(pairs)} }}"
    if not isinstance(value, list):
        if type(value) in (int, float):
            return repr(value)
        try:
            return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
        except (TypeError, ValueError):
            raise InputError(
                f"options: {value!r:.60} cannot be stored or sent to a sensor. Use what TOML has: "
                "numbers, text, true and false, dates, lists and tables."
            ) from None
    items = [_value(item, inline=True) for item in value]
    if inline or sum(map(len, items)) + 2 * len(items) < _LINE_WIDTH or type(value[0]) is float:
        return f"[{', '.join(items)}]"
    return "[\n" + "".join(f"  {item},\n" for item in items) + "]"


def _key(key: str) -> str:
    if key.isascii() and key.isidentifier():
        return key
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")
