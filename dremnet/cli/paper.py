"""`dremnet paper`: regenerate the data of the paper's figures."""

import shlex
from pathlib import Path

import click

from dremnet.cli.compare import show_comparison
from dremnet.cli.options import folder_options
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.node.common.errors import InputError, suggest
from dremnet.simulator.cluster import worker_pool
from dremnet.simulator.simulation import Study
from dremnet.workflows.comparing import INDEX, compare_variants
from dremnet.workflows.paper import FIGURES

_POSITIVE = click.IntRange(min=1)


@click.command(
    "paper",
    epilog="\b\n" + "\n".join(f"{name:13} {figure.shows}" for name, figure in FIGURES.items()),
)
@click.argument("figures", nargs=-1)
@click.option(
    "--trials", type=_POSITIVE, metavar="M", help="[default: 1,000 for example 1, and else 20]"
)
@click.option("--rounds", type=_POSITIVE, metavar="N", help="Replace each figure's own number.")
@click.option("--jobs", type=_POSITIVE, default=1, metavar="N", help="Use N cores.")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster.")
@folder_options
def paper(
    figures: tuple[str, ...],
    trials: int | None,
    rounds: int | None,
    jobs: int,
    scheduler: str | None,
    out: Path | None,
    overwrite: bool,
) -> None:
    """Regenerate the data of the paper's result figures, or only of those named.

    Each figure gets a folder like that of `dremnet compare`.
    """
    if unknown := next((name for name in figures if name not in FIGURES), None):
        raise InputError(f"There is no figure '{unknown}'. {suggest(unknown, FIGURES)}")
    names = list(dict.fromkeys(figures or FIGURES))
    folder = out or default_folder("paper")
    prepare_folder(folder, overwrite, tuple(f"{name}/{INDEX}" for name in names))
    with worker_pool(jobs, scheduler) as workers:
        for name in names:
            figure = FIGURES[name]
            say(f"{name}: {figure.shows}", "bold")
            variants, count = figure.variants(rounds), trials or figure.trials
            with TerminalObserver() as observer:
                made = compare_variants(
                    variants, Study(count, workers, overwrite), observer, folder / name
                )
            show_comparison(made)
            say()
    example = shlex.quote(str(folder / names[-1]))
    say(f"Results are in {folder}. For figures, such as the last: dremnet report {example}")
