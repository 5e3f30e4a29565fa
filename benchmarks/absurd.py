"""How often the rule for absurd readings sets a real one aside, and what it catches.

`python -m benchmarks.absurd [FILE.csv ...]` also tries each numeric column of those files.
"""

import csv
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import click
import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.data.rows.request import Request
from dremnet.node.data.rows.screen import Screen
from dremnet.node.data.rows.selection import Block, Selection

_ROWS = 1000  # of each feed: alarms come early, while the largest value is still small
_ONE_BY_ONE = 30  # rows, so that there is no looking ahead
_DRAWS: dict[str, Callable[[np.random.Generator], Floats]] = {
    "normal": lambda random: random.normal(size=_ROWS),
    "random walk": lambda random: random.normal(size=_ROWS).cumsum(),
    "rain": lambda random: random.gamma(0.5, size=_ROWS) * (random.random(_ROWS) < 0.05),
    "lognormal, σ = 2": lambda random: random.lognormal(0, 2, _ROWS),
    "Cauchy": lambda random: random.standard_cauchy(_ROWS),
}


def doubts(values: Floats, absurd: float) -> tuple[bool, bool]:
    """Whether any of the values is doubted, and whether an absurd one after them is."""
    selection, screen = Selection(Request(["y"]), ["y"], 1), Screen()
    selection.kinds = ["number"]
    for part in np.split(values[:, None], range(1, _ONE_BY_ONE + 1)):
        screen.apply(Block(part, np.zeros(len(part), int), {}), selection)
    false, screen.found = screen.found, []
    screen.apply(Block(np.array([[absurd]]), np.zeros(1, int), {}), selection)
    return bool(false), bool(screen.found)


def _feeds_in(path: Path) -> Iterator[Floats]:
    """Each column, cut into feeds."""
    with path.open(newline="") as file:
        delimiter = ";" if ";" in file.readline() else ","
        rows = list(csv.reader(file, delimiter=delimiter))
    for cells in zip(*rows, strict=True):
        with suppress(ValueError):
            column = np.array([c.replace(",", ".") for c in cells if c not in ("", "NA")], float)
            yield from column[: len(column) // _ROWS * _ROWS].reshape(-1, _ROWS)


@click.command()
@click.argument("files", nargs=-1, type=Path)
@click.option("--feeds", default=1000, show_default=True, help="Of each distribution.")
def main(files: tuple[Path, ...], feeds: int) -> None:
    random = np.random.default_rng(0)
    sets = {name: [draw(random) for _ in range(feeds)] for name, draw in _DRAWS.items()}
    if files:
        sets["the files"] = [feed for path in files for feed in _feeds_in(path)]
    for name, each in sets.items():
        found = Counter[str]()
        for values in each:
            size = np.abs(values).sum() / max(np.count_nonzero(values), 1) or 1
            false, caught = doubts(values, 1e6 * size)
            found.update(false=false, caught=caught)
        click.echo(
            f"{name}: of {len(each):,} feeds of {_ROWS:,} rows, {found['false']:,} have a false "
            f"alarm. A reading of a million times the mean size is caught in {found['caught']:,}."
        )


if __name__ == "__main__":
    main()
