"""Waits that say what they are for, and that end unless their limit is infinite."""

import math
from collections.abc import Callable

from dremnet.node.common.output import reminder_pause

_FIRST_NOTICE = 1.0


class Waiting:
    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._purpose = self._said = ""
        self._began = self._said_at = 0.0

    def has_expired(self, purpose: str, limit: float, now: float, text: Callable[[], str]) -> bool:
        """Go on waiting for `purpose`, or start to. `text` says what is missing, if it is known."""
        if purpose != self._purpose:
            self._purpose, self._said = purpose, ""
            self._began = self._said_at = now
        left = self._began + limit - now
        if left > 0 and now >= self._said_at + _FIRST_NOTICE:
            missing = text()
            pause = reminder_pause(self._said_at - self._began, limit)
            if missing and (missing != self._said or now >= self._said_at + pause):
                self._said, self._said_at = missing, now
                until = f"{math.ceil(left)} s left" if left < math.inf else "no limit"
                self._say(f"Waiting for {missing} ({until}).")
        return left <= 0

    def end(self) -> None:
        self._purpose = ""
