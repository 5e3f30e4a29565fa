"""A run's CSV files: the estimates, and a simulation's errors by round, sensor and trial."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.folder import blocks, split
from dremnet.coordinator.record.schema import CURVES
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.csv_text import csv_text
from dremnet.node.common.errors import InputError

_LARGEST_ROUND = 2**53


class Chunk(NamedTuple):
    rounds: Ints
    estimates: Floats  # [round, sensor, d]


class DamagedRecordError(InputError):
    """estimates.csv is not as a run writes it."""


def read_estimates(folder: Path, scenario: Scenario) -> Iterator[Chunk]:
    """The whole rounds so far, some at a time. Damage is raised after the rounds before it."""
    path, n = folder / files.ESTIMATES, scenario.sensors
    rest, last = np.empty((0, 2 + scenario.dimension)), -1
    for numbers, rows in _read_rows(path, rest.shape[1]):
        table = np.concatenate([rest, rows])
        faults = np.flatnonzero(~_in_order(table, n, last))
        sound = faults[0] if faults.size else len(table)
        whole = sound - sound % n
        if whole:
            rounds = table[:whole].reshape(-1, n, table.shape[1])
            last = int(rounds[-1, 0, 0])
            yield Chunk(rounds[:, 0, 0].astype(np.int64), rounds[..., 2:])
        if faults.size:
            due = f"round {table[whole, 0]:.0f}" if sound % n else f"the round after {last}"
            raise DamagedRecordError(
                f"{path}, line {numbers[sound - len(rest)]}: "
                f"expected the estimate of sensor {sound % n + 1} in {due}. {files.REMEDY}"
            )
        rest = table[whole:]


def parse_round(lines: list[bytes], scenario: Scenario) -> Floats | None:
    """The estimates [sensor, d] in `lines`, or None if they are not exactly one whole round."""
    table = parse_rows(lines, 2 + scenario.dimension)
    is_whole = len(table) == scenario.sensors and _in_order(table, len(table), -1).all()
    return table[:, 2:] if is_whole else None


def read_errors(folder: Path) -> Iterator[Floats]:
    """A simulation's errors.csv, some rows at a time. Its columns are the round and CURVES."""
    return read_table(folder / files.ERRORS, 1 + len(CURVES))


def read_table(path: Path, columns: int) -> Iterator[Floats]:
    for numbers, rows in _read_rows(path, columns):
        if (faults := numbers[np.isnan(rows[:, 0])]).size:
            raise InputError(f"{path}, line {faults[0]}: the line is damaged.")
        if len(rows):
            yield rows


def parse_rows(lines: list[bytes], columns: int) -> Floats:
    """A row for each of `lines`, none of which is blank. A damaged line gives a row of NaN."""
    with suppress(ValueError):
        if lines:
            table = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2)
            if table.shape == (len(lines), columns):
                return table
    if len(lines) <= 1:
        return np.full((len(lines), columns), np.nan)
    half = len(lines) // 2
    return np.concatenate([parse_rows(lines[:half], columns), parse_rows(lines[half:], columns)])


def _read_rows(path: Path, columns: int) -> Iterator[tuple[Ints, Floats]]:
    """The rows under the header, with the numbers of their lines."""
    first = 1
    for lines in map(split, blocks(path)):
        numbers = first + np.flatnonzero(list(map(len, map(bytes.strip, lines))))
        numbers = numbers[numbers > 1]
        yield numbers, parse_rows([lines[i] for i in (numbers - first).tolist()], columns)
        first += len(lines)


def _in_order(table: Floats, sensors: int, last: int) -> Mask:
    """Which rows are where they belong, in a table that starts with the round after `last`."""
    rounds, place = table[:, 0], np.arange(len(table)) % sensors
    before = np.concatenate([[last], rounds])[:-1]
    follows = np.where(place == 0, rounds > before, rounds == before)
    is_round = (rounds == np.floor(rounds)) & (rounds < _LARGEST_ROUND)
    return follows & is_round & (table[:, 1] == place + 1)


def table_csv(first: str, numbers: Ints, columns: dict[str, Floats]) -> str:
    rows = np.column_stack(list(columns.values())).tolist()
    lines = [",".join(map(repr, [k, *row])) for k, row in zip(numbers.tolist(), rows, strict=True)]
    return csv_text([[first, *columns]]) + "\n".join([*lines, ""])


def read_sensor_mse(folder: Path, sensors: int) -> Iterator[Floats]:
    """The sensors' MSEs, some rows at a time. The columns are the round and each sensor."""
    return read_table(folder / files.SENSOR_MSE, 1 + sensors)


def read_column_block(path: Path, rows: int, columns: int) -> Floats:
    """A table without its first column. It is all NaN for an older folder that lacks the file."""
    if not path.exists():
        return np.full((rows, columns), np.nan)
    table = np.concatenate([np.empty((0, 1 + columns)), *read_table(path, 1 + columns)])
    if len(table) < rows:
        raise InputError(f"{path} has {len(table):,} rows, where {rows:,} are due.")
    return table[:rows, 1:]


def read_traffic(folder: Path, rounds: Ints, is_simulated: bool) -> Floats:
    """By the end of each of `rounds`, the messages sent and the seconds passed: [round, 2]."""
    if (folder / files.TRAFFIC).exists():
        parts = (
            rows[np.isin(rows[:, 0], rounds)] for rows in read_table(folder / files.TRAFFIC, 3)
        )
        table = np.concatenate([np.empty((0, 3)), *parts])
        if len(table) != len(rounds):
            raise InputError(f"{folder / files.TRAFFIC} lacks some of the run's rounds.")
        return table[:, 1:]
    traffic, places = np.zeros((len(rounds), 2)), {k: i for i, k in enumerate(rounds.tolist())}
    for entry, _ in files.read_objects(folder / files.ROUNDS):
        if (place := places.get(entry["round"])) is not None:
            # A simulation's entries hold computing time, which is not the network's time.
            traffic[place] = entry.get("sent", 0), np.nan if is_simulated else entry["seconds"]
    return traffic
