"""Values far outside the rest of their column, which are mostly a logger's mark for "missing"."""

import math
import re
from collections import Counter
from itertools import product

import numpy as np

from dremnet.node.common.arrays import Floats

_KEPT = 40  # distinct values at each end of a column
_MOST_MARKERS = 5  # at each end
_FAR = 3  # times the range of the rest
_FEWEST_LEVELS = 12  # A column with fewer values may hold doses such as 1, 10 and 100.
_USUAL_MARKER = re.compile(r"-?(9{2,}(\.9+)?|9\.9+|[67]999|8888|3276[78]|65535|9\.9+e\+\d+)")


class Extremes:
    """The few largest and smallest values of a column, with their counts, in constant memory."""

    def __init__(self) -> None:
        self._counts: Counter[float] = Counter()

    def add(self, column: Floats) -> None:
        if len(kept := sorted(self._counts)) == 2 * _KEPT:
            column = column[(column <= kept[_KEPT - 1]) | (column >= kept[_KEPT])]
        values, counts = np.unique(column, return_counts=True)
        ends = np.r_[:_KEPT, -_KEPT:0] if len(values) > _KEPT else np.arange(len(values))
        self._counts.update(dict(zip(values[ends].tolist(), counts[ends].tolist(), strict=True)))
        for value in sorted(self._counts)[_KEPT:-_KEPT]:
            del self._counts[value]

    def markers(self) -> dict[float, int]:
        """The values that look like markers, with their counts."""
        values = sorted(self._counts)
        if len(values) == 1 and is_usual_marker(values[0]):
            return dict(self._counts)
        peelings = product(range(_MOST_MARKERS + 1), repeat=2)
        for low, high in sorted(peelings, key=sum, reverse=True):
            rest = values[low : max(len(values) - high, 0)]
            outer = [*values[:low], *values[low + len(rest) :]]
            if rest and all(self._stands_apart(value, rest) for value in outer):
                is_measured = len(rest) >= _FEWEST_LEVELS
                repeated = [v for v in outer if self._counts[v] > 1 and (is_measured or v < -90)]
                sure = [v for v in outer if v in repeated or is_usual_marker(v)]
                # A logger's codes come in families, such as -999 and -997.
                kin = [v for v in outer if any(abs(v - m) <= abs(m) / 50 for m in sure)]
                return {value: self._counts[value] for value in kin}
        return {}

    def beyond_gaps(self, most: int) -> tuple[list[float], str]:
        """Find the values of at `most` rows beyond a wide gap, and a LOW:HIGH without them."""
        far, limits = [], ["", ""]
        for end, sign in enumerate((-1, 1)):
            values = sorted(sign * value for value in self._counts)
            for last in range(max(len(values) - 1 - most, 1), len(values) - 1):
                spread = values[last] - values[last // 4]
                rows = sum(self._counts[sign * value] for value in values[last + 1 :])
                if values[last + 1] - values[last] > _FAR * spread and rows <= most:
                    far += [sign * value for value in values[last + 1 :]]
                    # Other sites have their own extremes, so the limit leaves them room.
                    room = min((values[last + 1] - values[last]) / 2, 10 * spread)
                    limit = round(values[last] + room, -math.floor(math.log10(room)))
                    limits[end] = f"{sign * limit:.15g}"
                    break
        return far, ":".join(limits)

    def is_outlier(self, value: float) -> bool:
        """Whether this value occurs once, and is far from all others."""
        rest = sorted(self._counts.keys() - {value})
        if self._counts[value] != 1 or len(rest) < 3:
            return False
        # Among few values, one is often far from the others by chance.
        least = _FAR * (1 + 60 / len(rest)) * (rest[-1] - rest[0])
        return max(rest[0] - value, value - rest[-1]) > least

    def _stands_apart(self, value: float, rest: list[float]) -> bool:
        gap, spread = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
        if len(rest) < 3:
            return is_usual_marker(value) and gap > max(_FAR * spread, abs(value) / 2)
        # A value that looks like a marker need only be well clear of its neighbours.
        near = rest[:3] if value < rest[0] else rest[-3:]
        looks_the_part = is_usual_marker(value) or (
            value < 0 <= rest[0] and self._counts[value] > 1
        )
        is_apart = self._counts[value] > 1 and gap > max(spread / 20, 5 * (near[-1] - near[0]))
        is_clear = gap > spread or is_apart
        return gap > _FAR * spread or (looks_the_part and is_clear)


def is_usual_marker(value: float) -> bool:
    return bool(_USUAL_MARKER.fullmatch(f"{value:.10g}"))
