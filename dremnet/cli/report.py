"""`dremnet report`: draw the figures of a run or a comparison."""

import gc
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from dremnet.cli.options import PATH, plugin_option
from dremnet.coordinator.record.folder import SCENARIO
from dremnet.display.viewer.follower import newest_run
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import printable
from dremnet.node.common.plugins import wrap_errors


@click.command("report")
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--out", type=PATH, metavar="DIR", help="Write the report here. [default: DIR]")
@click.option(
    "--log-rounds/--linear-rounds",
    default=None,
    help="The scale of the rounds. [default: log for a long run with no outage]",
)
@plugin_option
def report(folder: Path, out: Path | None, log_rounds: bool | None) -> None:
    """Draw the run, simulation, fit or comparison in DIR.

    Writes each figure as PNG and PDF, and a report.html that holds them all and needs no other
    file. A run that is still going is drawn as far as it has come.
    """
    with _no_garbage():  # matplotlib is slow to load, and --help can do without it
        from dremnet.display.report.single import report_run
        from dremnet.display.report.style import house_style
        from dremnet.display.report.writer import PAGE, ReportWriter

    writer, out = ReportWriter(), out or folder
    with house_style(), wrap_errors(f"Drawing {folder}"):
        if not (folder / SCENARIO).exists() and _holds_comparison(folder):
            from dremnet.display.report.comparison import report_comparison

            page = report_comparison(folder, writer, log_rounds)
        else:
            _require_run(folder)
            page = report_run(folder, writer, log_rounds)
    writer.write(out, page)
    if writer.names:
        click.echo(f"Drew {', '.join(writer.names)}, each as figure-NAME.png and .pdf.")
    click.echo(printable(f"The report is {out / PAGE}"))


@contextmanager
def _no_garbage() -> Iterator[None]:
    """Loading makes none, so nothing that it makes need be searched, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _holds_comparison(folder: Path) -> bool:
    from dremnet.workflows.comparing import INDEX  # which loads the simulator

    return (folder / INDEX).exists()


def _require_run(folder: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Name the folder of a run or a comparison.")
    if not (folder / SCENARIO).exists() and (newest := newest_run(folder)):
        remedy = f"dremnet report {shlex.quote(str(newest))}"
        raise InputError(f"{folder} is a folder of runs. For its newest: {remedy}")
