"""`dremnet keys`: the key files of a network."""

from pathlib import Path

import click

from dremnet.cli.options import PATH
from dremnet.node.transport.keys import write_keys


@click.command("keys")
@click.option(
    "--sensors",
    type=click.IntRange(1, 100_000),
    default=4,
    show_default=True,
    metavar="N",
    help="Make keys for sensors 1 to N. Spare ones do no harm.",
)
@click.option(
    "--out", type=PATH, default="keys", show_default=True, metavar="DIR", help="Where they go."
)
def keys(sensors: int, out: Path) -> None:
    """Make one key file for the coordinator and one for each sensor, readable by you alone."""
    coordinator, first, *others = write_keys(out, sensors)
    last = f" to {others[-1].name}" if others else ""
    click.echo(f"Wrote {coordinator}, and {first}{last}.")
    click.echo("Copy each file to its own machine only, and pass it there with --key.")
