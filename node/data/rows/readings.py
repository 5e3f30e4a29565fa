"""Judges each reading of a feed's column by the readings before it."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from dremnet.node.data.rows.inspection import is_usual_marker

ABSURD = 1e4  # times the largest size that a column has had
_ABSURD_AT_FIRST = 1e12  # while it has had few values, which may all be small by chance
_ENOUGH = 10  # values other than 0
_FAR = 10.0  # times the largest distance from the centre, if the column's tails are light
_TAIL = 12  # the largest distances, which show how heavy the tails are
_TAIL_POWER = 12.0
_ROUND_NEGATIVE = re.compile(r"-(?:[2-9]00|[1-9]0{3,}|([1-9])\1{2,})")  # such as -200 or -888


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
        """Learn from a feed's first values, which came together, so that the first is judged too.

        They are taken from the middle outwards, so a suspect one meets all the sound ones.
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
        if "marker" not in accepted and nearest < abs(value) / 2 and _looks_like_marker(value):
            return "marker"
        size = max(self.high, -self.low, 0)
        limit = ABSURD * size if self.count >= _ENOUGH else _ABSURD_AT_FIRST * max(size, 1)
        if abs(value) > limit:
            return "absurd"
        is_accepted = "outlier" in accepted or ("marker" in accepted and _looks_like_marker(value))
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
