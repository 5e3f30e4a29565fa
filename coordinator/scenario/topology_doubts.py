"""Files that would pass for an edge list or a contact trace, but may mean something else."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.numbers import is_number


class Line(NamedTuple):
    line: int
    cells: list[str]


def refuse_doubtful_order(path: Path, rows: list[Line]) -> None:
    """Without a header a trace is `t i j`, unless the cells speak for `i j t`."""
    columns = list(zip(*(cells for _, cells in rows), strict=False))
    if len(columns) < 3 or any(a == b for a, b in zip(*columns[:2], strict=True)):
        return  # No sensor meets itself, so the first two columns are not both sensors.
    first, second, third = map(set, columns[:3])
    # A counter meets nobody twice, and a constant is met by all.
    rows_seen, is_lone = len(columns[0]), min(len(second), len(third)) == 1
    if len(columns) > 4 and rows_seen > 2 and is_lone and len(second | third) == rows_seen + 1:
        raise InputError(
            f"{path}: which columns hold the sensors is in doubt, as the second and third look "
            "like a counter and a constant. Put a header with a name for each column above the "
            "first contact, such as 't count flag i j'."
        )
    time_is_later = not _ascends(columns[0]) and any(map(_ascends, columns[2:]))
    more_sensors = len(second | third) / len(first | second)
    speaks_against = (
        time_is_later
        or more_sensors >= (1.5 if _ascends(columns[0]) else 1.01)
        or any(b == c for b, c in zip(*columns[1:3], strict=True))
        or (len(third) == 1 and len(columns) > 3 and is_number(columns[3][0]))
    )
    if (first & second and speaks_against) or (time_is_later and not second & third):
        raise InputError(
            f"{path}: the order of the columns is in doubt, as the first looks like a sensor and "
            "not a time. Put a header with a name for each column above the first contact, such "
            "as 'i j t' or 't i j'."
        )


def _ascends(column: tuple[str, ...]) -> bool:
    keys = [(len(cell.partition(".")[0]), cell) for cell in column]  # orders numbers and dates
    return keys == sorted(keys) and keys[0] != keys[-1] and column[0][:1].isdecimal()


def refuse_other_formats(path: Path, records: list[Line]) -> None:
    """These would pass for edge lists with further columns."""
    numeric = [row for row in records if row.cells[1:] and all(map(is_number, row.cells[1:]))]
    widths = {len(cells) for _, cells in numeric}
    if len(widths) == 1 and _is_matrix([cells for _, cells in numeric]):
        raise InputError(
            f"{path} looks like an adjacency matrix. Write one link 'i j' a line, or put "
            "weights in topology.matrices."
        )
    if len(widths) > 1:
        line, cells = max(numeric, key=lambda row: len(row.cells))
        if all(cell.isdecimal() for cell in cells):
            raise InputError(
                f"{path}, line {line}: {len(cells)} numbers, where other lines have {min(widths)}. "
                "If these are a sensor's neighbours, write one link 'i j' a line."
            )


def _is_matrix(rows: list[list[str]]) -> bool:
    """Square but for a column of names, and with an empty diagonal or no entry of 2 or more."""
    n = len(rows)
    if n < 3 or len(rows[0]) - n not in (0, 1):
        return False
    square = [cells[-n:] for cells in rows]
    hollow = not any(square[i][i].strip("0.,e+") for i in range(n))
    return hollow or all(re.fullmatch(r"[01]([.,].*)?", cell) for row in square for cell in row)


def refuse_prose(path: Path, rows: list[Line]) -> None:
    """Among names, the first two words of a title or a footnote would pass for a link."""
    wider = [row for row in rows if len(row.cells) > 2]
    uses = Counter(label for _, cells in rows for label in cells[:2])
    for line, cells in wider if 2 * len(wider) < len(rows) else ():
        lone = [label for label in cells[:2] if uses[label] == 1 and not is_number(label)]
        if lone and not is_number(cells[2]):
            raise InputError(
                f"{path}, line {line}: '{lone[0]}' occurs nowhere else, on a line that is longer "
                "than most. Put # before the line if it is no link, or else shorten it."
            )
