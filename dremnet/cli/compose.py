"""`dremnet compose`: print the file that runs a scenario in containers."""

import stat
from pathlib import Path

import click

from dremnet.cli.options import network_options, record_option, takes_scenario
from dremnet.cli.terminal import warn
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import data_files, require_readable_data
from dremnet.deploy.capacity import MOST_CONTAINERS, NEIGHBOUR_TABLE, neighbour_entries
from dremnet.deploy.compose_file import compose_file
from dremnet.deploy.image import prepare_image
from dremnet.deploy.stack_file import stack_file
from dremnet.node.common.errors import InputError


@click.command("compose")
@takes_scenario
@record_option
@network_options
@click.option("--swarm", is_flag=True, help="Print a stack for `docker stack deploy` instead.")
@click.option(
    "--service",
    is_flag=True,
    help="Run unattended: restart the containers and resume the run after a failure or a reboot.",
)
def compose(scenario: Scenario, swarm: bool, service: bool) -> None:
    """Print a Compose file that runs SCENARIO with one container per sensor.

    \b
        dremnet compose example2 > compose.yaml
        docker compose -f compose.yaml up

    The scenario and its plug-ins become part of the image, so write the file again after
    changing them. Data files stay where they are, and each sensor sees only its own.
    """
    if scenario.sensors > MOST_CONTAINERS and not swarm:
        raise InputError(
            f"{scenario.sensors:,} sensors are more than the {MOST_CONTAINERS:,} that one Docker "
            "network takes. Use --swarm, `dremnet run` or `dremnet simulate`."
        )
    require_readable_data(scenario)
    data = [str(Path(path).resolve()) for path in data_files(scenario)]
    for path in dict.fromkeys(data):
        if not Path(path).stat().st_mode & stat.S_IROTH:
            warn(f"A sensor runs as another user, who cannot read {path}. Allow it: chmod o+r.")
    _warn_of_neighbour_table(scenario)
    write = stack_file if swarm else compose_file
    click.echo(write(scenario, prepare_image(scenario), data, service).encode(), nl=False)


def _warn_of_neighbour_table(scenario: Scenario) -> None:
    if (entries := neighbour_entries(scenario)) > NEIGHBOUR_TABLE:
        size = 1 << entries.bit_length()
        warn(
            f"These containers need at least {entries:,} entries in Linux's neighbour table, which "
            f"holds {NEIGHBOUR_TABLE:,} by default and drops packets when it is full. On each "
            "machine that runs them, raise its limits to at least: sudo sysctl "
            f"net.ipv4.neigh.default.gc_thresh2={size} net.ipv4.neigh.default.gc_thresh3={2 * size}"
        )
