"""Keeps repeated rows and absurd readings out of a feed, where a row that is taken stays in."""

from collections import deque
from hashlib import blake2b
from typing import NamedTuple

import msgpack
import numpy as np

from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.data.rows.selection import Block, Selection
from dremnet.node.protocol.messages import Doubt

RECENT_ROWS = 10_000
KEY_BYTES = 8
ABSURD = 1e4  # times the largest size that a column has had
_ABSURD_AT_FIRST = 1e12  # while it has had few values, which may all be small by chance
_ENOUGH_VALUES = 10
LEVEL_ROWS = 10  # so many in succession are a change of level


class Held(NamedTuple):
    line: int
    values: list[float]


def recent(keys: bytes) -> bytes:
    return keys[-KEY_BYTES * RECENT_ROWS :]


class Screen:
    def __init__(self, saved: bytes = b"", keys: bytes = b"") -> None:
        """`saved` and `keys` are what `saved()` and `take_keys()` gave before."""
        sizes, counts, held = msgpack.unpackb(saved) if saved else ([], [], [])
        self._sizes, self._counts = np.array(sizes, float), np.array(counts, int)
        self._held = [Held(*each) for each in held]  # absurd, unless more like them follow
        self._recent = deque(keys[at : at + KEY_BYTES] for at in range(0, len(keys), KEY_BYTES))
        self._is_recent, self._new_keys = set(self._recent), b""
        self.found: list[Doubt] = []  # each adds its `cases`, which may be negative, to its kind

    def saved(self) -> bytes:
        return msgpack.packb((self._sizes.tolist(), self._counts.tolist(), self._held))

    def take_keys(self) -> bytes:
        """Of the rows since the last call. They are too many to save them all each time."""
        keys, self._new_keys = self._new_keys, b""
        return keys

    def apply(self, block: Block, selection: Selection) -> Block:
        """Without repeats. An absurd row comes later: as an incomplete one, or with its like."""
        if selection.time is not None:
            block = block.only(self._are_new(block.values, selection.time))
        if not len(values := block.values):
            return block
        if len(self._sizes) != values.shape[1]:
            self._sizes, self._counts = np.zeros(values.shape[1]), np.zeros(values.shape[1], int)
            self._held = []
        # Dates have no size, and a range says better what is plausible.
        is_judged = np.array([kind == "number" for kind in selection.kinds])
        for place, low, high in selection.ranges:
            is_judged[place] &= not np.isfinite(high - low)
        sizes = np.where(is_judged & ~np.isnan(values), np.abs(values), 0)
        self._look_ahead(sizes)
        if not self._held and not self._are_absurd(sizes).any():
            self._learn(sizes)
            return block
        rows: list[Held] = []
        for line, row, size in zip(block.lines.tolist(), values.tolist(), sizes, strict=True):
            rows += self._judge(Held(line, row), size, selection)
        kept = np.array([row.values for row in rows]).reshape(-1, values.shape[1])
        return Block(kept, np.array([row.line for row in rows], int), {}, block.follows)

    def _are_new(self, values: Floats, time: int) -> Mask:
        is_new, keys = np.ones(len(values), bool), []
        for index in np.flatnonzero(~np.isnan(values[:, time])):
            key = blake2b(values[index].tobytes(), digest_size=KEY_BYTES).digest()
            if key in self._is_recent:
                is_new[index] = False
                continue
            keys.append(key)
            self._recent.append(key)
            self._is_recent.add(key)
            if len(self._recent) > RECENT_ROWS:
                self._is_recent.discard(self._recent.popleft())
        self._new_keys += b"".join(keys)
        if repeats := len(values) - int(is_new.sum()):
            text = "A row repeats a recent one in its time and values. Such rows count once."
            self.found.append(Doubt("repeat", repeats, text))
        return is_new

    def _look_ahead(self, sizes: Floats) -> None:
        """Rows that come together show what is usual, so that even the first can be judged."""
        for place in np.flatnonzero(self._counts == 0):
            column = np.sort(sizes[:_ENOUGH_VALUES, place])
            if len(column) > 2 and (middle := column[len(column) // 2]):
                self._sizes[place], self._counts[place] = middle, np.count_nonzero(column)

    def _are_absurd(self, sizes: Floats) -> Mask:
        is_known = self._counts >= _ENOUGH_VALUES
        return sizes > np.where(
            is_known, ABSURD * self._sizes, _ABSURD_AT_FIRST * np.maximum(self._sizes, 1)
        )

    def _learn(self, sizes: Floats) -> None:
        self._sizes = np.maximum(self._sizes, sizes.max(axis=0))
        self._counts = np.minimum(self._counts + np.count_nonzero(sizes, axis=0), _ENOUGH_VALUES)

    def _judge(self, row: Held, size: Floats, selection: Selection) -> list[Held]:
        """The rows that are decided with this one."""
        if not (is_absurd := self._are_absurd(size)).any():
            if self._held and np.isnan(row.values).any():  # a gap says nothing of the level
                return [row]
            self._learn(size[None])
            held, self._held = self._held, []
            return [*map(_incomplete, held), row]
        place = int(is_absurd.argmax())
        where = f"Line {row.line} has {row.values[place]:.6g} for {selection.titles[place]!r}"
        self._held.append(row)
        if len(self._held) >= LEVEL_ROWS:
            levels = np.abs([each.values for each in self._held])[:, is_absurd]
            # A device that is stuck repeats itself, and noise has no one order of magnitude.
            low, middle, high = np.sort(levels, axis=0)[[0, LEVEL_ROWS // 2, -1]]
            if (low < high).any() and (high <= ABSURD * middle).all():
                held, self._held = self._held, []
                self._sizes[is_absurd], self._counts[is_absurd] = high, _ENOUGH_VALUES
                text = (
                    f"{where}. As {LEVEL_ROWS} rows in succession are like it, they are taken in."
                )
                self.found += [Doubt("absurd", 1 - LEVEL_ROWS, ""), Doubt("level", 1, text)]
                return held
        text = f"{where}, which is absurd beside the rows so far. Such rows are set aside."
        self.found.append(Doubt("absurd", 1, text))
        return [_incomplete(self._held.pop(0))] if len(self._held) >= LEVEL_ROWS else []


def _incomplete(row: Held) -> Held:
    return Held(row.line, [np.nan] * len(row.values))
