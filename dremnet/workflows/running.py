"""Runs a scenario as real processes on this machine."""

from contextlib import ExitStack
from pathlib import Path
from subprocess import Popen
from tempfile import TemporaryDirectory

from dremnet.coordinator.process.server import (
    MAX_PROCESSES,
    LocalSensors,
    ServerOptions,
    coordinate,
)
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
from dremnet.node.transport.keys import write_keys


def run_locally(
    scenario: Scenario,
    folder: Path,
    observer: Observer,
    overwrite: bool = False,
    keys: Path | None = None,
    restarts: bool = False,
    started: Popen[bytes] | None = None,
) -> Summary:
    """Return the summary of a completed run. With `restarts`, a sensor that dies is replaced.

    `started` is a fork server that is loading already.
    """
    with ExitStack() as stack:
        fork_server = started or stack.enter_context(start_fork_server())
        require_readable_data(scenario)
        if not keys and is_measured(scenario):  # every user of a machine can reach its sockets
            keys = Path(stack.enter_context(TemporaryDirectory(prefix="dremnet-keys-")))
            write_keys(keys, min(scenario.sensors, MAX_PROCESSES))  # more are refused
        if keys and not keys.is_dir():
            raise InputError(f"{keys} is not a folder of keys. Make one with `dremnet keys`.")
        scenario.round_step()  # a faulty algorithm is found before any sensor starts
        local = LocalSensors(fork_server, data_files(scenario), hand_over(scenario), restarts)
        options = ServerOptions(
            folder, key=keys and keys.absolute(), overwrite=overwrite, local=local
        )
        return coordinate(scenario, options, observer)


def fit_locally(
    scenario: Scenario,
    folder: Path,
    observer: Observer,
    overwrite: bool = False,
    started: Popen[bytes] | None = None,
) -> Summary:
    return run_locally(scenario, folder, observer, overwrite, None, True, started)
