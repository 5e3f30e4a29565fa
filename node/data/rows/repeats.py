"""Recognises a feed's recent rows, so that one which is sent twice counts once."""

import re
import zlib
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from hashlib import blake2b

import numpy as np

from dremnet.node.common.arrays import Mask
from dremnet.node.data.rows.clock import may_count
from dremnet.node.data.rows.selection import Block, Selection

RECENT_ROWS = 10_000
KEY_BYTES = 8
_TIME_BITS = 31
_PLAIN_MOMENT = re.compile(r"\d{9}|\d{4}-\d\d-\d\d")  # Unix time, or a date
_SERIAL_DATE = re.compile(r"\d{5}([.,]\d+)?")  # as a spreadsheet counts days
_PRECISE_DIGITS = 8  # No two measurements agree in this many digits by chance.


def recent(keys: bytes) -> bytes:
    return keys[-KEY_BYTES * RECENT_ROWS :]


def key_of(cells: Sequence[str], selection: Selection) -> int:
    """A key for a line: a hash of its time in the upper bits, and of the whole line in the lower.

    It is 0 if an equal line might be a new measurement. That is so without a clock, and with one
    that starts again each day or at each boot, unless the readings are too precise to agree.
    """
    times = selection.clock or _counter(tuple(selection.header))
    if not times or len(cells) <= max(times):
        return 0
    moment, first = " ".join([cells[index] for index in times]), cells[times[0]].strip()
    if not (
        _PLAIN_MOMENT.match(first)
        or selection.dates.kind(first) == "date"
        or (_SERIAL_DATE.fullmatch(first) and selection.title(times[0]).lower().startswith("dat"))
    ):
        readings = (cells[i] for i in selection.indices if i not in times and i < len(cells))
        digits = sum(len(re.sub(r"\D", "", cell).strip("0")) for cell in readings)
        if digits < _PRECISE_DIGITS:
            return 0
    return _hash(moment) << _TIME_BITS | _hash("\n".join(cells))


@lru_cache(maxsize=8)
def _counter(header: tuple[str, ...]) -> list[int]:
    return [index for index, name in enumerate(header) if may_count(name)][:1]


def _hash(text: str) -> int:
    return zlib.crc32(text.encode(errors="replace")) >> 1


class Repeats:
    def __init__(
        self, keys: bytes, moment: int = 0, is_coarse: bool = False, is_resent: bool = False
    ) -> None:
        """`keys` are those of `take_keys`, and the rest is what `saved` gave."""
        self._recent = deque(keys[at : at + KEY_BYTES] for at in range(0, len(keys), KEY_BYTES))
        self._is_recent, self._new_keys = set(self._recent), list[bytes]()
        self._moment = moment  # the hash of the last new row's time
        self._is_coarse = is_coarse  # Different rows have had the same time.
        self._is_resent = is_resent  # The last row was a copy.

    def saved(self) -> tuple[int, bool, bool]:
        return self._moment, self._is_coarse, self._is_resent

    def take_keys(self) -> bytes:
        """Hand over the keys that are new since the last call, so that only those are saved."""
        keys, self._new_keys = self._new_keys, []
        return b"".join(keys)

    def are_new(self, block: Block, selection: Selection) -> Mask:
        """Mark the new rows. With --time their chosen values are compared, or else their lines."""
        if selection.time is not None and selection.time < selection.asked:
            is_new = np.isnan(block.values[:, selection.time])
            for index in np.flatnonzero(~is_new):
                key = blake2b(block.values[index].tobytes(), digest_size=KEY_BYTES).digest()
                is_new[index] = self._remember(key)
            return is_new
        keys = [0] * len(block.values) if block.keys is None else block.keys.tolist()
        return np.array([not key or self._is_new_line(key) for key in keys], bool)

    def _is_new_line(self, key: int) -> bool:
        is_now = key >> _TIME_BITS == self._moment
        if self._remember(key.to_bytes(KEY_BYTES)):
            self._is_coarse |= is_now
            self._moment, self._is_resent = key >> _TIME_BITS, False
        else:  # Under a coarse clock, such as a date, two measurements may have equal lines.
            self._is_resent |= not (self._is_coarse and is_now)
        return not self._is_resent

    def _remember(self, key: bytes) -> bool:
        """Note a key, and return whether it is new."""
        if key in self._is_recent:
            return False
        self._new_keys.append(key)
        self._recent.append(key)
        self._is_recent.add(key)
        if len(self._recent) > RECENT_ROWS:
            self._is_recent.discard(self._recent.popleft())
        return True
