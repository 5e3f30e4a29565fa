"""Runs a scenario as real processes, on this machine or on hosts that it reaches over SSH."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from subprocess import Popen
from tempfile import TemporaryDirectory
from typing import NamedTuple

from dremnet.coordinator.hosts.hosts import Hosts
from dremnet.coordinator.hosts.placement import place_sensors
from dremnet.coordinator.process.launcher import OwnSensors
from dremnet.coordinator.process.server import MAX_PROCESSES, ServerOptions, coordinate
from dremnet.coordinator.process.startup import start_fork_server
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import (
    data_files,
    hand_over,
    is_measured,
    require_readable_data,
)
from dremnet.node.common.errors import InputError
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.summing import Summing
from dremnet.node.transport.addresses import parse_endpoint
from dremnet.node.transport.keys import write_keys
from dremnet.regression.refusals import require_fittable


class Launch(NamedTuple):
    """How to start a run. The first five are the flags of `dremnet run`."""

    overwrite: bool = False
    keys: Path | None = None
    hosts: str | Sequence[str] | None = None
    ssh: str | None = None
    bind: str | None = None
    restarts: bool = False  # a sensor that dies is replaced
    fork_server: Popen[bytes] | None = None  # one that is loading already
    connected: Hosts | None = None  # hosts that have been logged in to already


def run_network(scenario: Scenario, folder: Path, observer: Observer, launch: Launch) -> Summary:
    """Return the summary of a completed run."""
    places = place_sensors(launch.hosts, scenario.sensors) if launch.hosts is not None else {}
    if not places and (launch.bind or (launch.ssh and not launch.connected)):
        raise InputError("--ssh and --bind are for sensors on other machines. Name some --hosts.")
    with ExitStack() as stack:
        fork_server = hosts = None
        if len(places) < scenario.sensors:
            fork_server = launch.fork_server or stack.enter_context(start_fork_server())
        require_readable_data(scenario)
        if not places and not issubclass(ESTIMATORS[scenario.estimator.kind], Summing):
            require_fittable(scenario)
        scenario.round_step()  # a faulty algorithm is found before any sensor starts
        bind = ServerOptions.bind
        if places:
            hosts = launch.connected or Hosts(launch.ssh, observer.notice)
            stack.enter_context(closing(hosts)).connect(places.values())
            hosts.outlast_ssh = scenario.is_clocked
            bind = parse_endpoint(launch.bind, "--bind", 0) if launch.bind else hosts.default_bind
        keys = launch.keys
        if not keys and (places or is_measured(scenario)):  # others can reach its sockets
            keys = Path(stack.enter_context(TemporaryDirectory(prefix="dremnet-keys-")))
            write_keys(keys, min(scenario.sensors, MAX_PROCESSES))  # more are refused
        if keys and not keys.is_dir():
            raise InputError(f"{keys} is not a folder of keys. Make one with `dremnet keys`.")
        plugins = hand_over(scenario)
        own = OwnSensors(fork_server, data_files(scenario), plugins, launch.restarts, hosts, places)
        options = ServerOptions(
            folder, bind, keys and keys.absolute(), overwrite=launch.overwrite, local=own
        )
        return coordinate(scenario, options, observer)
