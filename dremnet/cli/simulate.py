"""`dremnet simulate` and `dremnet replay`: a run computed in one process, without sockets."""

from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import (
    PATH,
    folder_options,
    plugin_option,
    record_option,
    set_option,
    takes_scenario,
    trial_options,
)
from dremnet.cli.outcome import show_outcome
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.folder import default_folder, read_scenario
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.errors import RunError
from dremnet.simulator.simulation import Study, simulate_scenario
from dremnet.workflows.exporting import export_run, require_exportable
from dremnet.workflows.replaying import TOLERANCE, replay_folder


@click.command("simulate")
@takes_scenario
@trial_options(default=1)
@click.option(
    "--keep-going",
    is_flag=True,
    help="Leave out and count the trials whose numbers overflow, and do not stop.",
)
@folder_options
@record_option
def simulate(scenario: Scenario, out: Path | None, **study_options: Any) -> None:
    """Simulate SCENARIO in one process, once or many times.

    \b
        dremnet simulate example1 --trials 100

    SCENARIO is a TOML file, or a name that `dremnet scenarios` lists. Each trial has its own noise,
    and the first gives the same estimates as `dremnet run`. With several trials, the mean squared
    error (MSE) comes with a 95% confidence band.
    """
    folder = out or default_folder(scenario.name)
    with TerminalObserver() as observer:
        run = simulate_scenario(scenario, Study(**study_options), observer, folder)
    show_outcome(scenario, run.summary, folder)


@click.command("replay")
@click.argument("folder", type=PATH, metavar="DIR")
@click.option(
    "--export",
    type=PATH,
    metavar="FILE",
    help="Write a scenario that repeats this run, with its real failures as scripted faults.",
)
@click.option("--overwrite", is_flag=True, help="Replace the file that --export names.")
@set_option
@plugin_option
def replay(folder: Path, export: Path | None, overwrite: bool, changes: dict[str, Any]) -> None:
    """Compute the run in DIR again, and verify its recorded estimates.

    The run's record says which messages arrived, so its faults are repeated too. If an estimate
    differs, the command names the first such round and sensor, and exits with status 1.

    Pass the same --plugin files that the run had. If its data files have moved, say where they are
    with --set 'source.files=[...]'.
    """
    scenario = load_scenario(read_scenario(folder), changes)
    if export:
        require_exportable(scenario, export, overwrite)
    with TerminalObserver() as observer:
        checked = replay_folder(folder, scenario, observer)
    if checked.problem:
        raise RunError(checked.problem)
    say(
        f"Verified {checked.rounds:,} rounds of {scenario.sensors:,} sensors. "
        f"The largest difference is {checked.largest_difference:.2g}."
    )
    if checked.sensitive_rounds:
        say(
            f"In {checked.sensitive_rounds:,} of them it is above {TOLERANCE:g}, but they are so "
            "ill-conditioned that rounding explains it, as on another processor."
        )
    if export:
        found = export_run(folder, scenario, export)
        say(
            f"Wrote {export}, with the run's {len(scenario.faults):,} scripted and injected faults "
            f"and {found:,} real ones. Simulating it gives the run's estimates."
        )
