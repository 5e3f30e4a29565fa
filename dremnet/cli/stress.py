"""`dremnet stress`: which failures hurt a network most."""

import json
from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import count_option, folder_options, takes_scenario, trial_options
from dremnet.cli.outcome import new_table, show_table
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.scenario import Scenario
from dremnet.simulator.simulation import Study
from dremnet.workflows.stress import BUDGET, FILES, Stress, stress_test

_SHOWN = 12


@click.command("stress")
@takes_scenario
@count_option("--failures", default=1, help="How many sensors and links fail together.")
@count_option(
    "--budget",
    default=BUDGET,
    metavar="CASES",
    help="Try at most this many cases. If there are more, search for the worst.",
)
@trial_options(default=20)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@folder_options
def stress(
    scenario: Scenario, failures: int, budget: int, as_json: bool, out: Path | None, **how: Any
) -> None:
    """Find the sensors and links of SCENARIO whose failure would hurt most.

    Each is taken out in turn, and the cases are ranked by the mean squared error of the sensors
    that remain. The command also finds the loss rate at which the error doubles, and the new link
    that would most improve the worst case. It draws the network, coloured by the harm of each
    failure, and writes the worst case as a scenario.
    """
    folder = out or default_folder(f"{scenario.name}-stress")
    with TerminalObserver() as observer:
        watcher = Observer() if as_json else observer
        result = stress_test(scenario, failures, budget, Study(**how), watcher, folder)
    if as_json:
        click.echo(json.dumps(result.as_dict(), indent=2))
    else:
        _show(result)
        say(f"Results are in {folder}: {', '.join(FILES)}.")


def _show(result: Stress) -> None:
    table, tried = new_table("taken out", "MSE", "× whole"), len(result.cases)
    table.add_column("why" if any(case.cause for case in result.cases) else "")
    for case in result.cases[:_SHOWN]:
        table.add_row(case.label, f"{case.mse:.3g}", f"{case.harm:.3g}", case.cause)
    show_table(table)
    say(
        f"The MSE is that of the sensors that remain, at round {result.scenario.rounds:,} and over "
        f"{result.trials:,} trials. The whole network has {result.mse:.3g}."
    )
    if tried == result.possible:
        say(f"All {tried:,} cases were tried.")
    if doubling := result.doubling:
        say(
            f"The error doubles at {doubling.probability:.1%} loss. With another seed, that loss "
            f"makes it {doubling.harm_with_another_seed:.2g} times as large."
        )
    if result.added_link:
        (i, j), before, after, *again = result.added_link
        say(
            f"A link between sensors {i} and {j} helps most: the worst case goes from {before:.3g} "
            f"to {after:.3g}, and with another seed from {again[0]:.3g} to {again[1]:.3g}."
        )
    for note in result.notes:
        say(note)
