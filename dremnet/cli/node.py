"""`dremnet node`: run one sensor. A sensor loads few libraries, so this must not import `rich`."""

import math
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import PATH, from_environment, plugin_option
from dremnet.cli.table_options import as_typed, table_options
from dremnet.node.common.errors import InputError, RunError, warn
from dremnet.node.common.output import log_line
from dremnet.node.process.estimate_file import STANDARD_OUTPUT
from dremnet.node.process.sensor import Sensor, SensorOptions
from dremnet.node.protocol.data_settings import DataOptions
from dremnet.node.transport.addresses import DEFAULT_PORT, parse_endpoint, resolve_flag
from dremnet.node.transport.keys import exposure
from dremnet.node.transport.reach import implied_bind
from dremnet.node.transport.sockets import require_protection


@from_environment
@click.command("node")
@click.option(
    "--id",
    "sensor",
    type=click.IntRange(1, 1_000_000),
    required=True,
    metavar="I",
    help="This sensor's id in the scenario.",
)
@click.option(
    "--coordinator", required=True, metavar="HOST:PORT", help="The coordinator's address."
)
@click.option(
    "--key", type=PATH, metavar="FILE", help="This sensor's key file, from `dremnet keys`."
)
@click.option(
    "--insecure",
    is_flag=True,
    help="Run without keys, so that anyone who can reach the ports may read and send messages.",
)
@click.option(
    "--bind",
    metavar="HOST[:PORT]",
    help="Where to listen for other sensors. [default: a free port, on the address that reaches "
    "the coordinator]",
)
@click.option(
    "--advertise",
    metavar="HOST[:PORT]",
    help="The address at which other sensors reach this one, if it is behind NAT.",
)
@click.option(
    "--outbound-only",
    is_flag=True,
    help="Accept no connections. The coordinator then forwards the other sensors' messages.",
)
@click.option(
    "--data",
    metavar="FILE",
    help="Where its rows come from: a file, a named pipe, a serial port, or - for standard input.",
)
@click.option(
    "--follow",
    is_flag=True,
    help="Keep reading --data as it grows. It may then be a pattern in quotes, such as "
    "'day-*.csv'. On a named pipe, wait for the next writer.",
)
@click.option(
    "--baud",
    type=click.IntRange(1, 100_000_000),
    metavar="N",
    help="The serial port's speed. [default: unchanged]",
)
@click.option(
    "--by",
    metavar="COL=VALUE",
    help="In a file of several sites, read only the rows with this value.",
)
@table_options
@click.option(
    "--state",
    type=PATH,
    metavar="DIR",
    help="Where a sensor with --data saves its state. [default: ~/.local/state/dremnet]",
)
@click.option("--no-state", is_flag=True, help="Save no state. A restart may then lose rows.")
@click.option(
    "--start-over",
    is_flag=True,
    help="Take this site's rows out of the fit, and read its data again from the start, with any "
    "rotated logs. Give it for one start only.",
)
@click.option(
    "--estimate-file",
    metavar="FILE",
    help="Keep the current estimate in this file, as JSON. With -, print it after each round.",
)
@plugin_option
@click.option(
    "--wait",
    type=click.FloatRange(min=0.01),
    metavar="SECONDS",
    help="Give up after this long without a coordinator. [default: 120; inf for a service]",
)
def node(
    sensor: int,
    coordinator: str,
    key: Path | None,
    insecure: bool,
    bind: str | None,
    advertise: str | None,
    outbound_only: bool,
    data: str | None,
    follow: bool,
    baud: int | None,
    by: str | None,
    table: dict[str, Any],
    state: Path | None,
    no_state: bool,
    start_over: bool,
    estimate_file: str | None,
    wait: float | None,
) -> None:
    """Run one sensor of a network that `dremnet coordinator` leads.

    The sensor gets the scenario from the coordinator. Either of them may be started first. If
    the scenario is on measured data, name this site's rows with --data. For example:

    \b
      dremnet node --id 1 --coordinator 127.0.0.1:5555 --data log.csv --follow
    """

    def say(text: str) -> None:
        stream = sys.stderr if estimate_file == STANDARD_OUTPUT else sys.stdout
        click.echo(log_line(f"Sensor {sensor}: {text}", stream), stream)

    # Bad flags are reported now, before the sensor begins to wait for the coordinator.
    if wait and math.isnan(wait):
        raise InputError("--wait must be a number of seconds.")
    for flag, is_given in {"--follow": follow, "--baud": baud, "--start-over": start_over}.items():
        if is_given and not data:
            raise InputError(f"{flag} needs --data.")
    if outbound_only and (bind or advertise):
        raise InputError("--outbound-only listens nowhere, so it takes no --bind or --advertise.")
    if estimate_file and estimate_file != STANDARD_OUTPUT:
        for flag, path in {"--data": data, "--key": key}.items():
            if path and Path(path).resolve() == Path(estimate_file).resolve():
                raise InputError(f"--estimate-file would replace {path}, which is the {flag}.")
    home = parse_endpoint(coordinator, "--coordinator", DEFAULT_PORT)
    if not home.port:
        raise InputError("--coordinator needs the port that the coordinator printed, not 0.")
    told = parse_endpoint(advertise, "--advertise", 0) if advertise else None
    own = implied_bind(parse_endpoint(bind, "--bind", 0) if bind else None, told)
    if own and not key:
        require_protection(resolve_flag(own, "--bind"), None, insecure)
    warn(exposure(key, sensor) if key else None)
    if by is not None:
        column, equals, group = as_typed(by).partition("=")
        if not equals:
            raise InputError(f"--by needs this sensor's value too, as in --by {by}=north.")
        table |= {"by": column, "group": group.strip()}
    own_data = DataOptions(data or "", follow, baud, start_over, table, not no_state, state)
    options = SensorOptions(
        sensor,
        home,
        key,
        insecure,
        bind=own,
        advertise=told,
        outbound_only=outbound_only,
        data=own_data if data else None,
        state=None if no_state else state,
        estimate_file=estimate_file,
        wait=wait,
    )
    try:
        _on_stop(_interrupt_once)
        process = Sensor(options, say, warn)
        finish = process.run()
        _on_stop(signal.SIG_IGN)
    except KeyboardInterrupt:
        say("Stopped.")
        return
    if finish.status == "failed":
        raise RunError(f"The run failed after round {finish.last_round}. The coordinator says why.")
    say(f"The run ended after round {finish.last_round}: {finish.status}.")
    if process.state_file:
        say(f"Its state stays in {process.state_file}, in case the run is extended.")


def _on_stop(handler: Callable[..., None] | signal.Handlers) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def _interrupt_once(*_: object) -> None:
    """Raise KeyboardInterrupt, and ignore further signals so that leaving is not cut short."""
    _on_stop(signal.SIG_IGN)
    raise KeyboardInterrupt
