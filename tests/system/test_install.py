"""The package works where a user puts it: in a clean environment, away from the checkout.

That environment has no extras, whose libraries would hide a dependency that is not declared.
"""

import re
import signal
import sys
import tarfile
import urllib.request
import venv
import zipfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import dremnet
from dremnet.cli import COMMANDS

from support import records
from support.checkouts import copy_working_tree, make_links
from support.containers import output_of
from support.kubernetes import control_plane
from support.manual import blocks
from support.places import CHECKOUT, INNER_PACKAGES
from support.processes import Shell, wait_until
from support.scenarios import save

pytestmark = [pytest.mark.xdist_group("install"), pytest.mark.timeout(400)]


def install(environment, *arguments):
    pip = [sys.executable, "-m", "pip", "--python", environment / "bin" / "python"]
    output_of(*pip, "install", "--no-compile", *arguments)


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository with the working tree's files, and the links that `make` adds to them."""
    copy = tmp_path_factory.mktemp("source") / "dremnet"
    copy_working_tree(copy)
    make_links(copy)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
        output_of("git", *step, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def package_files(repository):
    """Every file of the source, under the name that it has once installed."""
    inner = {f"{name}/{file}" for name in INNER_PACKAGES for file in files_in(repository / name)}
    return {f"dremnet/{file}" for file in files_in(repository / "dremnet") | inner}


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    output_of(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", folder, repository)
    (built,) = folder.glob("*.whl")
    return built


@pytest.fixture(scope="module")
def environment(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder)
    install(folder, wheel)
    return folder


@pytest.fixture(scope="module")
def start(environment, tmp_path_factory):
    """`dremnet ARGUMENTS &`, with none of the variables that the tests run under."""
    home = tmp_path_factory.mktemp("home")
    # A user's own file of this name must not be taken for the package.
    (home / "node.py").write_text("raise SystemExit('the wrong node')")
    variables = {"PATH": str(environment / "bin"), "HOME": str(home), "LANG": "C.UTF-8"}
    with closing(Shell(home)) as shell:
        yield lambda *arguments: shell.spawn("dremnet", *arguments, env=variables)


@pytest.fixture(scope="module")
def run(start, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    start("run", "example1", "--out", folder).finish()
    return folder


def test_the_wheel_is_one_package_with_every_file_of_the_source(wheel, package_files):
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == package_files


@pytest.mark.lengthy
def test_the_source_archive_has_each_file_once_and_no_link(repository, package_files, tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "-o", tmp_path]
    output_of(*build, repository)  # the archive, and then a wheel from it
    with tarfile.open(*tmp_path.glob("*.tar.gz")) as archive:
        assert not any(member.issym() or member.islnk() for member in archive)
        names = [member.name.partition("/")[2] for member in archive if member.isfile()]
    source = [name for name in names if name.split("/")[0] in ("dremnet", *INNER_PACKAGES)]
    assert sorted(f"dremnet/{n.removeprefix('dremnet/')}" for n in source) == sorted(package_files)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == package_files


def test_example1_runs_and_replays(start, run):
    assert len({event["pid"] for event in records.events(run, "joined")}) == 4
    assert_allclose(records.estimates(run)[-1], [[2.5, -1]] * 4, atol=0.2)
    assert "Verified 1,000 rounds of 4 sensors" in start("replay", run).finish()


def test_simulate_uses_two_cores(start, tmp_path):
    flags = ["--rounds", 20, "--trials", 4, "--jobs", 2, "--out", tmp_path]
    assert "Warning" not in start("simulate", "example1", *flags).finish()
    assert records.summary(tmp_path)["trials"] == 4


@pytest.mark.lengthy
def test_check_and_compare(start, tmp_path):
    assert "Nothing found keeps it from converging" in start("check", "example1").finish()
    output = start("compare", "example2", "--rounds", 20, "--trials", 2, "--out", tmp_path).finish()
    assert "least-squares" in output


def test_fit(start, tmp_path):
    start("sample", tmp_path).finish()
    output = start("fit", *tmp_path.glob("*.csv"), "--y", "ozone", "--x", "wind").finish()
    assert "intercept" in output


@pytest.mark.lengthy
def test_report(start, run, tmp_path):
    start("report", run, "--out", tmp_path).finish()
    assert "data:image/" in (tmp_path / "report.html").read_text()


def test_view(start, run):
    view = start("view", run, "--bind", "127.0.0.1:0")
    view.wait_for("Ctrl-C")
    (page,) = re.findall(r"http://\S+/", view.output)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for route, expected in {"": b"<html", "frame/1000": b'"down"'}.items():
        with direct.open(page + route) as answer:
            assert expected in answer.read()
    view.send(signal.SIGINT)
    view.finish()


def test_compose_gathers_the_whole_package_for_its_image(start, package_files):
    services = yaml.safe_load(start("compose", "example1").finish())["services"]
    gathered = files_in(Path(services["setup"]["build"]["context"]))
    assert gathered >= {"Dockerfile", "pyproject.toml"}
    gathered -= {"Dockerfile", "pyproject.toml"}
    assert {f"dremnet/{file.removeprefix('dremnet/')}" for file in gathered} == package_files


@pytest.mark.lengthy
def test_a_git_url_installs_the_same_package(start, repository, environment, package_files):
    """It replaces the wheel's copy, since the libraries are most of the cost of an installation."""
    install(environment, "--no-deps", "--force-reinstall", f"git+{repository.as_uri()}")
    (site,) = environment.glob("lib/python*/site-packages")
    (origin,) = site.glob("dremnet-*.dist-info/direct_url.json")
    assert '"vcs": "git"' in origin.read_text()
    installed = {f"dremnet/{file}" for file in files_in(site / "dremnet")}
    assert {file for file in installed if "__pycache__" not in file} == package_files
    assert "round 20 of 20" in start("run", "example1", "--rounds", 20).finish()


@pytest.mark.lengthy
def test_an_api_server_accepts_its_manifests(start, tmp_path):
    with control_plane(tmp_path) as cluster:
        for name, *flags in (["example1"], ["example2", "--service"]):
            (tmp_path / name).mkdir()
            text = start("compose", name, "--kubernetes", *flags).finish()
            space = cluster.install(text, tmp_path / name)
            members = dremnet.load_scenario(name).sensors + 2
            wait_until(lambda s=space, n=members: len(cluster.pods(s)) == n, "a pod for each")


@pytest.fixture(scope="module")
def light(wheel, tmp_path_factory):
    """`dremnet ARGUMENTS &`, installed as the manual says for small machines."""
    folder = tmp_path_factory.mktemp("light")
    venv.create(folder)
    (steps,) = (text for _, text in blocks(CHECKOUT / "docs/deployment.md") if "--no-deps" in text)
    for step in steps.splitlines():
        install(folder, *(wheel if word == "." else word for word in step.split()[2:]))
    variables = {"PATH": str(folder / "bin"), "HOME": str(folder), "LANG": "C.UTF-8"}
    with closing(Shell(folder)) as shell:
        yield lambda *arguments: shell.spawn("dremnet", *arguments, env=variables)


@pytest.mark.lengthy
def test_a_light_install_runs_a_sensor_or_names_the_library_for_its_data(light, shell, tmp_path):
    rows = pd.DataFrame({"x": [0.0, 1, 2, 3], "y": [1.0, 3, 5, 7]})
    rows.to_csv(tmp_path / "a.csv", index=False)
    rows.to_excel(tmp_path / "a.xlsx", index=False)
    rows.to_parquet(tmp_path / "a.parquet")
    source = {"kind": "files", "y": "y", "regressors": ["x"]}
    scenario = {"sensors": 1, "estimator": {"kind": "pooled"}, "topology": {"kind": "ring"}}
    keys = tmp_path / "keys"
    light("keys", "--sensors", 1, "--out", keys).finish()
    flags = ["--bind", "127.0.0.1:0", "--key", keys, "--out", "run", "--service"]
    hub = shell.start("coordinator", save(tmp_path, scenario | {"source": source}), *flags)
    address = records.wait_for_event(tmp_path / "run", "listening")["address"]
    sensor = ["node", "--id", 1, "--coordinator", address, "--key", keys, "--no-state", "--data"]

    assert "pip install 'python-calamine>=" in light(*sensor, tmp_path / "a.xlsx").finish(2)
    assert "needs pyarrow" in light(*sensor, tmp_path / "a.parquet").finish(2)
    assert "pip install 'pyserial>=" in light(*sensor, tmp_path / "port", "--baud", 9600).finish(2)
    light(*sensor, tmp_path / "a.csv").finish()
    hub.finish()
    assert_allclose(records.estimates(tmp_path / "run")[-1], [[1, 2]], atol=1e-9)


@pytest.mark.lengthy
def test_every_other_command_of_a_light_install_works_or_names_a_library(light):
    for command in COMMANDS:
        process = light(command, "--help")
        process.popen.wait(60)
        output = process.finish(process.popen.returncode)
        assert re.match(r"Usage|(\S+ )?Error: This needs the library [\w-]+: pip install '", output)
    assert "This needs the library" in light("simulate", "example1").finish(2)
