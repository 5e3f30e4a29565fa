"""`dremnet report`: draw the figures of a run or a comparison."""

from pathlib import Path

import click

from dremnet.cli import loading_modules
from dremnet.cli.options import PATH, plugin_option
from dremnet.node.common.output import printable


@click.command("report")
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--out", type=PATH, metavar="DIR", help="Write the report here. [default: DIR]")
@click.option(
    "--log-rounds/--linear-rounds",
    default=None,
    help="Draw the rounds on a logarithmic or a linear axis. [default: logarithmic for a long run "
    "without outages]",
)
@click.option("--db", is_flag=True, help="Show squared errors in decibels.")
@plugin_option
def report(folder: Path, out: Path | None, log_rounds: bool | None, db: bool) -> None:
    """Draw the run, simulation, fit or comparison in DIR.

    Each figure is written as PNG and PDF. The page report.html holds them all, and needs no other
    file. A run that is still going is drawn as far as it has come.
    """
    with loading_modules():  # matplotlib is slow to load, and --help can do without it
        from dremnet.display.report import write_report
        from dremnet.display.report.page import PAGE

    out = out or folder
    if names := write_report(folder, out, log_rounds, db):
        click.echo(f"Drew {', '.join(names)}, each as figure-NAME.png and .pdf.")
    click.echo(printable(f"The report is {out / PAGE}"))
