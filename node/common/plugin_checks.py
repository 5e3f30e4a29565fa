"""The rules for every plug-in that runs in a round, and the errors that report a broken one.

A plug-in keeps no state on `self`, draws only seeded numbers, and does not mix the sensors or
trials of a batch. Otherwise the simulator and real processes would give different results.
"""

from collections import deque
from functools import partial
from typing import Any

import numpy as np

from dremnet.node.common.errors import InputError

BATCH_RULE = (
    "The simulator adds leading axes for sensors and trials, so work along the last axis, "
    "as in np.sum(x, axis=-1, keepdims=True)."
)
_FIRST_TURNS = 32
_SPACING = 64


def is_checked_closely(turn: int) -> bool:
    """Whether to repeat this round or call as a check, as is done at first and then seldom."""
    return turn <= _FIRST_TURNS or not turn % _SPACING


class Watch:
    """Watches one plug-in. Its errors name the plug-in's method that has broken a rule."""

    def __init__(self, plugin: object, state_remedy: str = "", draws: str = "step") -> None:
        """`state_remedy` completes the error about state; `draws` names the seeded generator."""
        self.name, self._plugin = type(plugin).__name__, plugin
        self._state_remedy, self._draws = state_remedy, draws
        self._attributes = dict(vars(plugin))
        self._contents = {name: _content_of(value) for name, value in vars(plugin).items()}

    def error(self, text: str) -> InputError:
        return InputError(f"{self.name}.{text}")

    def changed_attribute(self, by_content: bool = True) -> str | None:
        """Name an attribute whose content has changed, or without `by_content`, its identity."""
        for name, value in vars(self._plugin).items():
            if name not in self._attributes:
                # A cached property is filled in when it is first used, and that is no state.
                is_changed = not hasattr(getattr(type(self._plugin), name, None), "func")
            elif by_content:
                is_changed = _content_of(value) != self._contents[name]
            else:
                is_changed = value is not self._attributes[name]
            if is_changed:
                return name
        return None

    def require_no_state(self, method: str, by_content: bool = True) -> None:
        if name := self.changed_attribute(by_content):
            raise self.error(
                f"{method} keeps state in self.{name}. A round may be done again after a fault, "
                f"and one object serves many {self._state_remedy}."
            )

    def require_repeatable(self, method: str, first: list[Any], again: list[Any]) -> None:
        if not all(map(partial(np.array_equal, equal_nan=True), first, again)):
            raise self.error(
                f"{method} draws unseeded random numbers, as the same round came out in two ways. "
                f"Draw them with {self._draws}.uniform or {self._draws}.normal."
            )

    def mixing_error(self, method: str, whom: str, remedy: str = BATCH_RULE) -> InputError:
        text = f"{method} gives {whom} one result alone, and another among others. {remedy}"
        return self.error(text)


def _content_of(value: Any, depth: int = 4) -> Any:
    """Something to compare, which changes if the value is changed in place."""
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if depth and isinstance(value, dict):
        return [(key, _content_of(item, depth - 1)) for key, item in value.items()]
    if depth and isinstance(value, list | tuple | set | deque):
        return [_content_of(item, depth - 1) for item in value]
    return repr(value) if isinstance(value, int | float | str) else id(value)
