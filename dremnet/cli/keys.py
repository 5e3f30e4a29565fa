"""`dremnet keys`: the key files of a network."""

from pathlib import Path

import click
from click.core import ParameterSource

from dremnet.cli.options import PATH
from dremnet.node.common.output import list_some, name_sensors
from dremnet.node.transport.keys import COORDINATOR, change_keys, key_path, write_keys

_COUNT = click.IntRange(1, 100_000)


@click.command("keys")
@click.option(
    "--sensors",
    type=_COUNT,
    default=4,
    show_default=True,
    metavar="N",
    help="Make keys for sensors 1 to N. Spare ones do no harm.",
)
@click.option(
    "--out",
    type=PATH,
    default="keys",
    show_default=True,
    metavar="DIR",
    help="The folder to write the keys to, or the one whose keys are to be changed.",
)
@click.option("--add", type=_COUNT, metavar="N", help="Make keys for N more sensors.")
@click.option(
    "--revoke", type=_COUNT, multiple=True, metavar="ID", help="Shut this sensor out. Repeatable."
)
@click.option(
    "--replace",
    type=_COUNT,
    multiple=True,
    metavar="ID",
    help="Revoke this sensor's key, and make it a new one. Repeatable.",
)
def keys(
    sensors: int, out: Path, add: int | None, revoke: tuple[int, ...], replace: tuple[int, ...]
) -> None:
    """Make one key file for the coordinator and one for each sensor, readable by you alone.

    Keys encrypt a network's traffic and keep strangers out. You need them when you start sensors
    on other machines by hand. Copy each file to its own machine, and pass it there with --key.

    --add, --revoke and --replace change keys that you made before. The other sensors keep theirs.
    """
    if not (add or revoke or replace):
        coordinator, first, *others = write_keys(out, sensors)
        last = f" to {others[-1].name}" if others else ""
        click.echo(f"Wrote {coordinator}, and {first}{last}.")
        click.echo("Copy each file to its own machine only, and pass it there with --key.")
        return
    if click.get_current_context().get_parameter_source("sensors") != ParameterSource.DEFAULT:
        raise click.UsageError("--sensors makes a new set. To change one, leave it out.")
    if written := change_keys(out, add or 0, revoke, replace):
        names = list_some([str(path) for path in written], ", ")
        click.echo(f"Wrote {names}. Copy each file to its own machine only.")
    if revoke or replace:
        click.echo(f"Revoked what was the key of {name_sensors({*revoke, *replace})}.")
    click.echo(
        f"Changed {key_path(out, COORDINATOR)}. A coordinator that runs on this file follows "
        "within a second. If it runs on a copy, replace that."
    )
