"""The command line. Each command is the function of its name, mostly in a module of that name."""

import gc
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import click

from dremnet.node.common.errors import DremnetError, DremnetWarning, suggest
from dremnet.node.common.output import log_line, printable, protect_output
from dremnet.node.common.platforms import ONE_BLAS_THREAD, missing_library, require_unix

# A module is loaded only when its command runs, which keeps `dremnet node` light and help quick.
COMMANDS = {
    "run": "Run a scenario with a real process for each sensor.",
    "simulate": "Run many trials of a scenario in one process.",
    "check": "Tell whether a scenario will converge, and how fast.",
    "compare": "Simulate estimators or settings side by side, on the same noise.",
    "stress": "Find the failures that hurt a network most.",
    "fit": "Fit a linear model, with one sensor per data file.",
    "sample": "Write synthetic data files to try `fit` on.",
    "report": "Draw the figures of a run, and write report.html.",
    "status": "Show how a run is doing now, with its present fit.",
    "view": "Serve a page that shows a live or finished run.",
    "fault": "Add, list or heal the faults of a live run.",
    "replay": "Recompute a recorded run, faults included, and verify it.",
    "scenarios": "List the bundled scenarios, or print one to edit.",
    "paper": "Recompute the figures of Yan and Ishii's paper on DREM.",
    "compose": "Print a file that runs a scenario in containers.",
    "coordinator": "Run only the coordinator, for sensors that you start.",
    "node": "Run one sensor, which joins a coordinator.",
    "keys": "Make the keys for a network that spans machines.",
}
_SHARED_MODULES = {
    "coordinator": "run",
    "replay": "simulate",
    "sample": "examples",
    "scenarios": "examples",
}
# These go on even if nobody reads their output.
_LONG_LIVED = {"run", "coordinator", "node", "view"}
_LOGGED = {"coordinator", "node"}  # nobody watches them, so their warnings need times too
_UNIX_ONLY = {"run", "fit", "coordinator", "node"}


@contextmanager
def loading_modules() -> Iterator[None]:
    """Keep the garbage collector off what imports make, as none of that becomes garbage."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing or cmd_name.startswith("-"):
                return None
            ctx.fail(f"No such command '{cmd_name}'. {suggest(cmd_name, COMMANDS)}")
        if cmd_name in _UNIX_ONLY and not ctx.resilient_parsing:
            require_unix(f"`dremnet {cmd_name}`")
        with loading_modules():
            module = import_module(f"dremnet.cli.{_SHARED_MODULES.get(cmd_name, cmd_name)}")
        return getattr(module, cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with: dremnet run example1",
)
@click.version_option(package_name="dremnet", message="dremnet %(version)s")
def dremnet() -> None:
    """Run a network of sensors that estimate the same unknown coefficients together.

    A scenario describes the sensors, their links and their method. It is a TOML file, or one of
    the names that `dremnet scenarios` lists. `dremnet COMMAND --help` explains a command.
    """
    click.get_current_context().with_resource(_printed_warnings())


@contextmanager
def _printed_warnings() -> Iterator[None]:
    """Print each `DremnetWarning`, so that a command warns just as its function does."""
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, DremnetWarning):
            show_other(message, category, *place)
            return
        with suppress(BrokenPipeError):  # a run goes on without a reader
            _complain(click.style(f"Warning: {printable(str(message))}", "yellow"))

    with warnings.catch_warnings(action="always", category=DremnetWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def main() -> None:
    os.environ.update(ONE_BLAS_THREAD | os.environ)  # The user's own settings win.
    encoding = None
    if sys.platform == "win32":
        encoding = "utf-8"  # Otherwise redirected output gets a code page that has no Greek.
    elif _LONG_LIVED.intersection(sys.argv[1:2]):
        protect_output()  # Not on Windows, whose console needs Python's own streams for Unicode.
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.reconfigure(encoding=encoding, errors="replace")  # type: ignore[union-attr]
    try:
        dremnet(prog_name="dremnet")
    except DremnetError as error:
        _fail(str(error), error.exit_status)
    except ModuleNotFoundError as error:
        if not (lack := missing_library(error)):
            raise
        _fail(str(lack), lack.exit_status)
    except MemoryError:
        _fail("Out of memory. Use fewer sensors, or thin the record with --record-every.", 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.", 1)


def _fail(text: str, status: int) -> None:
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    _complain(f"Error: {shown}")
    sys.exit(status)


def _complain(text: str) -> None:
    is_logged = _LOGGED.intersection(sys.argv[1:2])
    click.echo(log_line(text, sys.stderr) if is_logged else text, sys.stderr)
