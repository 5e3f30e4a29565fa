"""Finds a long table, whose one column of values holds several quantities."""

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import Caveat
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.selection import Block, Selection

_MOST_LABELS = 50
_TIMES_KEPT = 200  # The first times of each label show whether two labels share their times.
_SEPARATES = 0.5  # the share of y's variance that the labels must explain


@dataclass
class _Label:
    """The rows that have one value in a column."""

    times: set[str] = field(default_factory=set)
    sums: Floats = field(default_factory=lambda: np.zeros(3))  # of 1, y and y²


class Quantities:
    """Watches the columns of words that may say what each row measures."""

    def __init__(self) -> None:
        self._columns: dict[str, dict[str | None, _Label]] = {}  # by the column's title

    def add(self, blocks: Sequence[Block], selection: Selection) -> None:
        if not (watched := selection.watched):
            return

        def cells(index: int) -> list[str | None]:
            return [cell for block in blocks for cell in block.labels[index]]

        y = np.concatenate([block.values[:, selection.y_place] for block in blocks])
        times = list(map(cells, watched.times))
        for index in watched.separators:
            known, labels = self._columns.setdefault(selection.title(index), {}), cells(index)
            if len(known) > _MOST_LABELS:
                continue
            codes = {label: code for code, label in enumerate(dict.fromkeys(labels))}
            coded = np.where(np.isnan(y), -1, np.fromiter(map(codes.__getitem__, labels), int))
            for label, code in list(codes.items())[: _MOST_LABELS + 1]:
                if len(rows := np.flatnonzero(coded == code)):
                    seen = known.setdefault(label and label.strip(), _Label())
                    with np.errstate(all="ignore"):
                        seen.sums += (y[rows] ** [[0], [1], [2]]).sum(axis=1)
                    for row in rows[: _TIMES_KEPT - len(seen.times)]:
                        seen.times.add(" ".join(str(column[row]) for column in times))

    def mixed_column(self, selection: Selection) -> int | None:
        """Find a column that names quantities by two of: its name, shared times, y's variance."""
        for index, is_named in selection.watched.separators.items() if selection.watched else ():
            labels = self._columns.get(selection.title(index), {})
            if not 1 < len(labels) <= _MOST_LABELS:
                continue
            if is_named + _share_times(labels) + (_explained(labels) > _SEPARATES) >= 2:
                return index
        return None

    def mixed(self, selection: Selection) -> Iterator[Caveat]:
        if (index := self.mixed_column(selection)) is None or not selection.watched:
            return
        labels = self._columns[column := selection.title(index)]
        first = shlex.quote(f"{column}={next(iter(labels))}")
        stations = f". If they are stations, give --by {shlex.quote(column)}"
        yield Caveat(
            "mixed",
            round(sum(label.sums[0] for label in labels.values())),
            f"Column {column!r} ({list_some(list(map(str, labels)), ', ')}) seems to say "
            f"which quantity a row has. To fit one of them, give --where {first}"
            + stations * (not selection.watched.separators[index])
            + ". If they are all one quantity, give --accept mixed.",
        )


def _share_times(labels: dict[str | None, _Label]) -> bool:
    pairs = combinations((label.times for label in labels.values()), 2)
    return any(2 * len(a & b) > max(min(len(a), len(b)), 2) for a, b in pairs)


def _explained(labels: dict[str | None, _Label]) -> float:
    """The share of y's variance that lies between the labels, less what chance would explain."""
    counts, sums, squares = np.array([label.sums for label in labels.values()]).T
    with np.errstate(all="ignore"):
        common = sums.sum() ** 2 / counts.sum()
        share = ((sums**2 / counts).sum() - common) / (squares.sum() - common)
    return float(share - 3 * len(counts) / counts.sum())
