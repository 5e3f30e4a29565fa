"""Warns of a feed's rows that are lost or set aside, without flooding the sensor's output."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from dremnet.node.common.errors import Caveat
from dremnet.node.data.feeds.device import Say
from dremnet.node.data.rows.feed import Parsed

_MOST_TOLD = 5  # This many texts of each kind are printed and kept.
_FEWEST_ROWS = 30  # Among fewer rows, any value may seem far from the others.
_LOOK_SECONDS = 1.0  # Looking for caveats costs more than a read, so it is done seldom.
_REMEDY = " Once the data is corrected, --start-over reads it again."
_PAUSE_SECONDS = 60.0
_ALARM_LINES = 20
_RECENT_LINES, _MOST_RECENT_BAD = 100, 10


class FeedCaveats:
    """A feed's caveats: `events` as they happen, and `of_rows` from a look at all rows so far.

    Both are saved, so they last through restarts.
    """

    def __init__(self, events: Sequence[Caveat], of_rows: Sequence[Caveat], warn: Say) -> None:
        self.events, self.of_rows, self._warn = list(events), list(of_rows), warn
        self._before_restart, self._told = of_rows, Counter(each.kind for each in of_rows)
        self._said = defaultdict[str, set[str]](set)
        self._next_look, self._rows_seen = 0.0, 0

    def add(self, kind: str, cases: int, text: str) -> None:
        """Add `cases` to the count of this kind, and keep its first few texts."""
        said = self._said[kind]
        if text and text not in said and len(said) < _MOST_TOLD:
            said.add(text)
            self._warn(text)
        own = [caveat for caveat in self.events if caveat.kind == kind]
        if text and len(own) < _MOST_TOLD and all(caveat.text != text for caveat in own):
            own.append(Caveat(kind, 0, text))
        if own:
            own[0] = own[0]._replace(cases=own[0].cases + cases)
        is_taken_back = cases < 0 and own and own[0].cases <= 0
        self.replace(kind, [] if is_taken_back else own)

    def replace(self, kind: str, events: list[Caveat]) -> None:
        self.events = [caveat for caveat in self.events if caveat.kind != kind] + events

    def look(self, rows: int, find: Callable[[], Sequence[Caveat]], is_last: bool) -> None:
        """Warn of each new caveat about the rows, but not again when only its count has grown."""
        is_due = is_last or (rows > self._rows_seen and time.monotonic() >= self._next_look)
        if rows < _FEWEST_ROWS or not is_due:
            return
        self._next_look, self._rows_seen = time.monotonic() + _LOOK_SECONDS, rows
        self.of_rows, seen = self.with_earlier(find()), Counter[str]()
        for kind, cases, text in self.of_rows:
            seen[kind] += 1
            if self._told[kind] < seen[kind] <= _MOST_TOLD:
                self._told[kind] += 1
                self._warn(text + _REMEDY * (cases > 0))

    def with_earlier(self, found: Sequence[Caveat]) -> list[Caveat]:
        """Add to `found` the caveats from before a restart whose kind it does not have."""
        kinds = {caveat.kind for caveat in found}
        return [*(caveat for caveat in self._before_restart if caveat.kind not in kinds), *found]


class BadLineSpells:
    """Distinguishes a spell of bad lines, as after a change of format, from a stray bad line."""

    def __init__(self) -> None:
        self._recent = 0.0  # a moving count of the bad ones among the recent lines
        self._uncounted = 0.0  # the same, for bad lines that no spell has counted

    def count(self, bad: int, good: int) -> int:
        """Return how many bad lines this read adds to a spell, assuming they are evenly spread."""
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
            if self._count <= _MOST_TOLD:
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
