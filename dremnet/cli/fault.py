"""`dremnet fault`: break a live run by hand, and heal it."""

from pathlib import Path

import click

from dremnet.cli.options import PATH
from dremnet.cli.terminal import say
from dremnet.coordinator.record.folder import newest_run
from dremnet.coordinator.rounds.injection import FaultRequest
from dremnet.coordinator.scenario.faults import FAULT_SECTIONS, FaultSection
from dremnet.coordinator.scenario.overrides import parse_assignment
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.errors import InputError, warn
from dremnet.workflows.injecting import change_faults, faults_in_force, wait_for_run, when

_SHARED_KEYS = FaultSection.model_fields
_KINDS = "\n".join(
    f"{kind:10} {', '.join(key for key in model.model_fields if key not in _SHARED_KEYS)}"
    for kind, model in sorted(FAULT_SECTIONS.items())
    if kind != "given"  # Only `replay --export` writes it.
)


@click.command("fault", epilog=f"\b\nThe kinds, and their keys:\n{_KINDS}")
@click.argument("folder", type=PATH, metavar="DIR")
@click.argument("words", nargs=-1, metavar="[KIND [KEY=VALUE]...]")
@click.option(
    "--for",
    "duration",
    type=click.IntRange(1, MAX_ROUNDS),
    metavar="ROUNDS",
    help="End the fault after this many rounds. [default: until it is healed]",
)
@click.option(
    "--heal", is_flag=True, help="End the faults with these numbers, or all if none is given."
)
def fault(folder: Path, words: tuple[str, ...], duration: int | None, heal: bool) -> None:
    """Add a fault to the live run in DIR, heal one, or list those in force.

    \b
        dremnet fault demo partition 'groups=[[1,2]]' --for 30
        dremnet fault demo loss probability=0.5
        dremnet fault demo
        dremnet fault demo --heal 2

    KIND and its keys are the same as in a scenario's [[faults]], which docs/faults.md explains.
    KIND may also be a Channel or an Attack from a plug-in that the run was started with. If DIR
    holds several runs, the newest one is used.
    """
    folder = newest_run(folder) or folder
    if duration and (heal or not words):
        raise click.UsageError("--for says how long a new fault lasts, so it needs a KIND.")
    if heal:
        if wrong := next((word for word in words if not word.isdecimal()), None):
            raise InputError(
                f"--heal takes the numbers that `dremnet fault DIR` lists, not '{wrong}'."
            )
        request = FaultRequest(heal=list(map(int, words)), heal_all=not words)
    elif words:
        keys = dict(parse_assignment(word, example="probability=0.3") for word in words[1:])
        request = FaultRequest(add=keys | {"kind": words[0]}, duration=duration)
    else:
        wait_for_run(folder)
        listed = [f"{each.number}. {each.text}, {when(each)}" for each in faults_in_force(folder)]
        for line in listed or ["No fault is in force."]:
            say(line)
        return
    change = change_faults(folder, request, say)
    say(str(change))
    warn(*change.warnings)
