"""A run's numbers by round: the estimates, the errors, the traffic and a plug-in's metrics."""

import json
from collections import defaultdict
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
    for numbers, rows in _numbered_rows(path, rest.shape[1]):
        table = np.concatenate([rest, rows])
        faults = np.flatnonzero(~_in_order(table, n, last))
        good_rows = faults[0] if faults.size else len(table)
        whole = good_rows - good_rows % n
        if whole:
            rounds = table[:whole].reshape(-1, n, table.shape[1])
            last = int(rounds[-1, 0, 0])
            yield Chunk(rounds[:, 0, 0].astype(np.int64), rounds[..., 2:])
        if faults.size:
            due = f"round {table[whole, 0]:.0f}" if good_rows % n else f"the round after {last}"
            raise DamagedRecordError(
                f"{path}, line {numbers[good_rows - len(rest)]}: "
                f"expected the estimate of sensor {good_rows % n + 1} in {due}. {files.REMEDY}"
            )
        rest = table[whole:]


def parse_round(lines: list[bytes], scenario: Scenario) -> Floats | None:
    """The estimates [sensor, d] in `lines`, or None if they are not exactly one whole round."""
    table = parse_rows(lines, 2 + scenario.dimension)
    is_whole = len(table) == scenario.sensors and _in_order(table, len(table), -1).all()
    return table[:, 2:] if is_whole else None


def parse_rows(lines: list[bytes], columns: int) -> Floats:
    """A row for each of `lines`, none of which is blank. A damaged line gives a row of NaN."""
    with suppress(ValueError):
        if lines:
            table = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2)
            if table.shape == (len(lines), columns):
                return table
    if len(lines) <= 1:
        return np.full((len(lines), columns), np.nan)
    # One damaged line makes NumPy refuse them all, so it is sought by halving.
    half = len(lines) // 2
    return np.concatenate([parse_rows(lines[:half], columns), parse_rows(lines[half:], columns)])


def _numbered_rows(path: Path, columns: int) -> Iterator[tuple[Ints, Floats]]:
    """The rows under the header, with the numbers of their lines."""
    first = 1
    for lines in map(split, blocks(path)):
        numbers = first + np.flatnonzero([len(line.strip()) for line in lines])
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


def read_rows(path: Path, rounds: Ints, columns: int) -> Floats:
    """The rows of these `rounds` in one of a simulation's tables, without the first column."""
    with files.open_log(path) as log:
        start, stop = log.offset_of(rounds[0]), log.offset_of(rounds[-1] + 1)
    wanted = {b"%d" % k for k in rounds.tolist()}
    parts = [np.empty((0, 1 + columns))]
    for block in blocks(path, start, stop):
        lines = [line for line in split(block) if line[: line.find(b",")] in wanted]
        parts.append(parse_rows(lines, 1 + columns))
    table = np.concatenate(parts)
    if not np.array_equal(table[:, 0], rounds):
        lacking = min(set(rounds.tolist()).difference(table[:, 0]), default=rounds[-1])
        raise InputError(f"{path} is damaged, or ends before round {lacking:,}.")
    return table[:, 1:]


def read_curves(folder: Path, rounds: Ints) -> dict[str, Floats] | None:
    """Each of CURVES as a simulation stored it. Those of a real run follow from its estimates."""
    if not (path := folder / files.ERRORS).exists():
        return None
    return dict(zip(CURVES, read_rows(path, rounds, len(CURVES)).T, strict=True))


def read_trial_mse(folder: Path, trials: int) -> Floats:
    """Each trial's last MSE. Rows are taken in order, as older releases renumbered the trials."""
    path = folder / files.TRIAL_MSE
    table = np.concatenate([np.empty((0, 2)), *(rows for _, rows in _numbered_rows(path, 2))])
    if len(table) < trials or np.isnan(table[:, 0]).any():
        raise InputError(f"{path} is damaged: it needs a row for each of {trials:,} trials.")
    return table[:trials, 1]


def read_traffic(folder: Path, rounds: Ints, is_simulated: bool) -> Floats:
    """By the end of each of `rounds`, the messages sent and the seconds passed: [round, 2]."""
    if (folder / files.TRAFFIC).exists():
        return read_rows(folder / files.TRAFFIC, rounds, 2)
    traffic, places = np.zeros((len(rounds), 2)), {k: i for i, k in enumerate(rounds.tolist())}
    for entry, _ in files.read_objects(folder / files.ROUNDS):
        if (place := places.get(entry["round"])) is not None:
            # A simulation's entries hold computing time, which is not the network's time.
            traffic[place] = entry.get("sent", 0), np.nan if is_simulated else entry["seconds"]
    return traffic


def read_metrics(folder: Path, rounds: Ints, sensors: int) -> dict[str, Floats]:
    """Each metric as [round, sensor] for the given `rounds`, with NaN where it has no value."""
    found = defaultdict[str, Floats](lambda: np.full((len(rounds), sensors), np.nan))
    places = {k: place for place, k in enumerate(rounds.tolist())}
    for block in blocks(folder / files.ROUNDS):
        if b'"metrics"' not in block:  # Most runs have none, and so need no parsing.
            continue
        for line in split(block):
            with suppress(ValueError, LookupError):  # `replay` names a damaged line
                entry = json.loads(line)
                place = places[entry["round"]]
                for name, values in entry["metrics"].items():
                    found[name][place] = np.array(values, float)
    return dict(found)
