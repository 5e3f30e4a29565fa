"""`dremnet status`: how a run is doing now, and its present fit."""

import json
import shlex
from pathlib import Path

import click
from rich.table import Table

from dremnet.cli.options import PATH, plugin_option
from dremnet.cli.outcome import estimate_cells, new_table, parameter_headings, show_fit, show_table
from dremnet.cli.terminal import say
from dremnet.coordinator.record.folder import SCENARIO, newest_run, read_scenario
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import warn
from dremnet.node.common.output import printable
from dremnet.workflows.status import LIVE, SiteHealth, Status, read_status


@click.command("status")
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--json", "as_json", is_flag=True, help="Print the same as JSON, for programs.")
@plugin_option
def status(folder: Path, as_json: bool) -> None:
    """Show how the run in DIR is doing: its sensors, their estimates and any warnings.

    For a run on measured data, it shows each site's rows and the present fit.

    DIR is the folder that the run's --out names. This command only reads it, so the run goes on
    undisturbed. The exit status is 0 whenever the folder can be read.
    """
    now, run = read_status(folder), newest_run(folder) or folder
    if as_json:
        click.echo(json.dumps(now.to_dict()))
        return
    stale = "" if now.status in (*LIVE, "completed") else " The figures are the last known."
    say(f"Round {now.round:,}: {now.status}.{stale}")
    for failure in now.failures:
        if failure["kind"] != "out of touch":  # The warnings below report that kind.
            say(f"Since round {failure['round']:,}: {failure['text']}.")
    if now.sites:
        show_table(_sites_table(now, read_scenario(run)))
    if now.fit:
        say(f"The fit in round {now.fit_round:,}:")
        show_fit(now.fit)
    if now.status in ("silent", "interrupted") and now.sites and now.round:
        command = shlex.join(["dremnet", "coordinator", str(run / SCENARIO), "--out", str(run)])
        say(
            "If the coordinator has stopped, you can resume the run. In Compose, start its "
            "container again. Otherwise type this, with any --bind and --key that it had:"
        )
        click.echo(f"  {printable(command)} --resume")
    warn(*now.warnings)


def _sites_table(now: Status, scenario: Scenario) -> Table:
    """Each site's state, with its rows in a run on data, and otherwise with its estimate."""
    if scenario.source.is_data:
        table = new_table("sensor", "state", "rows", "waiting", "bad lines", "last row", "doubts")
        cells = [_row_cells(site) for site in now.sites]
    else:
        table = new_table("sensor", "state", "round", *parameter_headings(scenario))
        cells = [[f"{site['round']:,}", *estimate_cells(site["estimate"])] for site in now.sites]
    for site, own in zip(now.sites, cells, strict=True):
        table.add_row(str(site["node"]), _state(site, now), *own)
    return table


def _state(site: SiteHealth, now: Status) -> str:
    state: str = site["contact"] if site["joined"] else "not yet joined"
    if site["up"]:
        state = f"feed {site['feed']}" if site["feed"] in ("silent", "ended") else "up"
    if site["excluded"]:
        state += ", excluded"
    return f"{state}, part {site['part']}" if now.status == "split" and site["part"] else state


def _row_cells(site: SiteHealth) -> list[str]:
    last = "never" if site["feed"] else "-"
    if site["last_row_time"]:
        last = f"{site['seconds_since_row']:,.0f} s ago"
    counts = (f"{count:,}" for count in (site["rows"], site["rows_waiting"], site["bad_lines"]))
    doubts = [f"{kind} {rows:,}" if rows else kind for kind, rows in site["doubts"].items()]
    return [*counts, last, printable(", ".join(doubts) or "-")]
