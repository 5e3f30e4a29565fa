"""Runs a scenario as real processes on this machine."""

from contextlib import closing
from pathlib import Path
from typing import Any

from dremnet.coordinator.process.server import LocalSensors, ServerOptions, coordinate
from dremnet.coordinator.record.observer import Observer
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import InputError
from dremnet.node.sources.pipe import is_live
from dremnet.node.sources.rows import open_rows
from dremnet.simulator.engine import data_files
from dremnet.workflows.plugins import plugin_files


def run_locally(
    scenario: Scenario,
    folder: Path,
    observer: Observer,
    overwrite: bool = False,
    keys: Path | None = None,
) -> dict[str, Any]:
    """Return the summary of a completed run."""
    require_readable_data(scenario)
    if keys and not keys.is_dir():
        raise InputError(f"{keys} is not a folder of keys. Make one with `dremnet keys`.")
    local = LocalSensors(data_files(scenario), plugin_files(scenario))
    options = ServerOptions(folder, key=keys and keys.absolute(), overwrite=overwrite, local=local)
    return coordinate(scenario, options, observer)


def require_readable_data(scenario: Scenario) -> None:
    """Find a missing file or column before any process starts."""
    for path in data_files(scenario):
        if is_live(path):
            continue  # a look would use up its first rows
        with closing(open_rows(path, scenario.resolved["source"])) as rows:
            if next(rows, ()) == ():
                raise InputError(f"{path} has no data rows.")
