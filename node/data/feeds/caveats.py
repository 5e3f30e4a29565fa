"""What a feed's sensor knows of rows that are lost or set aside. It lasts through restarts."""

import time
from collections import Counter
from collections.abc import Callable, Sequence

from dremnet.node.common.errors import Caveat
from dremnet.node.data.feeds.device import Say

_MOST_TOLD = 5  # This many texts of each kind are printed and kept.
_FEWEST_ROWS = 30  # Among fewer rows, any value may seem far from the others.
_LOOK_SECONDS = 1.0  # Looking for caveats costs more than a read, so it is done seldom.
_REMEDY = " Once the data is corrected, --start-over reads it again."


class FeedCaveats:
    """A feed's caveats: `events` as they happen, and `of_rows` from a look at all rows so far."""

    def __init__(self, events: Sequence[Caveat], of_rows: Sequence[Caveat], warn: Say) -> None:
        self.events, self.of_rows, self._warn = tuple(events), tuple(of_rows), warn
        self._before_restart, self._told = self.of_rows, Counter(d.kind for d in of_rows)
        self._said: dict[str, set[str]] = {}
        self._next_look, self._rows_seen = 0.0, 0

    def add(self, kind: str, cases: int, text: str) -> None:
        """Add `cases` to the count of this kind, and keep its first few texts."""
        said = self._said.setdefault(kind, set())
        if text and text not in said and len(said) < _MOST_TOLD:
            said.add(text)
            self._warn(text)
        own = [caveat for caveat in self.events if caveat.kind == kind]
        if text and len(own) < _MOST_TOLD and all(caveat.text != text for caveat in own):
            own.append(Caveat(kind, 0, text))
        if own:
            own[0] = own[0]._replace(cases=own[0].cases + cases)
        is_taken_back = cases < 0 and own and own[0].cases <= 0
        others = [caveat for caveat in self.events if caveat.kind != kind]
        self.events = tuple(others if is_taken_back else others + own)

    def forget(self, kind: str) -> None:
        self.events = tuple(caveat for caveat in self.events if caveat.kind != kind)

    def is_due(self, rows: int) -> bool:
        return rows > self._rows_seen and time.monotonic() >= self._next_look

    def look(self, rows: int, find: Callable[[], Sequence[Caveat]]) -> None:
        """Warn of each new caveat about the rows, but not again when only its count has grown."""
        if rows < _FEWEST_ROWS:
            return
        self._next_look, self._rows_seen = time.monotonic() + _LOOK_SECONDS, rows
        self.of_rows, seen = self._with_earlier(find()), Counter[str]()
        for kind, cases, text in self.of_rows:
            seen[kind] += 1
            if self._told[kind] < seen[kind] <= _MOST_TOLD:
                self._told[kind] += 1
                self._warn(text + _REMEDY * (cases > 0))

    def including(self, found: Sequence[Caveat]) -> list[Caveat]:
        return [*self.events, *self._with_earlier(found)]

    def _with_earlier(self, found: Sequence[Caveat]) -> tuple[Caveat, ...]:
        """Add to `found` the caveats from before a restart whose kind it does not have."""
        kinds = {caveat.kind for caveat in found}
        return (*(caveat for caveat in self._before_restart if caveat.kind not in kinds), *found)
