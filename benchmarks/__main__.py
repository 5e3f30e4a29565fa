"""`make bench`. Run it on a quiet Linux machine."""

import os
import sys
from importlib import import_module

import click

from dremnet.node.common.platforms import ONE_BLAS_THREAD

_OF_THE_NETWORK = (
    "speed",
    "profile",
    "footprint",
    "scale",
    "resume",
    "saving",
    "latency",
    "record",
    "hosts",
)
PARTS = (
    *_OF_THE_NETWORK,
    "scripts",
    "simulation",
    "tracking",
    "studies",
    "growth",
    "fitting",
    "report",
)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--repeats", default=3, show_default=True, help="Samples in each median.")
def main(parts: tuple[str, ...], repeats: int) -> None:
    """Measure PARTS, or all of them. Exits 1 if a target is missed.

    Set DREMNET_BASELINE to another installation's `dremnet` command to compare with that too.
    """
    os.environ.update(ONE_BLAS_THREAD)
    missed = False
    for part in parts or PARTS:
        for figure in import_module(f"benchmarks.{part}").figures(repeats):
            click.echo(figure)
            missed |= figure.missed
    sys.exit(missed)


if __name__ == "__main__":
    main()
