"""Sets a feed's suspect rows aside, where a file would be refused, and counts them.

A feed cannot stop, and a row that it has taken stays in the answer. So each row is judged as it
comes, by the rows before it. One that is set aside goes on as an incomplete row.
"""

import math
import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple, dataclass, field
from functools import partial
from itertools import groupby

import msgpack
import numpy as np

from dremnet.node.common.errors import Caveat
from dremnet.node.data.rows.inspection import is_usual_marker
from dremnet.node.data.rows.repeats import Repeats
from dremnet.node.data.rows.selection import Block, Row, Selection

ABSURD = 1e4  # times the largest size that a column has had
_ABSURD_AT_FIRST = 1e12  # while it has had few values, which may all be small by chance
_ENOUGH = 10  # values other than 0
_FAR = 10.0  # times the largest distance from the centre, if the column's tails are light
_TAIL = 12  # the largest distances, which show how heavy the tails are
_TAIL_POWER = 12.0
_ROUND_NEGATIVE = re.compile(r"-(?:[2-9]00|[1-9]0{3,}|([1-9])\1{2,})")  # such as -200 or -888
LEVEL_ROWS = 10  # This many far rows in succession are a change of level.
_PREVIEW_ROWS = 200
_FEWEST_SUMMED = 3
_TOTAL_TOLERANCE = 2e-3  # A spreadsheet rounds its sums, and the rows above them too.
_NOTHING_SAVED = msgpack.packb(([], [], [], {}, ()))
_WHY = {
    "marker": (
        "looks like a marker of a missing value. If it is one, give --missing {:.15g}. If it is a "
        "reading, give --accept marker"
    ),
    "absurd": "is absurd beside the rows so far. If it is a reading, give the column a --range",
    "far": "is far beyond the rows so far. If it is a reading, give --accept outlier",
}


@dataclass
class Readings:
    """What one column's accepted readings have shown. It is part of the sensor's saved state."""

    low: float = math.inf
    high: float = -math.inf
    count: int = 0  # of those other than 0
    first: list[float] = field(default_factory=list)  # ascending; their median is the centre
    distances: list[float] = field(default_factory=list)  # the largest from the centre, ascending

    def learn(self, values: Sequence[float]) -> None:
        self.low, self.high = min([self.low, *values]), max([self.high, *values])
        self.count += len(values) - values.count(0)
        if lacking := _ENOUGH - len(self.first):
            self.first = sorted([*self.first, *values[:lacking]])
            values = [*self.first, *values[lacking:]]
        if len(self.first) == _ENOUGH:
            centre = self.first[_ENOUGH // 2]
            distances = {abs(value - centre) for value in values}.union(self.distances) - {0}
            self.distances = sorted(distances)[-_TAIL:]

    def preview(self, values: Sequence[float], accepted: Collection[str]) -> None:
        """Learn from the values of a feed's first read, so that even its first row is judged.

        They are taken from the median outwards, so a suspect one is judged by all the sound ones.
        """
        plain = sorted(value for value in values if not _looks_like_marker(value))
        if len(plain) > 2:
            middle = plain[len(plain) // 2]
            for place, value in enumerate(sorted(plain, key=lambda each: abs(each - middle))):
                if 2 * place > len(plain) and self.suspicion(value, accepted):
                    return
                self.learn([value])
                self.count = max(self.count, _ENOUGH * (middle != 0))

    def suspicion(self, value: float, accepted: Collection[str]) -> str:
        """Return "marker", "absurd" or "far" for a suspect value, or else an empty string."""
        if self.low <= value <= self.high or math.isnan(value):
            return ""
        nearest = self.high if value > 0 else -self.low
        # A column may well drift to -1, but it does not leap there by more than its whole range.
        is_leap = len(self.distances) == _TAIL and self.low - value > self.high - self.low
        is_marker = _looks_like_marker(value) or (value == -1 and is_leap)
        if is_marker and "marker" not in accepted and nearest < abs(value) / 2:
            return "marker"
        size = max(self.high, -self.low, 0)
        limit = ABSURD * size if self.count >= _ENOUGH else _ABSURD_AT_FIRST * max(size, 1)
        if abs(value) > limit:
            return "absurd"
        is_accepted = "outlier" in accepted or ("marker" in accepted and is_marker)
        return "far" if not is_accepted and self._is_far(value) else ""

    def is_beyond_all(self, value: float) -> bool:
        return abs(value) > 2 * max(self.high, -self.low)

    def _is_far(self, value: float) -> bool:
        """Whether `value` is too far out. The heavier the tails so far, the more is allowed."""
        if len(self.distances) < _TAIL:
            return False
        least, *others = map(math.log, self.distances)
        heaviness = sum(others) / len(others) - least  # Hill's estimate of 1/α
        leap = abs(value - self.first[_ENOUGH // 2]) / self.distances[-1]
        return leap > _FAR and math.log(leap) > _TAIL_POWER * heaviness


def _looks_like_marker(value: float) -> bool:
    if 0 < value < 9.95:  # Many instruments read in tenths, so 9.9 is a common reading.
        return False
    return is_usual_marker(value) or bool(_ROUND_NEGATIVE.fullmatch(f"{value:.10g}"))


class Screen:
    def __init__(
        self, accepted: Collection[str] = (), saved: bytes = b"", keys: bytes = b""
    ) -> None:
        """`saved` and `keys` are what `saved()` and `repeats.take_keys()` gave before."""
        columns, held, sums, labels, clock = msgpack.unpackb(saved or _NOTHING_SAVED)
        self._sums: list[list[float]] = sums
        # By a column's title: its first label, and whether its labels name quantities
        self._labels: dict[str, tuple[str, bool]] = labels
        self._accepted, self._columns = accepted, [Readings(*each) for each in columns]
        self._held = [Row(*each) for each in held]  # suspect rows, which a later row may clear
        self.repeats = Repeats(keys, *clock)
        self.found: list[Caveat] = []  # Each adds its `cases`, which may be negative, to its kind.

    def saved(self) -> bytes:
        columns = list(map(astuple, self._columns))
        return msgpack.packb((columns, self._held, self._sums, self._labels, self.repeats.saved()))

    def begin_table(self) -> None:
        """Reset the sums since the last header or total, as the next total may start from here."""
        self._sums[1:] = [[0.0] * len(sums) for sums in self._sums[1:]]

    def apply(self, block: Block, selection: Selection, mixed: int | None = None) -> Block:
        """Return the rows decided so far. A suspect one waits, as the next may clear it.

        `mixed` is the index of a column whose labels have been found to name quantities.
        """
        if "repeat" not in self._accepted:
            block, before = block.only(self.repeats.are_new(block, selection)), len(block.values)
            if copies := before - len(block.values):
                text = "A row repeats a recent one in its time and values. Such rows count once."
                self.found.append(Caveat("repeat", copies, text))
        if not len(block.values):
            return block
        if "mixed" not in self._accepted:
            self._keep_one_quantity(block, selection, mixed)
        width = block.values.shape[1]
        if len(self._columns) != width:
            self._columns, self._held, self._sums = [Readings() for _ in range(width)], [], []
        # Dates have no size, and a range says better what is plausible.
        ranged = {place for place, low, high in selection.ranges if math.isfinite(high - low)}
        kinds = enumerate(selection.kinds[: selection.asked])
        judged = [place for place, kind in kinds if kind == "number" and place not in ranged]
        for place in judged:
            if not (column := self._columns[place]).count:
                first = block.values[:_PREVIEW_ROWS, place]
                column.preview(first[~np.isnan(first)].tolist(), self._accepted)
        decided: list[Row] = []
        rows = map(Row, block.lines.tolist(), block.values.tolist())
        for are_usual, run in groupby(rows, partial(self._is_usual, judged)):
            if are_usual:
                decided += self._learn(list(run), judged)
            else:
                decided += (each for row in run for each in self._judge(row, judged, selection))
        values = np.array([row.values for row in decided]).reshape(-1, width)
        return Block(values, np.array([row.line for row in decided], int), {})

    def _keep_one_quantity(self, block: Block, selection: Selection, mixed: int | None) -> None:
        """Where a column says what each row measures, only the first quantity is taken."""
        for index, is_named in selection.separators.items():
            title, cells = selection.title(index), block.labels[index]
            labels = [(cell or "").strip() for cell in cells]
            if index in selection.where or not any(labels):
                continue
            first, is_mixed = self._labels.get(title) or (next(filter(None, labels)), is_named)
            self._labels[title] = first, (is_mixed := is_mixed or index == mixed)
            if is_mixed and any(is_other := [label not in ("", first) for label in labels]):
                block.values[is_other] = np.nan
                text = (
                    f"Column {title!r} seems to say which quantity a row has, so only the rows "
                    f"with {first!r} are taken. Choose one, as with --where "
                    f"{shlex.quote(f'{title}={first}')}, or give --accept mixed."
                )
                self.found.append(Caveat("quantity", sum(is_other), text))

    def _is_usual(self, judged: list[int], row: Row) -> bool:
        """Whether a row is within the range so far, and no row is held. This is the usual case."""
        for place in judged:
            if not self._columns[place].low <= row.values[place] <= self._columns[place].high:
                return False
        return not self._held

    def _judge(self, row: Row, judged: list[int], selection: Selection) -> Iterator[Row]:
        """Judge one row, and yield the rows that this decides, which may include held ones."""
        if self._is_total(row, [place for place in judged if place != selection.time]):
            text = f"Line {row.line} sums the rows above it, and is set aside. If it is a reading"
            self.found.append(Caveat("totals", 1, f"{text}, give --accept total."))
            yield _incomplete(row)
        elif suspects := self._suspects(row, judged):
            yield from self._hold(row, suspects, selection)
        else:
            self._learn([row], judged)
            # A row with a missing value says nothing of the level, so it decides no held row.
            if self._held and not any(map(math.isnan, row.values)):
                held, self._held = self._held, []
                for each in held:
                    if self._suspects(each, judged):
                        yield _incomplete(each)
                    else:
                        yield from self._let_in([each], judged)
            yield row

    def _suspects(self, row: Row, judged: list[int]) -> dict[int, str]:
        columns, values = self._columns, row.values
        found = {p: why for p in judged if (why := columns[p].suspicion(values[p], self._accepted))}
        # Where several columns leap at once, something has happened that is worth measuring.
        if set(found.values()) == {"far"}:
            leaps = sum(columns[p].is_beyond_all(values[p]) or p in found for p in judged)
            return found if leaps == 1 else {}
        return found

    def _hold(self, row: Row, suspects: dict[int, str], selection: Selection) -> Iterator[Row]:
        place, why = min(suspects.items(), key=lambda each: [*_WHY].index(each[1]))
        where = f"Line {row.line} has {row.values[place]:.6g} for {selection.titles[place]!r}"
        self._held.append(row)
        if len(self._held) >= LEVEL_ROWS and why != "marker" and self._is_level([*suspects]):
            if why == "absurd":
                text = f"As {LEVEL_ROWS} rows in succession are like it, they are taken in."
                self.found.append(Caveat("level", 1, f"{where}. {text}"))
            self.found.append(Caveat("absurd", 1, ""))
            held, self._held = self._held, []
            yield from self._let_in(held, [*suspects])
            return
        cause = _WHY[why].format(row.values[place])
        self.found.append(Caveat("absurd", 1, f"{where}, and is set aside. That {cause}."))
        if len(self._held) >= LEVEL_ROWS:
            yield _incomplete(self._held.pop(0))

    def _is_level(self, places: list[int]) -> bool:
        """Whether the held rows are a new level, and neither a stuck device nor wild noise."""
        levels = np.sort(np.abs([each.values for each in self._held])[:, places], axis=0)
        low, middle, high = levels[[0, LEVEL_ROWS // 2, -1]]
        has_marker = any(
            self._columns[place].suspicion(each.values[place], self._accepted) == "marker"
            for each in self._held
            for place in places
        )
        return bool((low < high).any() and (high <= ABSURD * middle).all() and not has_marker)

    def _let_in(self, rows: list[Row], places: list[int]) -> list[Row]:
        """Take in suspect rows after all, and take back their count as set aside."""
        self.found.append(Caveat("absurd", -len(rows), ""))
        return self._learn(rows, places)

    def _learn(self, rows: list[Row], places: list[int]) -> list[Row]:
        # There are two running sums: of all rows, and of those since the last header or total.
        self._sums = self._sums or [[0.0] * (len(self._columns) + 1) for _ in range(2)]
        for sums in self._sums:
            sums[-1] += len(rows)
        for place in places:
            values = [value for row in rows if not math.isnan(value := row.values[place])]
            self._columns[place].learn(values)
            for sums in self._sums:
                sums[place] += sum(values)
        return rows

    def _is_total(self, row: Row, places: list[int]) -> bool:
        """Whether each value is its column's running sum, and one is too large for chance."""
        tolerance = _TOTAL_TOLERANCE if len(places) > 1 else 1e-9
        for sums in self._sums if "total" not in self._accepted else ():
            if sums[-1] < _FEWEST_SUMMED or not all(
                math.isclose(row.values[p], sums[p], rel_tol=tolerance) for p in places
            ):
                continue
            if any(self._columns[p].is_beyond_all(row.values[p]) for p in places):
                self.begin_table()
                return True
        return False


def _incomplete(row: Row) -> Row:
    return Row(row.line, [np.nan] * len(row.values))
