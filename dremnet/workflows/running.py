"""Runs a scenario as real processes, on this machine or on hosts that it reaches over SSH."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from subprocess import Popen
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dremnet.coordinator.hosts.hosts import Hosts
from dremnet.coordinator.hosts.placement import place_sensors
from dremnet.coordinator.process.launcher import OwnSensors
from dremnet.coordinator.process.server import MAX_PROCESSES, ServerOptions, coordinate
from dremnet.coordinator.process.startup import start_fork_server
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.folder import SUMMARY, is_run
from dremnet.coordinator.record.ownership import remove_run
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import (
    hand_over,
    is_measured,
    require_readable_data,
)
from dremnet.coordinator.scenario.paths import anchored, split_host
from dremnet.node.common.errors import InputError, warn
from dremnet.node.data.glance import require_rows
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.summing import Summing
from dremnet.node.transport.addresses import parse_endpoint
from dremnet.node.transport.keys import write_keys
from dremnet.regression.fitting import Fit, read_fit, write_table
from dremnet.regression.refusals import require_fittable
from dremnet.regression.scenario import fit_scenario

_SLOW_TO_AGREE = 2000  # rounds


class Launch(NamedTuple):
    """How to start a run. The first five are the flags of `dremnet run`."""

    overwrite: bool = False
    keys: Path | None = None
    hosts: str | Sequence[str] | None = None
    ssh: str | None = None
    bind: str | None = None
    restarts: bool = False  # a sensor that dies is replaced
    fork_server: Popen[bytes] | None = None  # a fork server that was started early, if any


def fit_files(
    files: Sequence[str | Path],
    source: Mapping[str, Any],
    changes: Mapping[str, Any],
    folder: Path,
    observer: Observer,
    launch: Launch,
) -> Fit:
    """One regression over all `files`, each of which a sensor reads on the machine that has it."""
    with closing(Hosts(launch.ssh, observer.notice)) as hosts:
        hosts.connect(filter(None, (split_host(anchored(file, Path.cwd()))[0] for file in files)))
        scenario = fit_scenario(files, source, changes, warn, hosts.look)
        if scenario.topology.kind == "ring" and (scenario.settle or 0) > _SLOW_TO_AGREE:
            observer.notice(
                f"A ring of {scenario.sensors} needs {scenario.settle:,} rounds to agree. "
                "--set topology.kind=grid gives the same answer sooner."
            )
        had_run = is_run(folder)
        try:
            summary = run_network(scenario, folder, observer, launch._replace(restarts=True), hosts)
            return write_table(read_fit(scenario, summary, folder))
        except InputError:
            # A refused fit leaves no record, so the corrected command can use the same --out.
            if not had_run and (folder / SUMMARY).exists():
                remove_run(folder)
            raise


def run_network(
    scenario: Scenario, folder: Path, observer: Observer, launch: Launch, hosts: Hosts | None = None
) -> Summary:
    """Return the summary of a completed run. `hosts` has the connections that are open already."""
    places, paths = _find_places(scenario, launch)
    with ExitStack() as stack:
        hosts = hosts or stack.enter_context(closing(Hosts(launch.ssh, observer.notice)))
        fork_server = None
        if len(places) < scenario.sensors:
            fork_server = launch.fork_server or stack.enter_context(start_fork_server())
        require_readable_data(scenario, elsewhere=places)
        if not places and not issubclass(ESTIMATORS[scenario.estimator.kind], Summing):
            require_fittable(scenario)
        scenario.round_step()  # a faulty algorithm is found before any sensor starts
        bind, keys = ServerOptions.bind, launch.keys
        if places:
            _prepare_hosts(hosts, scenario, places, paths)
            bind = parse_endpoint(launch.bind, "--bind", 0) if launch.bind else hosts.default_bind
        if not keys and (places or is_measured(scenario)):  # Others could reach the sockets.
            keys = Path(stack.enter_context(TemporaryDirectory(prefix="dremnet-keys-")))
            write_keys(keys, min(scenario.sensors, MAX_PROCESSES))  # `coordinate` refuses more
        if keys and not keys.is_dir():
            raise InputError(f"{keys} is not a folder of keys. Make one with `dremnet keys`.")
        plugins, afar = hand_over(scenario), hosts if places else None
        own = OwnSensors(fork_server, paths, plugins, launch.restarts, afar, places)
        options = ServerOptions(
            folder, bind, keys and keys.absolute(), overwrite=launch.overwrite, local=own
        )
        return coordinate(scenario, options, observer)


def _find_places(scenario: Scenario, launch: Launch) -> tuple[dict[int, str], list[str]]:
    """The hosts of the sensors that have one, and the path of each sensor's file on its machine."""
    files = [*map(split_host, scenario.source.paths(anywhere=True))]
    places = {sensor: host for sensor, (host, _) in enumerate(files, 1) if host}
    if launch.hosts is not None:
        if places:
            raise InputError("The data files name their hosts already, so leave --hosts out.")
        places = place_sensors(launch.hosts, scenario.sensors)
    if launch.bind and not places:
        raise InputError("--bind is for sensors on other machines. Name some with --hosts.")
    return places, [path for _, path in files]


def _prepare_hosts(
    hosts: Hosts, scenario: Scenario, places: Mapping[int, str], paths: Sequence[str]
) -> None:
    def require_its_rows(host: str) -> None:
        for path in {path for sensor, path in enumerate(paths, 1) if places.get(sensor) == host}:
            hosts.look_at(host, require_rows, path, scenario.source.data_settings())

    hosts.connect(places.values())
    hosts.on_each(require_its_rows, set(places.values()))
    hosts.outlast_ssh = scenario.is_clocked
