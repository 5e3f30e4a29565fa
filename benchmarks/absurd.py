"""How often a feed's screen sets a real reading aside, and which bad ones it catches.

`python -m benchmarks.absurd [FILE.csv ...]` also tries each numeric column of those files.
"""

import csv
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import click
import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.data.rows.screen import Screen
from dremnet.node.data.rows.selection import Block, Selection
from dremnet.node.protocol.data_settings import Request

_ROWS = 1000  # of each feed: alarms come early, while the largest value is still small
_ONE_BY_ONE = 30  # rows, so that there is no looking ahead
_UCI_MARKER = -200
_DRAWS: dict[str, Callable[[np.random.Generator], Floats]] = {
    "normal": lambda random: random.normal(size=_ROWS),
    "random walk": lambda random: random.normal(size=_ROWS).cumsum(),
    "rain": lambda random: random.gamma(0.5, size=_ROWS) * (random.random(_ROWS) < 0.05),
    "lognormal, σ = 1": lambda random: random.lognormal(0, 1, _ROWS),
    "lognormal, σ = 2": lambda random: random.lognormal(0, 2, _ROWS),
    "Cauchy": lambda random: random.standard_cauchy(_ROWS),
}


def set_aside(values: Floats) -> list[int]:
    """How many of the values are, and then whether each of three bad ones is."""
    selection, screen = Selection(Request(["y"]), ["y"], 1), Screen()
    selection.kinds = ["number"]

    def count(screen: Screen, parts: list[Floats]) -> int:
        for part in parts:
            screen.apply(Block(part[:, None], np.zeros(len(part), int), {}), selection)
        return sum(each.cases for each in screen.found if each.kind != "level")

    counts, size = (
        [count(screen, np.split(values, range(1, _ONE_BY_ONE + 1)))],
        np.abs(values).max(),
    )
    bad = -9999.0, 100 * size + 0.1, 1e6 * size + 0.1
    return counts + [count(Screen(saved=screen.saved()), [np.array([each])]) for each in bad]


def _feeds_in(path: Path) -> Iterator[Floats]:
    """Each column without its missing values, cut into feeds."""
    with path.open(newline="") as file:
        delimiter = ";" if ";" in file.readline() else ","
        rows = list(csv.reader(file, delimiter=delimiter))
    for cells in zip(*rows, strict=True):
        texts = (cell.replace(",", ".") for cell in cells)
        with suppress(ValueError):
            column = np.array([text for text in texts if text not in ("", "NA")], float)
            column = column[column != _UCI_MARKER]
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
        counts = np.array(list(map(set_aside, each)))
        _, marker, far, absurd = (counts > 0).mean(axis=0)
        click.echo(
            f"{name}: of {len(each):,} feeds of {_ROWS:,} rows, {np.count_nonzero(counts[:, 0]):,} "
            f"have a false alarm, which costs {counts[:, 0].sum():,} rows in all. It catches -9999 "
            f"in {marker:.0%}, 100 times the largest size in {far:.0%}, and a million times in "
            f"{absurd:.0%}."
        )


if __name__ == "__main__":
    main()
