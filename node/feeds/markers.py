"""Warns of values in a feed that look like a logger's mark for "missing", such as -9999."""

import time

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.feeds.device import Say
from dremnet.node.protocol.settings import Plain
from dremnet.node.tables.far_values import Extremes

_FEWEST_ROWS = 30  # before them, any value may seem far from the others
_LOOK_SECONDS = 1.0  # a look costs more than a read
_MOST_WARNINGS = 3


class Markers:
    def __init__(self, source: Plain, warn: Say) -> None:
        self._columns = [(name, Extremes()) for name in (*source["regressors"], source["y"])]
        self._warn = warn
        self._unseen: list[Floats] = []
        self._rows, self._next_look = 0, 0.0
        self._told: set[tuple[str, float]] = set()

    def note(self, rows: Floats) -> None:
        if len(self._told) < _MOST_WARNINGS and len(rows := rows[~np.isnan(rows).any(axis=1)]):
            self._unseen.append(rows)
            self._rows += len(rows)
            if time.monotonic() >= self._next_look:
                self.look()

    def look(self) -> None:
        if not self._unseen or self._rows < _FEWEST_ROWS:
            return
        rows, self._unseen = np.vstack(self._unseen), []
        self._next_look = time.monotonic() + _LOOK_SECONDS
        for (name, extremes), column in zip(self._columns, rows.T, strict=True):
            extremes.add(column)
            for value in extremes.far():
                if (name, value) not in self._told and len(self._told) < _MOST_WARNINGS:
                    self._told.add((name, value))
                    self._warn(
                        f"Column {name!r} holds {value:.15g}, far from its other values, and such "
                        "rows are in the answer. If that marks a missing value, name it with "
                        "--missing. Only a new run leaves out the rows that were taken."
                    )
