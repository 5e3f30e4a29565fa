"""Tells a sensor's operator of bad lines without flooding the output, and finds spells of them."""

import time
from collections.abc import Callable

from dremnet.node.data.feeds.device import Say
from dremnet.node.data.rows.feed import Parsed

_NAMED_LINES = 5
_PAUSE_SECONDS = 60.0
_ALARM_LINES = 20
_RECENT_LINES, _MOST_RECENT_BAD = 100, 10


class BadLineSpells:
    """Tells a spell of bad lines, as after a change of format, from a harmless stray one."""

    def __init__(self) -> None:
        self._recent = 0.0  # a moving count of the bad ones among the recent lines
        self._uncounted = 0.0  # the same, for bad lines that no spell has counted

    def count(self, bad: int, good: int) -> int:
        """Return how many bad lines this read adds to a spell, as if they were evenly spread."""
        if not (lines := bad + good):
            return 0
        kept = (1 - 1 / _RECENT_LINES) ** lines
        added = _RECENT_LINES * (1 - kept) * bad / lines
        self._recent, before = kept * self._recent + added, kept * self._uncounted
        is_spell = bad and self._recent > _MOST_RECENT_BAD
        self._uncounted = 0.0 if is_spell else before + added
        return bad + round(before) if is_spell else 0


class BadLineWarnings:
    """The first few bad lines are each named. Then there is a count, at most once a minute."""

    def __init__(self, warn: Say, clock: Callable[[], float] = time.monotonic) -> None:
        self._warn, self._clock = warn, clock
        self._count = self._reported = self._since_row = 0
        self._reason = ""
        self._has_rows = False
        self._quiet_until = self._alarm_at = 0.0

    def note(self, parsed: Parsed) -> None:
        now = self._clock()
        for reason in parsed.bad:
            self._count, self._reason = self._count + 1, reason
            if self._count <= _NAMED_LINES:
                self._warn(f"Skipped a bad line: {self._reason}")
                self._reported, self._quiet_until = self._count, now + _PAUSE_SECONDS
        self._has_rows |= len(parsed.rows) > 0
        self._since_row = 0 if len(parsed.rows) else self._since_row + len(parsed.bad)
        if self._since_row >= _ALARM_LINES and now >= self._alarm_at:
            self._alarm_at = now + _PAUSE_SECONDS
            self._raise_alarm()
        elif now >= self._quiet_until:
            self._report_count()

    def finish(self) -> None:
        if self._count and not self._has_rows:
            self._raise_alarm()
        else:
            self._report_count()

    def _report_count(self) -> None:
        if self._count > self._reported:
            self._say(f"Skipped {self._count:,} bad lines so far. The last: {self._reason}")

    def _raise_alarm(self) -> None:
        self._say(
            f"NO ROWS: the feed gives nothing but bad lines, {self._since_row:,} in a row. Check "
            "its format, the scenario's columns and a serial port's --baud. "
            f"The last: {self._reason}"
        )

    def _say(self, text: str) -> None:
        self._warn(text)
        self._reported, self._quiet_until = self._count, self._clock() + _PAUSE_SECONDS
