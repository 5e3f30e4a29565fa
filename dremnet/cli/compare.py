"""`dremnet compare`: simulate variants of a scenario, and print them in one table."""

from pathlib import Path
from statistics import median_high
from typing import Any

import click
import numpy as np
from click.core import ParameterSource

from dremnet.cli.options import (
    count_option,
    folder_options,
    record_option,
    takes_scenario,
    trial_options,
)
from dremnet.cli.outcome import new_table, show_folder, show_table
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.metrics.band import rank_key, shared_text
from dremnet.coordinator.metrics.bound import bound_name
from dremnet.coordinator.record.folder import default_folder
from dremnet.coordinator.scenario import Scenario
from dremnet.display.scene.labels import count, shorten
from dremnet.frames import with_metric_columns
from dremnet.node.common.errors import InputError, RunError, warn
from dremnet.node.common.output import printable
from dremnet.simulator.simulation import Study
from dremnet.workflows.comparing import Comparison, compare_variants, metric_columns
from dremnet.workflows.variants import NAMED, make_variants, parse_variation, show_setting


@click.command("compare")
@takes_scenario
@click.option(
    "--estimators",
    multiple=True,
    metavar="A,B",
    help=f"Compare these estimators. The usual ones are {', '.join(NAMED)}. You can also name "
    "pooled, kalman or a plug-in's kind.",
)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=V1,V2",
    help="Try these values of a scenario key, such as topology.radius=1,3,10. Repeatable.",
)
@count_option(
    "--steady",
    help="Rank by the mean squared error over the last N rounds, and not only the last one.",
)
@trial_options(default=20)
@folder_options
@record_option
def compare(
    scenario: Scenario,
    estimators: tuple[str, ...],
    vary: tuple[str, ...],
    steady: int | None,
    out: Path | None,
    **how: Any,
) -> None:
    """Simulate estimators or settings of SCENARIO side by side, on the same noise.

    \b
        dremnet compare example1 --estimators drem,least-squares
        dremnet compare loss --vary faults.0.probability=0,0.3,0.6 --steady 100

    Each of the scenario's [variants] runs with each of --estimators and each value of --vary. If
    there are none of these, the usual estimators are compared.

    An estimator that is unlike the scenario's own gets its default step size, and the output lists
    the settings that each one used. --set applies to all of them, unless a variant or --vary sets
    the same key.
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
        each.scenario.source.is_data and not each.scenario.all_faults for each in variants
    ):
        how["trials"] = 1  # Nothing is random, so further trials would only repeat the first.
    folder = out or default_folder(f"{scenario.name}-compare")
    with TerminalObserver() as observer:
        comparison = compare_variants(variants, Study(steady=steady or 0, **how), observer, folder)
    show_comparison(comparison)
    if not comparison.runs:
        raise RunError("Every variant diverged.")
    show_folder(folder)


def show_comparison(comparison: Comparison) -> None:
    if comparison.table:
        _show_figures(comparison)
        _show_settings(comparison.table)
    warn(*comparison.warnings())


def _show_figures(comparison: Comparison) -> None:
    """Print the columns that hold anything, and say what they mean."""
    rows, trials, steady = comparison.table, comparison.trials, comparison.table[0]["steady"]
    ranks = [rank_key(row) for row in rows] if steady else []
    columns = {
        "rank": [str(1 + sum(other < own for other in ranks)) for own in ranks],
        "MSE": [_number(row["mse"]) for row in rows],
        "95% band": [_band(row, trials) for row in rows],
        "median": [_number(row["mse_median"]) for row in rows] if trials > 1 else [],
        "V1": [_number(row["v1"]) for row in rows],
        "V2": [_number(row["v2"]) for row in rows],
        "× bound": [_number(row["ratio"]) for row in rows],
        "worst RMSE": [_number(row["worst_rmse"], 6) for row in rows],
        "floats sent": [f"{row['floats_sent']:,}" for row in rows],
        "bytes sent": [f"{row['bytes_sent']:,}" for row in rows],
        "seconds": [_number(row["seconds"], 4) for row in rows],
    } | _times_to_target(comparison)
    own = {shorten(k): list(map(_number, v)) for k, v in metric_columns(rows).items()}
    columns = with_metric_columns(columns, own)
    shown = {heading: cells for heading, cells in columns.items() if any(cells)}
    table = new_table("", *shown)
    for row, *cells in zip(rows, *shown.values(), strict=True):
        table.add_row(printable(row["label"]) + (" (diverged)" if row["diverged"] else ""), *cells)
    show_table(table)
    rounds = {row["rounds"] for row in rows}
    when = f"round {rounds.pop():,}" if len(rounds) == 1 else "the last round"
    when = f"Means of the last {steady:,} rounds" if steady else f"At {when}"
    say(f"{when}, over {count(trials, 'trial')}.")
    scenarios = [run.scenario for run in comparison.runs.values()]
    if trials > 1:
        for text in sorted(filter(None, set(map(shared_text, scenarios)))):
            say(text)
    if "MSE" in shown:
        names = " or the ".join(dict.fromkeys(map(bound_name, scenarios)))
        bound = f" The bound is the {names}." if "× bound" in shown else ""
        say(f"MSE = V1 (network mean) + V2 (disagreement).{bound}")
        if not all(each.sound.all() for each in scenarios):
            say("A sensor that ever misreads, lies or attacks is left out of every round's MSE.")
    if "worst RMSE" in shown:
        say("Worst RMSE is the largest error of a sensor's estimate in predicting all the data.")


def _show_settings(rows: list[dict[str, Any]]) -> None:
    """Print each variant's step, and every other setting in which the variants differ."""
    keys = dict.fromkeys(key for row in rows for key in row["settings"])
    shown = [key for key in keys if key == "step" or _differs(key, [r["settings"] for r in rows])]
    users: dict[str, dict[str, None]] = {}
    for row in rows:
        used, is_varied = row["settings"], any(k.startswith("estimator") for k in row["values"])
        listed = ", ".join(f"{key} {show_setting(used[key])}" for key in shown if key in used)
        users.setdefault(listed, {})[row["label" if is_varied else "series"]] = None
    for listed, labels in users.items() if shown else ():
        say(f"Settings of {'; '.join(labels) if len(users) > 1 else 'all'}: {listed}.")


def _differs(key: str, settings: list[dict[str, Any]]) -> bool:
    values = {repr(used[key]) for used in settings if key in used}
    is_optional = key in ("trigger", "huber", "options")
    return len(values) > 1 or (is_optional and not all(key in used for used in settings))


def _times_to_target(comparison: Comparison) -> dict[str, list[str]]:
    """A column of the seconds after which each MSE stays under about twice the variants' median."""
    errors = [row["mse"] for row in comparison.table if row["mse"]]
    if not (errors and any(row["seconds"] for row in comparison.table)):
        return {}
    target, cells = float(f"{2 * median_high(errors):.1g}"), []
    for run in comparison.runs.values():
        assert run._timeline is not None
        seconds, mse = run._timeline.T
        reached = 1 + max(np.flatnonzero(~(mse <= target)), default=-1)
        cells.append("never" if reached == len(mse) else f"{seconds[reached]:.4g}")
    return {f"seconds to {target:g}": cells}


def _number(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _band(row: dict[str, Any], trials: int) -> str:
    if trials - row["diverged_trials"] == 1 or None in (row["mse_low"], row["mse_high"]):
        return ""
    return f"{row['mse_low']:.3g} to {row['mse_high']:.3g}"
