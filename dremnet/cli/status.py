"""`dremnet status`: how a run is doing now, and its present fit."""

import json
import shlex
from pathlib import Path

import click

from dremnet.cli.options import PATH, plugin_option
from dremnet.cli.outcome import new_table, show_fit, show_table
from dremnet.cli.terminal import say
from dremnet.coordinator.record.folder import SCENARIO, newest_run
from dremnet.node.common.errors import warn
from dremnet.node.common.output import printable
from dremnet.workflows.status import LIVE, SiteHealth, read_status


@click.command("status")
@click.argument("folder", type=PATH, metavar="DIR")
@click.option("--json", "as_json", is_flag=True, help="Print the same as JSON, for programs.")
@plugin_option
def status(folder: Path, as_json: bool) -> None:
    """Show how the run in DIR is doing: its sites, its present fit and its warnings.

    DIR is the folder that the run's --out names. This command only reads it, so the run goes on
    undisturbed. The exit status is 0 whenever the folder can be read.
    """
    now = read_status(folder)
    if as_json:
        click.echo(json.dumps(now.to_dict()))
        return
    stale = "" if now.status in (*LIVE, "completed") else " The figures are the last known."
    say(f"Round {now.round:,}: {now.status}.{stale}")
    for failure in now.failures:
        if failure["kind"] != "out of touch":  # that is among the warnings
            say(f"Since round {failure['round']:,}: {failure['text']}.")
    if now.sites:
        table = new_table("sensor", "state", "rows", "waiting", "bad lines", "last row", "doubts")
        for site in now.sites:
            table.add_row(*_cells(site, now.status == "split"))
        show_table(table)
    if now.fit:
        say(f"The fit in round {now.fit_round:,}:")
        show_fit(now.fit)
    if now.status in ("silent", "interrupted") and now.sites and now.round:
        run = newest_run(folder) or folder
        command = shlex.join(["dremnet", "coordinator", str(run / SCENARIO), "--out", str(run)])
        say("If its coordinator has stopped, this goes on, with any --bind and --key that it had:")
        click.echo(f"  {printable(command)} --resume")
    warn(*now.warnings)


def _cells(site: SiteHealth, is_split: bool) -> list[str]:
    state: str = site["contact"] if site["joined"] else "not yet joined"
    if site["up"]:
        state = f"feed {site['feed']}" if site["feed"] in ("silent", "ended") else "up"
    state += ", excluded" * site["excluded"]
    state += f", part {site['part']}" * bool(is_split and site["part"])
    last = "never" if site["feed"] else "-"
    if site["last_row_time"]:
        last = f"{site['seconds_since_row']:,.0f} s ago"
    counts = (f"{count:,}" for count in (site["rows"], site["rows_waiting"], site["bad_lines"]))
    doubts = [f"{kind} {rows:,}" if rows else kind for kind, rows in site["doubts"].items()]
    return [str(site["node"]), state, *counts, last, printable(", ".join(doubts) or "-")]
