"""`dremnet compare`: simulate variants of a scenario, and print them in one table."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from dremnet.cli.options import folder_options, record_option, takes_scenario, trial_options
from dremnet.cli.outcome import new_table, show_folder, show_table
from dremnet.cli.terminal import TerminalObserver, say, warn
from dremnet.coordinator.metrics.bound import bound_name
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.output import printable
from dremnet.simulator.monte_carlo import worker_pool
from dremnet.workflows.comparing import Comparison, compare_variants
from dremnet.workflows.variants import NAMED, make_variants, parse_variation


@click.command("compare")
@takes_scenario
@click.option(
    "--estimators",
    multiple=True,
    metavar="A,B",
    help=f"Some of {', '.join(NAMED)}, or your own kinds. [default: all, unless --vary is given]",
)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=V1,V2",
    help="Try these values of a scenario key, such as topology.radius=1,3,10. Repeatable.",
)
@trial_options(default=20)
@folder_options
@record_option
def compare(
    scenario: Scenario,
    estimators: tuple[str, ...],
    vary: tuple[str, ...],
    trials: int,
    jobs: int,
    scheduler: str | None,
    out: Path | None,
    overwrite: bool,
) -> None:
    """Simulate estimators or settings of SCENARIO side by side, on the same noise.

    An estimator of another family than the scenario's runs with its own default step size and μ.
    What --set says holds for them all.
    """
    names = [name.strip() for listed in estimators for name in listed.split(",")]
    values = dict(map(parse_variation, vary))
    if len(values) < len(vary):
        raise InputError("--vary names a key twice. List all its values once: KEY=V1,V2,V3")
    context = click.get_current_context()
    changes = context.params["changes"]
    shared = {key: value for key, value in changes.items() if key.startswith("estimator.")}
    variants = make_variants(scenario, names, values, shared, warn)
    if context.get_parameter_source("trials") is ParameterSource.DEFAULT and all(
        each.source.kind == "files" and not each.faults for _, each in variants
    ):
        trials = 1  # nothing is random, so more would only repeat it
    folder = out or default_folder(f"{scenario.name}-compare")
    with worker_pool(jobs, scheduler) as workers, TerminalObserver() as observer:
        comparison = compare_variants(variants, trials, observer, workers, folder, overwrite)
    show_comparison(comparison)
    if not comparison.runs:
        raise RunError("Every variant diverged.")
    show_folder(folder)


def show_comparison(comparison: Comparison) -> None:
    rows = comparison.table
    columns = {
        "MSE": [_number(row["mse"]) for row in rows],
        "95% band": [_band(row, comparison.trials) for row in rows],
        "median": [_number(row["mse_median"]) * (comparison.trials > 1) for row in rows],
        "V1": [_number(row["v1"]) for row in rows],
        "V2": [_number(row["v2"]) for row in rows],
        "× bound": [_number(row["ratio"]) for row in rows],
        "worst RMSE": [_number(row["worst_rmse"], 6) for row in rows],
        "floats sent": [f"{row['floats_sent']:,}" for row in rows],
        "bytes sent": [f"{row['bytes_sent']:,}" for row in rows],
    }
    shown = {heading: cells for heading, cells in columns.items() if any(cells)}
    if rows:
        table = new_table("", *shown)
        for row, *cells in zip(rows, *shown.values(), strict=True):
            table.add_row(printable(row["label"]) + " (diverged)" * bool(row["diverged"]), *cells)
        show_table(table)
        rounds = {row["rounds"] for row in rows}
        when = f"round {rounds.pop():,}" if len(rounds) == 1 else "the last round"
        say(f"At {when}, over {comparison.trials:,} trial{'s' * (comparison.trials > 1)}.")
    if "MSE" in shown:
        names = {bound_name(run.scenario): None for run in comparison.runs.values()}
        bound = f" The bound is the {' or the '.join(names)}." * ("× bound" in shown)
        say(f"MSE = V1 (network mean) + V2 (disagreement).{bound}")
    if "worst RMSE" in shown:
        say("Worst RMSE is the largest error of a sensor's estimate in predicting all the data.")
    for warning in comparison.warnings():
        say(warning, "yellow")


def _number(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _band(row: dict[str, Any], trials: int) -> str:
    if trials == 1 or None in (row["mse_low"], row["mse_high"]):
        return ""
    return f"{row['mse_low']:.3g} to {row['mse_high']:.3g}"
