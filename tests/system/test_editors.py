"""After `make demo` or `make test`, an editor can follow every import in a clone."""

import ast
import json
import shutil
import subprocess
import sys
from pathlib import Path

import jedi
import pytest

from support.checkouts import copy_working_tree, make_links
from support.places import INNER_PACKAGES

OURS = ("dremnet", "benchmarks", "support")


@pytest.fixture
def clone(tmp_path):
    copy_working_tree(tmp_path / "clone")
    return tmp_path / "clone"


def imports_in(clone):
    """Each of our own modules that a folder imports, and one place where it does so."""
    found = {}
    for top in ("dremnet", *INNER_PACKAGES, "benchmarks", "examples", "tests"):
        for path in (clone / top).rglob("*.py"):
            for line in ast.walk(ast.parse(path.read_text())):
                if isinstance(line, ast.ImportFrom) and line.module.split(".")[0] in OURS:
                    column = line.col_offset + len(f"from {line.module}")
                    found[top, line.module] = path, line.lineno, column
    return found


def unresolved_by_jedi(clone, imports):
    # With no sys.path but the clone, the package that these tests run from cannot stand in.
    project, here = jedi.Project(clone, sys_path=[]), jedi.InterpreterEnvironment()
    for (_, module), (path, line, column) in imports.items():
        found = jedi.Script(path=path, project=project, environment=here).goto(line, column)
        if not any(name.module_path and name.module_path.is_relative_to(clone) for name in found):
            yield module


@pytest.mark.parametrize("target", ["demo", "test"])
def test_the_links_survive_a_move_of_the_clone(clone, target):
    make_links(clone, target)
    moved = clone.rename(clone.with_name("moved"))
    for name in INNER_PACKAGES:
        assert (moved / "dremnet" / name).samefile(moved / name)


@pytest.mark.parametrize("step", [20, pytest.param(1, marks=pytest.mark.lengthy)])
def test_jedi_goes_to_each_definition(clone, step):
    imports = dict(sorted(imports_in(clone).items())[::step])
    assert any(name.startswith("dremnet.node") for name in unresolved_by_jedi(clone, imports))
    make_links(clone)
    assert list(unresolved_by_jedi(clone, imports)) == []


@pytest.mark.lengthy
@pytest.mark.timeout(600)
def test_pyright_resolves_every_import_once_the_links_are_there(clone):
    pyright = shutil.which("pyright", path=Path(sys.executable).parent) or shutil.which("pyright")
    if not (pyright and shutil.which("node")):
        pytest.skip("needs pyright and Node.js")

    def unresolved(*paths):
        command = [pyright, "--outputjson", "--pythonpath", sys.executable, *paths]
        report = json.loads(subprocess.run(command, cwd=clone, capture_output=True).stdout)
        assert report["summary"]["filesAnalyzed"]
        missing = [d for d in report["generalDiagnostics"] if d["rule"] == "reportMissingImports"]
        return {d["message"].split('"')[1] for d in missing}

    assert "dremnet.node.protocol.messages" in unresolved("node/protocol")
    make_links(clone)
    assert {name.split(".")[0] for name in unresolved()} <= {"disropt", "mpi4py"}  # make bench's
