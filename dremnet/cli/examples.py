"""`dremnet scenarios` and `dremnet sample`: scenarios and data to start from."""

import shlex
from pathlib import Path

import click

from dremnet.node.common.errors import InputError, suggest
from dremnet.topologies.bundled import bundled_scenarios, headline


@click.command("scenarios")
@click.argument("name", required=False)
def scenarios(name: str | None) -> None:
    """List the bundled scenarios, or print the one called NAME.

    A scenario describes the sensors, their links and their method. To write your own, save one
    and edit it. docs/scenarios.md explains the keys.

    \b
        dremnet scenarios example1 > mine.toml
        dremnet run mine.toml
    """
    bundled = bundled_scenarios()
    if name is None:
        width = max(map(len, bundled))
        for known, path in bundled.items():
            click.echo(f"{known:{width}}  {headline(path)}")
    elif name in bundled:
        click.echo(bundled[name].read_bytes(), nl=False)
    else:
        raise InputError(f"No bundled scenario is called '{name}'. {suggest(name, bundled)}")


@click.command("sample")
@click.argument("folder", type=click.Path(path_type=Path), default="sample", metavar="[DIR]")
def sample(folder: Path) -> None:
    """Write four small synthetic data files into DIR, to try `dremnet fit` on.

    The files look like those of four air-quality stations. Their numbers are made up, and are the
    same every time. DIR is `sample` by default.
    """
    # Loaded here, as `dremnet scenarios` needs neither rich nor NumPy.
    from dremnet.cli.terminal import say
    from dremnet.workflows.sample import MODEL, write_sample

    paths = write_sample(folder)
    say(f"Wrote {len(paths)} files of synthetic data to {folder}, with {MODEL}.")
    say(f"Try: dremnet fit {shlex.quote(str(folder))}/*.csv --y ozone --x temperature,wind")
