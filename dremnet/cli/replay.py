from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import PATH, plugin_option, set_option
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.folder import read_scenario
from dremnet.coordinator.scenario import load_scenario
from dremnet.node.common.errors import RunError
from dremnet.workflows.replaying import TOLERANCE, replay_folder


@click.command("replay")
@click.argument("folder", type=PATH, metavar="DIR")
@set_option
@plugin_option
def command(folder: Path, changes: dict[str, Any]) -> None:
    """Recompute the run in DIR from its record of who used which message, and verify it.

    Exits 1, naming the first round and sensor that differ, if any does. If the run's data files
    have moved, say where they are with --set source.files=[...].
    """
    scenario = load_scenario(read_scenario(folder), changes)
    with TerminalObserver() as observer:
        replay = replay_folder(folder, scenario, observer)
    if replay.problem:
        raise RunError(replay.problem)
    say(
        f"Verified {replay.rounds:,} rounds of {scenario.sensors:,} sensors. "
        f"The largest difference is {replay.largest_difference:.2g}."
    )
    if replay.sensitive_rounds:
        say(
            f"In {replay.sensitive_rounds:,} of them it is above {TOLERANCE:g}, but they are so "
            "ill-conditioned that rounding explains it, as on another processor."
        )
