"""Imports run one way, and a sensor stays light."""

import ast
import subprocess
import sys

import pytest

from support.places import CHECKOUT

MAY_IMPORT = {
    "dremnet": {"coordinator", "node", "topologies"},
    "coordinator": {"node", "topologies"},
    "node": set(),
    "topologies": set(),
}


def package_of(module):
    top, inner, *_ = [*module.split("."), ""]
    return inner if top == "dremnet" and inner in MAY_IMPORT else top


def imported_packages(path):
    for statement in ast.walk(ast.parse(path.read_text())):
        if isinstance(statement, ast.Import):
            yield from (package_of(alias.name) for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module:
            yield from (package_of(f"{statement.module}.{alias.name}") for alias in statement.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_a_package_imports_only_those_below_it(package):
    found = {
        name for path in (CHECKOUT / package).rglob("*.py") for name in imported_packages(path)
    }
    assert found.intersection(MAY_IMPORT) - {package} == MAY_IMPORT[package]


def modules_that_import(*names):
    return {
        path.relative_to(CHECKOUT).as_posix()
        for package in MAY_IMPORT
        for path in (CHECKOUT / package).rglob("*.py")
        if any(
            isinstance(statement, ast.Import | ast.ImportFrom)
            and {getattr(statement, "module", ""), *(a.name for a in statement.names)} & set(names)
            for statement in ast.walk(ast.parse(path.read_text()))
        )
    }


def test_pickles_pass_only_between_a_program_and_the_processes_that_work_for_it():
    """No module that reads a sensor's or a coordinator's socket can unpickle."""
    workers = {f"dremnet/simulator/{name}.py" for name in ("workers", "cores", "cluster")}
    assert modules_that_import("pickle", "cloudpickle") - workers == {"node/process/handover.py"}
    assert modules_that_import("dremnet.node.process.handover") <= {
        "dremnet/workflows/plugins.py",  # packs it
        "coordinator/process/server.py",  # passes it to the launcher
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
