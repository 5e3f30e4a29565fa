from pathlib import Path

import click

from dremnet.cli.check import warn_of_trouble
from dremnet.cli.options import PATH, folder_options, network_options, record_option, takes_scenario
from dremnet.cli.outcome import show_outcome
from dremnet.cli.terminal import TerminalObserver
from dremnet.coordinator.record.accuracy import plain_truth
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.scenario import Scenario
from dremnet.workflows.running import run_locally


@click.command("run")
@takes_scenario
@folder_options
@record_option
@network_options
@click.option("--keys", type=PATH, metavar="DIR", help="Encrypt all traffic with these keys.")
def command(scenario: Scenario, out: Path | None, overwrite: bool, keys: Path | None) -> None:
    """Run SCENARIO on this machine: a coordinator, and one OS process per sensor.

    SCENARIO is a TOML file, or a name from `dremnet scenarios`.
    """
    warn_of_trouble(scenario)
    folder = out or default_folder(scenario.name)
    with TerminalObserver(plain_truth(scenario)) as observer:
        summary = run_locally(scenario, folder, observer, overwrite, keys)
    show_outcome(scenario, summary, folder)
