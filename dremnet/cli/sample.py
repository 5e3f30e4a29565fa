import shlex
from pathlib import Path

import click

from dremnet.cli.options import PATH
from dremnet.cli.terminal import say
from dremnet.workflows.sample import MODEL, write_sample


@click.command("sample")
@click.argument("folder", type=PATH, default="sample", metavar="[DIR]")
def command(folder: Path) -> None:
    """Write four small synthetic data files into DIR, to try `dremnet fit` on.

    They are generated, not measured, and the same every time. DIR is `sample` by default.
    """
    paths = write_sample(folder)
    say(f"Wrote {len(paths)} files of synthetic data to {folder}, with {MODEL}.")
    say(f"Try: dremnet fit {shlex.quote(str(folder))}/*.csv --y ozone --x temperature,wind")
