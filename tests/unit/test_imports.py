"""Imports run one way, and a sensor stays light."""

import ast
import subprocess
import sys
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter

import pytest

from support.network import Cluster
from support.places import CHECKOUT
from support.scenarios import small

FOLDERS = ("node", "topologies", "coordinator", "dremnet")
# A part may import those in the rows above its own, and no others.
LAYERS = """
node.common topologies
node.protocol
node.data.pipe node.data.tables
node.data.rows
node.model node.transport
node.estimators
node.channel
node.rounds node.data.files node.data.feeds
node.data.counting
node.data.state
node.data
node.process
coordinator.scenario
coordinator.planning
coordinator.record
coordinator.metrics
coordinator.membership
coordinator.rounds
coordinator.hosts
coordinator.process
frames deploy display.scene
regression
display.figures
results
simulator
diagnosis
workflows
display.viewer
display.report
api
cli
__main__
"""
LEVELS = {part: level for level, row in enumerate(LAYERS.split("\n")) for part in row.split()}
MODULES = {
    ".".join(path.relative_to(CHECKOUT).with_suffix("").parts)
    .removeprefix("dremnet.")
    .removesuffix(".__init__"): path
    for folder in FOLDERS
    for path in (CHECKOUT / folder).rglob("*.py")
}


@cache
def imported_by(module):
    """Ours, also those that are imported inside a function or for their types alone."""
    found = set()
    for statement in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(statement, ast.ImportFrom) and statement.module.startswith("dremnet."):
            base = statement.module.removeprefix("dremnet.")
            inner = (f"{base}.{alias.name}" for alias in statement.names)
            found |= {name if name in MODULES else base for name in inner}
    return found


def part_of(module):
    return max((part for part in LEVELS if f"{module}.".startswith(f"{part}.")), key=len)


def test_a_part_imports_only_those_below_it():
    upward = [
        (module, other)
        for module in MODULES.keys() - {"__init__"}
        for other in imported_by(module)
        if part_of(other) != part_of(module) and LEVELS[part_of(other)] >= LEVELS[part_of(module)]
    ]
    assert not upward
    assert not any(
        n.startswith("topologies") for m in MODULES if m.startswith("node") for n in imported_by(m)
    )


def test_no_modules_import_each_other():
    TopologicalSorter({module: imported_by(module) for module in MODULES}).prepare()
    assert "node.estimators.summing" in imported_by("node.estimators.pooled")


def test_one_module_of_the_coordinator_reads_users_rows_and_only_the_scenario_names_it():
    def importers(*names):
        return {m for m in MODULES if m.startswith("coordinator") and imported_by(m) & {*names}}

    readers = "node.data.files", "node.data.glance", "node.data.rows.reader", "node.data.own_data"
    assert set(readers) <= MODULES.keys()
    assert importers(*readers) == {"coordinator.scenario.data_source"}
    assert {part_of(m) for m in importers("coordinator.scenario.data_source")} == {
        "coordinator.scenario"
    }


def test_no_public_class_name_is_used_twice():
    statements = (each for path in MODULES.values() for each in ast.parse(path.read_text()).body)
    names = Counter(each.name for each in statements if isinstance(each, ast.ClassDef))
    assert "Algorithm" in names
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def modules_that_import(*names):
    return {
        path.relative_to(CHECKOUT).as_posix()
        for package in FOLDERS
        for path in (CHECKOUT / package).rglob("*.py")
        if any(
            isinstance(statement, ast.Import | ast.ImportFrom)
            and {getattr(statement, "module", ""), *(a.name for a in statement.names)} & set(names)
            for statement in ast.walk(ast.parse(path.read_text()))
        )
    }


def test_pickles_pass_only_between_a_program_and_the_processes_that_work_for_it():
    """No module that reads a sensor's or a coordinator's socket can unpickle."""
    workers = {f"dremnet/simulator/{name}.py" for name in ("workers", "cluster")}
    assert modules_that_import("pickle", "cloudpickle") - workers == {"node/process/handover.py"}
    assert modules_that_import("dremnet.node.process.handover") <= {
        "coordinator/scenario/dependencies.py",  # packs it
        "coordinator/hosts/installing.py",  # copies its files to a host
        "coordinator/hosts/hosts.py",  # writes it to a host's fork server, over SSH
        "coordinator/process/launcher.py",  # writes it to the fork server's standard input
        "node/process/fork_server.py",
        "dremnet/simulator/batch.py",
    }


@pytest.mark.parametrize("module", ["dremnet.cli.node", "dremnet.node.process.fork_server"])
def test_a_sensor_loads_only_numpy_pyzmq_msgpack_and_click(module):
    script = (
        f"import sys; before = set(sys.modules); import {module}; "
        "print(*(n for n, m in sys.modules.items() if n not in before and hasattr(m, '__file__')))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    loaded = {name.partition(".")[0] for name in output.split() if not name.startswith("_")}
    loaded -= sys.stdlib_module_names
    assert {"dremnet", "numpy"} <= loaded <= {"dremnet", "numpy", "zmq", "msgpack", "click"}


def test_a_synthetic_sensor_loads_nothing_from_data(shell):
    """A real one, from its flags to its farewell."""
    cluster = Cluster(shell, small(sensors=1, rounds=3, estimator={"kind": "pooled"}))
    cluster.start_coordinator()
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
    script += "from dremnet.cli import main; main()"
    flags = "--id", 1, "--coordinator", f"127.0.0.1:{cluster.port}"
    words = shell.spawn(sys.executable, "-c", script, "node", *flags).finish().split()
    assert {"completed.", "dremnet.node.rounds.intake"} <= set(words)
    assert not [name for name in words if name.startswith("dremnet.node.data")]
