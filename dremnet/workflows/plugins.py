"""Finds the files of the plug-ins that a scenario uses, to name them to other processes."""

import sys
from pathlib import Path

from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import is_built_in, refuse_inside_plugin
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.sources import SOURCES
from dremnet.topologies import TOPOLOGIES


def plugin_files(scenario: Scenario, with_topology: bool = False) -> list[str]:
    """Only classes that this process has loaded already, so a scenario alone runs no code."""
    refuse_inside_plugin()
    used = [ESTIMATORS.get(scenario.estimator.kind), SOURCES.get(scenario.source.kind)]
    topology = [TOPOLOGIES[scenario.topology.kind]] if with_topology else []
    files = []
    for kind in (*used, *topology):
        if kind is None or is_built_in(kind):
            continue
        path = getattr(sys.modules.get(kind.__module__), "__file__", None)
        if kind.__module__ == "__main__" or not path:
            raise InputError(
                f"Other processes cannot load {kind.__name__} from a notebook or from the script "
                "that is running. Put the class in a file of its own, and import it from there."
            )
        files.append(str(Path(path).resolve()))
    return list(dict.fromkeys(files))
