"""`dremnet view`: serve the live page."""

import secrets
import time
from pathlib import Path
from urllib.parse import quote

import click

from dremnet.cli.options import PATH, plugin_option
from dremnet.cli.terminal import say
from dremnet.coordinator.process.interrupts import stop_requests
from dremnet.coordinator.record.folder import is_run
from dremnet.display.viewer.follower import Follower
from dremnet.display.viewer.server import PageAccess, PageServer
from dremnet.node.common.errors import InputError
from dremnet.node.transport.addresses import Endpoint, is_wildcard, parse_endpoint

_PORT = 8000
_GRACE_SECONDS = 3  # A run that was started just now gets this long to make its folder.


@click.command("view")
@click.argument("folder", type=PATH, metavar="DIR")
@click.option(
    "--bind",
    default=f"127.0.0.1:{_PORT}",
    show_default=True,
    metavar="HOST:PORT",
    help="Where to listen. Port 0 takes any free port.",
)
@click.option(
    "--insecure",
    is_flag=True,
    help="Allow a --bind that other machines can reach. The page is not encrypted.",
)
@click.option(
    "--control", is_flag=True, help="Let the page cut links, crash sensors and heal them."
)
@click.option(
    "--token",
    envvar="DREMNET_TOKEN",
    metavar="TEXT",
    help="Use this token. [default: DREMNET_TOKEN, or else a new one]",
)
@click.option(
    "--no-token", is_flag=True, help="Ask for no token, and let in whoever reaches the page."
)
@click.option(
    "--open-control",
    is_flag=True,
    help="Ask for no token with --control, unless the run is on measured data.",
)
@click.option("--published-port", type=int, hidden=True)  # the port outside a container
@plugin_option
def view(
    folder: Path,
    bind: str,
    insecure: bool,
    control: bool,
    token: str | None,
    no_token: bool,
    open_control: bool,
    published_port: int | None,
) -> None:
    """Serve a page that shows the run in DIR, live or finished, until Ctrl-C.

    \b
        dremnet run playground --out demo &
        dremnet view demo --control

    Open the address that it prints. If DIR is a folder of runs, such as runs/, the page follows
    the newest, and waits if there is none yet. Without --control, it cannot change the run.

    The address ends in a token, which is a password. The page asks for it with --control, and for
    a run on measured data. Programs can read /healthz and /metrics, and send the token as
    ?token=TEXT or as `Authorization: Bearer TEXT`.
    """
    if token is not None and (no_token or not token.strip()):
        raise click.UsageError("Give --token a text, or pass --no-token alone.")
    token = None if no_token else token or secrets.token_urlsafe(24)
    follower, access = Follower(folder, control), PageAccess(token, open_control, insecure)
    with PageServer(follower, parse_endpoint(bind, "--bind", _PORT), access) as server:
        _require_folder(folder)
        if is_run(folder) and (first := follower.overview(0))["status"] == "unreadable":
            raise InputError(first["notice"])
        shown, where = server.endpoint, ""
        if published_port:
            shown = Endpoint("127.0.0.1", published_port)
        elif is_wildcard(shown.host):
            where = f", and on port {shown.port} of this machine's other addresses"
            shown = shown._replace(host="::1" if ":" in shown.host else "127.0.0.1")
        what = folder if is_run(folder) else f"the newest run in {folder}"
        query = f"?token={quote(token, safe='')}" if token else ""
        with stop_requests() as stop:
            say(f"Showing {what} at http://{shown}/{query} (Ctrl-C stops){where}.")
            while not stop.is_set():
                server.handle_request()


def _require_folder(folder: Path) -> None:
    give_up = time.monotonic() + _GRACE_SECONDS
    while not folder.exists() and time.monotonic() < give_up:
        time.sleep(0.05)
    if not folder.is_dir():
        raise InputError(
            f"There is no folder {folder}. Name a run's folder, or make a folder for runs to come."
        )
