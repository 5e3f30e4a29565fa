import csv
from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import folder_options, plugin_option, set_option
from dremnet.cli.outcome import show_fit, show_folder
from dremnet.cli.terminal import TerminalObserver, say
from dremnet.coordinator.record.folder import default_folder
from dremnet.node.common.errors import InputError
from dremnet.node.tables.numbers import is_number
from dremnet.workflows.fitting import fit_scenario, read_fit
from dremnet.workflows.running import run_locally

_SLOW_TO_AGREE = 2000  # rounds


@click.command("fit")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--y", required=True, metavar="COL", help="The column to predict.")
@click.option(
    "--x",
    required=True,
    multiple=True,
    metavar="COL,COL",
    help="The regressors. Put a name that holds a comma in double quotes.",
)
@click.option("--intercept/--no-intercept", default=True, help="Fit a constant too. [default: yes]")
@click.option(
    "--missing",
    multiple=True,
    metavar="MARKER",
    help="A value that means 'missing', such as -200. Repeatable.",
)
@click.option("--delimiter", metavar="CHAR", help="What separates cells. [default: detected]")
@click.option("--decimal", metavar="CHAR", help="The decimal mark, . or , [default: detected]")
@click.option("--encoding", metavar="NAME", help="Such as cp1251. [default: detected]")
@set_option
@plugin_option
@folder_options
def command(
    files: tuple[str, ...],
    y: str,
    x: tuple[str, ...],
    missing: tuple[str, ...],
    changes: dict[str, Any],
    out: Path | None,
    overwrite: bool,
    **source: Any,
) -> None:
    """Fit one linear model to all FILEs, each read by a sensor process of its own.

    Columns are given by name, or by number from 1. The answer is that of least squares on all
    rows together.
    """
    for marker in missing:
        if "," in marker and is_number(marker):
            raise InputError(
                f"--missing {marker} may be one marker or two. Write one with a decimal point, "
                "or give --missing once for each."
            )
    source |= {"y": _as_typed(y), "regressors": _items(x), "missing": _items(missing)}
    scenario = fit_scenario(files, source, changes)
    if scenario.topology.kind == "ring" and (scenario.settle or 0) > _SLOW_TO_AGREE:
        say(
            f"A ring of {scenario.sensors} needs {scenario.settle:,} rounds to agree. "
            "--set topology.kind=grid gives the same answer sooner."
        )
    folder = out or default_folder(scenario.name)
    with TerminalObserver() as observer:
        summary = run_locally(scenario, folder, observer, overwrite)
    show_fit(read_fit(scenario, summary, folder))
    show_folder(folder)


def _items(lists: tuple[str, ...]) -> list[str]:
    rows = csv.reader(_as_typed("\n".join(lists)).splitlines(), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _as_typed(text: str) -> str:
    """In an ASCII locale, other letters arrive as escaped bytes."""
    return text.encode(errors="surrogateescape").decode(errors="replace")
