"""`dremnet fit`: least squares over data files, with a sensor process for each."""

from pathlib import Path
from typing import Any

import click

from dremnet.cli.options import folder_options, plugin_option, set_option, ssh_option
from dremnet.cli.table_options import as_typed, items, table_options
from dremnet.coordinator.process.startup import start_fork_server
from dremnet.node.data.tables.values import SECONDS_IN


@click.command("fit")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--y", required=True, metavar="COL", help="The column to predict.")
@click.option(
    "--x",
    required=True,
    multiple=True,
    metavar="COL,COL",
    help="The columns to predict it from, or terms such as x^2, a*b, log(x), sqrt(x), lag(y,1), "
    "sin(hour,24) and cos(hour,24). Put a name that holds a comma in double quotes.",
)
@click.option("--intercept/--no-intercept", default=True, help="Fit a constant too. [default: yes]")
@click.option("--by", metavar="COL", help="Treat each value of this column as a site.")
@click.option(
    "--errors",
    type=click.Choice(["classical", "robust", "correlated"]),
    help="The kind of standard errors. Classical ones assume independent noise of one size. "
    "Robust ones (HC1) allow for unequal sizes. Correlated ones also allow for noise that is alike "
    "at nearby times. [default: the larger of correlated and classical; classical under 48 rows]",
)
@click.option(
    "--per-site",
    multiple=True,
    metavar="TERM,TERM",
    help="Give these terms a coefficient for each site, as in --per-site intercept.",
)
@click.option(
    "--time",
    metavar="COL",
    help="The column that says when each row was measured. Lags and standard errors follow it. "
    "With --time row, they follow the order of the rows. [default: detected]",
)
@table_options
@click.option(
    "--time-unit",
    type=click.Choice(list(SECONDS_IN)),
    metavar="UNIT",
    help="The unit of a regressor that holds dates or times: second, minute, hour, day, week or "
    "year. [default: day]",
)
@click.option(
    "--time-origin",
    metavar="DATE",
    help="The date that counts as 0 in such a regressor. [default: the day of the first row]",
)
@ssh_option
@set_option
@plugin_option
@folder_options
def fit(
    files: tuple[str, ...],
    y: str,
    x: tuple[str, ...],
    by: str | None,
    time: str | None,
    per_site: tuple[str, ...],
    table: dict[str, Any],
    changes: dict[str, Any],
    out: Path | None,
    overwrite: bool,
    ssh: str | None,
    **source: Any,
) -> None:
    """Fit one linear model to the rows of all FILEs, by least squares.

    Each FILE is a site, and is read by a sensor process of its own. A FILE of the form HOST:PATH
    is read on that host, over SSH. Give a column by its name, by the beginning of its name, or by
    its number from 1. For example:

    \b
      dremnet sample sites
      dremnet fit sites/*.csv --y ozone --x temperature,wind
    """
    source |= table | {"y": as_typed(y), "regressors": items(x), "by": by and as_typed(by)}
    source |= {"time": time and as_typed(time), "per_site": items(per_site)}
    with start_fork_server() as started:
        # These modules load while the fork server starts, which saves a sixth of a usual fit.
        from dremnet.cli.outcome import show_fit, show_folder
        from dremnet.cli.terminal import TerminalObserver
        from dremnet.coordinator.record.folder import default_folder
        from dremnet.workflows.running import Launch, fit_files
        from dremnet.workflows.warnings import warn_of_fit

        folder = out or default_folder("fit")
        with TerminalObserver() as observer:
            launch = Launch(overwrite, ssh=ssh, fork_server=started)
            result = fit_files(files, source, changes, folder, observer, launch)
    show_fit(result)
    warn_of_fit(result)
    show_folder(folder)
