import click

from dremnet.node.common.errors import InputError, suggest
from dremnet.topologies.bundled import bundled_scenarios, headline


@click.command("scenarios")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the bundled scenarios, or print the one called NAME.

    To start your own: dremnet scenarios example1 > mine.toml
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
