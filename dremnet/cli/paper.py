"""`dremnet paper`: simulate each result figure of the paper again, as a comparison."""

import shlex
from pathlib import Path
from typing import Any, NamedTuple

import click

from dremnet.cli.compare import show_comparison
from dremnet.cli.options import count_option, folder_options, worker_options
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.coordinator.scenario import load_scenario
from dremnet.node.common.errors import InputError
from dremnet.simulator.simulation import Study
from dremnet.topologies.bundled import bundled_scenarios
from dremnet.workflows.comparing import INDEX, compare_variants
from dremnet.workflows.variants import make_variants

_TABLE_1 = ("drem", "lms", "nlms", "matveev", "local-pe")
_PLOTTED_STEP = {"rounds": 49, "estimator.step.gain": 2.2}
# The paper gives no step size for example 2. `check` suggests nearly this for example2-excited.
_WORKING_STEP = {"record_every": 30, "estimator.step": {"gain": 460.0, "offset": 460.0}}


class Figure(NamedTuple):
    shows: str
    scenario: str
    trials: int
    changes: dict[str, Any]
    estimators: tuple[str, ...] = ()
    vary: dict[str, list[Any]] | None = None


def _example_2(how: str, scenario: str) -> Figure:
    return Figure(f"Example 2 {how}", scenario, 20, _WORKING_STEP, _TABLE_1)


FIGURES = {
    "fig1": Figure(
        "Example 1 without communication",
        "example1",
        1000,
        _PLOTTED_STEP | {"topology.kind": "isolated"},
        ("drem",),
    ),
    "fig3": Figure("Example 1 on the switching graph", "example1", 1000, _PLOTTED_STEP, ("drem",)),
    "fig4": _example_2("on the ring, as printed", "example2"),
    "fig4-excited": _example_2("on the ring, with excitation", "example2-excited"),
    "fig5": _example_2("with one edge a round, as printed", "example2-one-edge"),
    "fig5-excited": _example_2(
        "with one edge a round, with excitation", "example2-excited-one-edge"
    ),
    "fig7": Figure(
        "Example 3 with three radii",
        "example3",
        20,
        {"record_every": 5},
        vary={"topology.radius": [1, 3, 10]},
    ),
}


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
        changes = figure.changes | {"rounds": rounds} if rounds else figure.changes
        scenario = load_scenario(bundled_scenarios()[figure.scenario], changes)
        variants = make_variants(scenario, figure.estimators, figure.vary)
        study = Study(trials or figure.trials, **how)
        with TerminalObserver() as observer:
            made = compare_variants(variants, study, observer, folder / name)
        show_comparison(made)
        say()
    example = shlex.quote(str(folder / names[-1]))
    say(f"Results are in {folder}. For figures, such as the last: dremnet report {example}")
