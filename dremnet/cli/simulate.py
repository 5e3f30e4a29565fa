from pathlib import Path

import click

from dremnet.cli.options import folder_options, record_option, takes_scenario, trial_options
from dremnet.cli.outcome import show_outcome
from dremnet.cli.terminal import TerminalObserver
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.scenario import Scenario
from dremnet.simulator.simulation import simulate_scenario
from dremnet.simulator.workers import worker_pool


@click.command("simulate")
@takes_scenario
@trial_options(default=1)
@folder_options
@record_option
def command(
    scenario: Scenario,
    trials: int,
    jobs: int,
    scheduler: str | None,
    out: Path | None,
    overwrite: bool,
) -> None:
    """Run Monte Carlo trials of SCENARIO without sockets. The first trial equals `dremnet run`."""
    folder = out or default_folder(scenario.name)
    with worker_pool(jobs, scheduler) as workers, TerminalObserver() as observer:
        run = simulate_scenario(scenario, trials, observer, workers, folder, overwrite)
    show_outcome(scenario, run.summary, folder)
