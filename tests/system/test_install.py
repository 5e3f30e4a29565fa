"""The package works where a user puts it: in a clean environment, away from the checkout."""

import shutil
import subprocess
import sys
import venv
import zipfile

import pytest
from numpy.testing import assert_allclose

from support import records
from support.places import CHECKOUT

pytestmark = [pytest.mark.xdist_group("install"), pytest.mark.timeout(400)]


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository with the working tree's files."""
    copy = tmp_path_factory.mktemp("source") / "dremnet"
    litter = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "runs", "keys")
    shutil.copytree(CHECKOUT, copy, ignore=litter)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
        call("git", *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder)
    return folder


@pytest.mark.parametrize("origin", ["wheel", pytest.param("git", marks=pytest.mark.lengthy)])
def test_example1_runs_from_an_installation(shell, tmp_path, repository, environment, origin):
    package = f"git+{repository.as_uri()}"
    if origin == "wheel":
        build = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
        call(*build, "--outdir", tmp_path / "dist", repository)
        (package,) = (tmp_path / "dist").glob("*.whl")
        tops = {name.partition("/")[0] for name in zipfile.ZipFile(package).namelist()}
        assert {top for top in tops if not top.endswith(".dist-info")} == {"dremnet"}
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin" / "python"]
    call(*pip, "uninstall", "--yes", "dremnet")
    call(*pip, "install", "--no-compile", package)

    # A user's own file of this name must not be taken for the package.
    (tmp_path / "node.py").write_text("raise SystemExit('the wrong node')")
    shell.spawn(environment / "bin" / "dremnet", "run", "example1", "--out", "out").finish()
    assert len({event["pid"] for event in records.events(tmp_path / "out", "joined")}) == 4
    assert_allclose(records.estimates(tmp_path / "out")[-1], [[2.5, -1]] * 4, atol=0.2)
