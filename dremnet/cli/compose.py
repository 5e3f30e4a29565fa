"""`dremnet compose`: print the file that runs a scenario in containers."""

import re
import stat
from pathlib import Path

import click

from dremnet.cli.options import network_options, record_option, takes_scenario
from dremnet.coordinator.process.server import MAX_PROCESSES
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import require_readable_data
from dremnet.deploy.docker_files import MOST_CONTAINERS, compose_file, neighbour_entries, stack_file
from dremnet.deploy.image import prepare_image
from dremnet.deploy.manifests import manifests
from dremnet.deploy.members import Deployment
from dremnet.node.common.errors import InputError, warn

_NEIGHBOUR_TABLE = 1024  # Linux's default gc_thresh3, for all containers of a machine together
_NAMESPACE = re.compile(r"[a-z0-9]([a-z0-9-]{,61}[a-z0-9])?")


@click.command("compose")
@takes_scenario
@record_option
@network_options
@click.option("--swarm", is_flag=True, help="Print a stack for `docker stack deploy` instead.")
@click.option("--kubernetes", is_flag=True, help="Print manifests for `kubectl apply` instead.")
@click.option(
    "--namespace",
    metavar="NAME",
    help="The Kubernetes namespace, which each run needs for itself. [default: dremnet-SCENARIO]",
)
@click.option(
    "--service",
    is_flag=True,
    help="Run unattended: restart the containers and resume the run after a failure or a reboot.",
)
def compose(
    scenario: Scenario, swarm: bool, kubernetes: bool, namespace: str | None, service: bool
) -> None:
    """Print a Compose file that runs SCENARIO with one container per sensor.

    \b
        dremnet compose example2 > compose.yaml
        docker compose -f compose.yaml up

    The scenario and its plug-ins become part of the image, so write the file again after
    changing them. Data files stay where they are, and each sensor sees only its own. The
    steps to take are at the head of the file.
    """
    if swarm and kubernetes:
        raise click.UsageError("Choose one of --swarm and --kubernetes.")
    if namespace and not (kubernetes and _NAMESPACE.fullmatch(namespace)):
        raise click.UsageError("--namespace needs --kubernetes, and a name such as lab-2.")
    if scenario.sensors > MAX_PROCESSES and kubernetes:
        raise InputError(
            f"{scenario.sensors:,} sensors are more than the {MAX_PROCESSES:,} that a coordinator "
            "takes. `dremnet simulate` takes that many."
        )
    if scenario.sensors > MOST_CONTAINERS and not (swarm or kubernetes):
        raise InputError(
            f"{scenario.sensors:,} sensors are more than the {MOST_CONTAINERS:,} that one Docker "
            "network takes. Use --swarm, --kubernetes, `dremnet run` or `dremnet simulate`."
        )
    # Symbolic links are not resolved here, but on the machine that has the file.
    data = [str(Path(path).absolute()) for path in scenario.source.paths()]
    elsewhere = [path for path in dict.fromkeys(data) if kubernetes and not Path(path).exists()]
    if elsewhere:
        warn(f"Not on this machine: {', '.join(elsewhere)}. So no data file has been checked.")
    else:
        require_readable_data(scenario)
    for path in dict.fromkeys(data):
        if path not in elsewhere:
            _check_access(Path(path), kubernetes)
    _warn_of_neighbour_table(scenario)
    # A Kubernetes node caches images by tag, so there the tag must change with the content.
    run = Deployment(scenario, prepare_image(scenario, in_place=not kubernetes), data, service)
    write = stack_file if swarm else compose_file
    text = manifests(run, namespace) if kubernetes else write(run)
    click.echo(text.encode(), nl=False)


def _check_access(path: Path, kubernetes: bool) -> None:
    if kubernetes and not path.is_file():
        raise InputError(
            f"{path} is a pipe or a device, and a pod is given only a plain file. "
            "Run such sensors with `dremnet node`, or with Compose."
        )
    if not path.stat().st_mode & stat.S_IROTH:
        warn(
            f"A sensor runs as another user, who cannot read {path}. Put it in a folder that only "
            "you can enter, which keeps it private, and then allow it: chmod o+r."
        )


def _warn_of_neighbour_table(scenario: Scenario) -> None:
    if (entries := neighbour_entries(scenario)) > _NEIGHBOUR_TABLE:
        size = 1 << entries.bit_length()
        warn(
            f"These containers need at least {entries:,} entries in Linux's neighbour table, which "
            f"holds {_NEIGHBOUR_TABLE:,} by default and drops packets when it is full. On each "
            "machine that runs them, raise its limits to at least: sudo sysctl "
            f"net.ipv4.neigh.default.gc_thresh2={size} net.ipv4.neigh.default.gc_thresh3={2 * size}"
        )
