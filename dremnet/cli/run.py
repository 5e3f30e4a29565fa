"""`dremnet run` starts a whole network, and `dremnet coordinator` starts only its coordinator."""

import math
import os
import shlex
import sys
from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import (
    PATH,
    folder_options,
    from_environment,
    network_options,
    record_option,
    ssh_option,
    takes_scenario,
)
from dremnet.cli.outcome import show_outcome
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.process.interrupts import InterruptedRunError
from dremnet.coordinator.process.server import ServerOptions, coordinate
from dremnet.coordinator.record.folder import as_resumed, default_folder, with_changed_faults
from dremnet.coordinator.record.resume import can_resume, completed_run
from dremnet.coordinator.scenario import Scenario
from dremnet.deploy.layout import IN_COMPOSE
from dremnet.node.common.errors import DivergenceError, DremnetError, InputError, warn
from dremnet.node.transport.addresses import DEFAULT_PORT, parse_endpoint
from dremnet.node.transport.keys import COORDINATOR, exposure
from dremnet.workflows.running import Launch, run_network
from dremnet.workflows.warnings import warn_before_run


@click.command("run")
@takes_scenario
@folder_options
@record_option
@network_options
@click.option(
    "--keys",
    type=PATH,
    metavar="DIR",
    help="Admit only these keys, from `dremnet keys`, and encrypt all traffic.",
)
@click.option(
    "--hosts",
    metavar="HOST,HOST",
    help="Run the sensors on these machines, over SSH. They share the sensors out in blocks, "
    "unless you write north=1-2,south=3-8.",
)
@ssh_option
@click.option(
    "--bind",
    metavar="HOST:PORT",
    help="Where the coordinator listens for the hosts. [default: a free port on every interface]",
)
def run(scenario: Scenario, out: Path | None, **how: Any) -> None:
    """Run SCENARIO with a process for each sensor, on this machine or on --hosts.

    \b
        dremnet run example1
        dremnet run example1 --hosts north,south
        dremnet run playground --rounds 600 --out demo

    SCENARIO is a TOML file, or a name from `dremnet scenarios`. The command prints each sensor's
    last estimate, and records the run in a folder. A run on several hosts or on measured data
    makes keys for itself, which encrypt its traffic and shut out everyone else.
    """
    warn_before_run(scenario)
    folder = out or default_folder(scenario.name)
    with TerminalObserver(scenario) as observer:
        summary = run_network(scenario, folder, observer, Launch(**how))
    show_outcome(with_changed_faults(folder, scenario), summary, folder)


@from_environment
@click.command("coordinator")
@takes_scenario
@click.option(
    "--bind",
    default=f"127.0.0.1:{DEFAULT_PORT}",
    show_default=True,
    metavar="HOST:PORT",
    help="Where to listen. To let other machines in, use 0.0.0.0:5555 and give --key.",
)
@click.option(
    "--key", type=PATH, metavar="FILE", help="The file coordinator.key, from `dremnet keys`."
)
@click.option("--insecure", is_flag=True, help="Use no keys, and admit whoever reaches the port.")
@folder_options
@click.option("--resume", is_flag=True, help="Continue the run in --out from its last round.")
@click.option(
    "--service",
    is_flag=True,
    help="Run unattended: start or resume the run in --out, and wait for sensors without limit.",
)
@click.option(
    "--await-lost",
    "awaits_lost",
    is_flag=True,
    help="When a sensor is lost, wait up to --join-timeout for it before the next round.",
)
@click.option(
    "--allow-faults", is_flag=True, help="Let `dremnet fault` add faults even with --service."
)
@click.option(
    "--keep-days",
    type=float,
    default=math.inf,
    metavar="N",
    help="Remove rounds from the record after N days of running. [default: keep all]",
)
@record_option
@network_options
def coordinator(scenario: Scenario, bind: str, out: Path | None, **how: Any) -> None:
    """Run only the coordinator of SCENARIO, for sensors that you start with `dremnet node`.

    \b
        dremnet keys --sensors 4
        dremnet coordinator example1 --bind 0.0.0.0:5555 --key keys/coordinator.key

    The coordinator tells the sensors who sends to whom in each round, and records their
    estimates. You can start it before or after them. docs/deployment.md has a whole example.
    """
    folder = out or default_folder(scenario.name)
    options = ServerOptions(folder, parse_endpoint(bind, "--bind", DEFAULT_PORT), **how)
    resume, service = options.resume, options.service
    if not options.keep_days > 0:
        raise click.UsageError("--keep-days needs a number above 0, such as 30 or 0.5.")
    if resume and (options.overwrite or not out):
        raise click.UsageError("--resume needs --out, the run's folder, and no --overwrite.")
    if service and (options.overwrite or not out):
        raise click.UsageError(
            "--service needs --out, the folder that every boot goes on in, and no --overwrite."
        )
    scenario = as_resumed(folder, scenario) if resume or service else scenario
    warn(exposure(options.key, COORDINATOR) if options.key else None)
    if service and (summary := completed_run(folder, scenario)):
        say(f"The run in {folder} is complete. Another --out begins a new one.")
        show_outcome(with_changed_faults(folder, scenario), summary, folder)
        return
    warn_before_run(scenario, read_files=False)  # a coordinator never sees a measurement
    try:
        with TerminalObserver(scenario) as observer:
            summary = coordinate(scenario, options, observer)
    except DremnetError as error:
        was_stopped = isinstance(error, InterruptedRunError)
        if service and was_stopped:
            then = "The" if scenario.is_clocked else "The sensors wait, and the"
            say(f"{error} {then} same command goes on from there.")
            return
        would_recur = (DivergenceError, InputError) if resume else DivergenceError
        if not (service or isinstance(error, would_recur)) and can_resume(folder, scenario):
            error.args = (f"{error} To resume the run: {_resume_command(folder)}",)
        if was_stopped and scenario.is_clocked:
            # Nothing has failed, but the exit status still says that the run is not complete.
            say(str(error))
            sys.exit(1)
        raise
    show_outcome(with_changed_faults(folder, scenario), summary, folder)


def _resume_command(folder: Path) -> str:
    """The present command with --resume, so that its address, key and plug-ins stay the same."""
    if IN_COMPOSE in os.environ:
        return "docker compose start"
    words = [word for word in sys.argv[1:] if word not in ("--overwrite", "--resume")]
    if not any(word.partition("=")[0] == "--out" for word in words):
        words += ["--out", str(folder)]
    return shlex.join(["dremnet", *words, "--resume"])
