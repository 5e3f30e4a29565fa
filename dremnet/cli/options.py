"""Flags that several commands share."""

from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

from dremnet.cli.table_options import table_options
from dremnet.node.common.errors import warn
from dremnet.node.common.output import printable
from dremnet.node.common.plugins import load_plugins

Command = Callable[..., None]
Decorator = Callable[[Command], Command]
PATH = click.Path(path_type=Path)
count_option = partial(click.option, type=click.IntRange(min=1), metavar="N", show_default=True)

# Each of these flags is short for one `--set`.
_KEY_OF_FLAG = {
    "time": "source.time",
    "rounds": "rounds",
    "seed": "seed",
    "record_every": "record_every",
    "period": "period",
    "sync": "network.sync",
    "lookahead": "network.lookahead",
    "deadline": "network.deadline",
    "join_timeout": "network.join_timeout",
    "link_timeout": "network.link_timeout",
    "rejoin_timeout": "network.rejoin_timeout",
}


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _seconds(flag: str, help_text: str) -> Decorator:
    return click.option(flag, type=float, metavar="SECONDS", help=help_text)


def _parse_changes(_context: Any, _option: Any, assignments: tuple[str, ...]) -> dict[str, Any]:
    from dremnet.coordinator.scenario.overrides import parse_assignment

    return dict(map(parse_assignment, assignments))


def _load_plugins(context: click.Context, _option: click.Parameter, paths: tuple[str, ...]) -> None:
    load_plugins(paths)
    context.meta["plugins"] = paths  # for the commands that are suggested next


plugin_option = click.option(
    "--plugin",
    multiple=True,
    metavar="FILE",
    expose_value=False,
    callback=_load_plugins,
    help="Load your own estimators, sources, topologies, channels or attacks from a Python file. "
    "Repeatable.",
)
set_option = click.option(
    "--set",
    "changes",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_parse_changes,
    help="Change a scenario key, such as estimator.step.gain=2.2. Repeatable.",
)
folder_options = together(
    click.option(
        "--out", type=PATH, metavar="DIR", help="Where results go. [default: runs/NAME-TIME]"
    ),
    click.option("--overwrite", is_flag=True, help="Replace the results that --out holds."),
)
record_option = click.option(
    "--record-every", type=int, metavar="N", help="Record the estimates of every Nth round only."
)
network_options = together(
    _seconds("--period", "Start a round this often. [default: as fast as possible]"),
    click.option(
        "--sync",
        type=click.Choice(["barrier", "clock"]),
        help="With barrier, each round waits for every sensor. With clock, each sensor starts a "
        "round every --period, and goes on through any failure. [default: barrier]",
    ),
    click.option(
        "--lookahead",
        type=int,
        metavar="W",
        help="Let the sensors do W rounds between two reports to the coordinator, which is "
        "faster. [default: 1]",
    ),
    _seconds("--deadline", "Go on without a sensor or link that is silent this long. [default: 4]"),
    _seconds("--join-timeout", "Wait this long for all sensors to join. [default: 120]"),
    _seconds("--link-timeout", "Wait this long for the sensors' links to connect. [default: 30]"),
    _seconds(
        "--rejoin-timeout",
        "If all sensors are lost, wait this long for one to return. [default: 20]",
    ),
)
worker_options = together(
    count_option("--jobs", default=1, show_default=False, help="Use N cores."),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Run the trials on the Dask cluster at this address."
    ),
)


def trial_options(default: int) -> Decorator:
    trials = count_option(
        "--trials",
        default=default,
        metavar="M",
        help="Repeat the run M times, each with new random numbers.",
    )
    return together(trials, worker_options)


def takes_scenario(command: Command) -> Command:
    """Add SCENARIO and its flags, and call the command with the loaded `scenario`."""

    @click.argument("scenario")
    @click.option("--rounds", type=int, metavar="N", help="The number of rounds.")
    @click.option("--seed", type=int, metavar="S", help="The seed of all random numbers.")
    @click.option("--time", hidden=True)
    # The flags for reading files are accepted, as errors about data tell the user to add them.
    @partial(table_options, hidden=True)
    @set_option
    @plugin_option
    @wraps(command)
    def load_and_call(
        scenario: str, changes: dict[str, Any], table: dict[str, Any], **flags: Any
    ) -> None:
        from dremnet.coordinator.scenario import load_scenario
        from dremnet.workflows.warnings import load_to_run

        given = {key: flags.pop(flag, None) for flag, key in _KEY_OF_FLAG.items()}
        changes |= {key: value for key, value in given.items() if value is not None}
        stated = load_scenario(scenario, changes).resolved["source"] if table else {}
        for key, value in table.items():
            changes[f"source.{key}"] = stated.get(key, []) + value if type(value) is list else value
        # `compare` warns of settings without effect itself, as one of its variants may use them.
        load = partial(load_scenario, warn=warn) if "vary" in flags else load_to_run
        loaded = load(scenario, changes)
        if (read := loaded.topology.what_was_read(loaded.sensors)) and not flags.get("as_json"):
            click.echo(printable(read))
        command(scenario=loaded, **flags)

    return load_and_call


def from_environment(command: click.Command) -> click.Command:
    """Let each --some-flag also come from DREMNET_SOME_FLAG."""
    for option in command.params:
        if isinstance(option, click.Option):
            option.envvar = "DREMNET_" + option.opts[0].lstrip("-").replace("-", "_").upper()
    command.epilog = "Each --some-flag can also be set as DREMNET_SOME_FLAG."
    return command


ssh_option = click.option(
    "--ssh",
    metavar="COMMAND",
    help="The command that reaches a host, such as 'ssh -F lab.config'. [default: ssh]",
)
