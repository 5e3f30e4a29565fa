"""`dremnet paper`: regenerate the data of the paper's figures."""

import shlex
from pathlib import Path
from typing import Any

import click

from dremnet.cli.compare import show_comparison
from dremnet.cli.options import count_option, folder_options, worker_options
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.node.common.errors import InputError
from dremnet.simulator.simulation import Study
from dremnet.workflows.comparing import INDEX, compare_variants
from dremnet.workflows.paper import FIGURES


@click.command(
    "paper",
    epilog="\b\n" + "\n".join(f"{name:13} {figure.shows}" for name, figure in FIGURES.items()),
)
@click.argument("figures", nargs=-1)
@count_option(
    "--trials",
    metavar="M",
    help="The number of trials. [default: 1,000 for fig1 and fig3, and 20 for the others]",
)
@count_option("--rounds", help="Simulate N rounds, in place of the paper's number.")
@worker_options
@folder_options
def paper(
    figures: tuple[str, ...], trials: int | None, rounds: int | None, out: Path | None, **how: Any
) -> None:
    """Compute the figures of Yan and Ishii's paper on DREM again.

    Name some of the FIGURES below, or none for all of them, which takes some minutes. Each figure
    gets a folder that `dremnet report` can draw. docs/paper.md says which results reproduce.
    """
    if unknown := next((name for name in figures if name not in FIGURES), None):
        raise InputError(f"There is no figure '{unknown}'. Choose from: {', '.join(FIGURES)}.")
    names = list(dict.fromkeys(figures or FIGURES))
    folder = out or default_folder("paper")
    prepare_folder(folder, how["overwrite"], tuple(f"{name}/{INDEX}" for name in names))
    for name in names:
        figure = FIGURES[name]
        say(f"{name}: {figure.shows}", "bold")
        study = Study(trials or figure.trials, **how)
        with TerminalObserver() as observer:
            made = compare_variants(figure.variants(rounds), study, observer, folder / name)
        show_comparison(made)
        say()
    example = shlex.quote(str(folder / names[-1]))
    say(f"Results are in {folder}. For figures, such as the last: dremnet report {example}")
