"""The real Dockerfile and Compose file on the real engine."""

import json
import os
import shutil
import signal
import subprocess
import sys
import urllib.request
from contextlib import closing
from ipaddress import ip_address

import numpy as np
import psutil
import pytest

import dremnet

from support import records
from support.containers import Project, base_image, copy_checkout, docker, find_compose, output_of
from support.manual import blocks
from support.places import CHECKOUT
from support.processes import DREMNET, reserved_port, wait_until
from support.scenarios import save

pytestmark = [pytest.mark.xdist_group("containers"), pytest.mark.timeout(900)]
HOST_USER = os.geteuid() or 4321  # root plays a user whom the image does not know
SENSORS = [f"sensor-{sensor}" for sensor in (1, 2, 3, 4)]
ALL_WELL = dict.fromkeys(["setup", "coordinator", *SENSORS], 0)


@pytest.fixture(scope="module")
def new_project():
    compose = find_compose()
    with base_image() as base:
        yield lambda folder, *flags: closing(Project([*compose, *flags], folder, base))


@pytest.fixture(scope="module")
def clone(new_project, tmp_path_factory):
    """A fresh clone after its first `docker compose up`."""
    folder = tmp_path_factory.mktemp("clone")
    copy_checkout(folder)
    (folder / "dremnet" / "stray.key").touch()
    os.chown(folder, HOST_USER, -1)
    with new_project(folder) as project:
        project.first_output = project.run("up")
        project.first_exit_codes = project.exit_codes()
        (project.first_run,) = project.runs()
        yield project


def test_up_prints_the_result_and_every_container_exits_0(clone):
    assert clone.first_exit_codes == ALL_WELL
    assert "round 1,000 of 1,000" in clone.first_output
    assert f"Results are in runs/{clone.first_run.name}." in clone.first_output


def test_the_estimates_equal_those_of_dremnet_run(clone, tmp_path):
    local = records.estimates(dremnet.run("example1", out=tmp_path).folder)
    np.testing.assert_allclose(records.estimates(clone.first_run), local, rtol=0, atol=1e-9)


def test_the_results_belong_to_the_owner_of_the_clone(clone):
    paths = [clone.first_run.parent, clone.first_run, *clone.first_run.iterdir()]
    assert {path.stat().st_uid for path in paths} == {HOST_USER}


def test_the_image_is_not_root_and_holds_no_key(clone):
    look = "id -u; dremnet --version; echo /keys/* /opt/dremnet/dremnet/*.key"
    user, version, keys = docker(
        "run", "--rm", "--network=none", "--entrypoint=sh", clone.name, "-c", look
    ).splitlines()
    assert (user, keys) == ("10001", "/keys/* /opt/dremnet/dremnet/*.key")
    assert version == output_of(*DREMNET, "--version")


def test_the_example_ends_where_it_did_in_the_first_release(clone):
    assert records.summary(clone.first_run)["mse"] == pytest.approx(0.01839237223384736, rel=1e-9)


def test_the_playground_goes_on_without_its_coordinator_or_a_sensors_network(clone):
    earlier = clone.runs()
    up = clone.start("up", "--detach", SCENARIO="playground", PERIOD=0.25)
    folder = clone.wait_for_run(up, earlier)
    records.wait_for_rounds(folder, 5)
    ids = {name: each["Id"] for name, each in clone.containers().items()}

    docker("stop", ids["coordinator"])
    for sensor in SENSORS:
        wait_until(lambda: "Waiting for the coord" in docker_logs(ids[sensor]), sensor)  # noqa: B023
    docker("start", ids["coordinator"])
    collected = records.wait_for_event(folder, "collected")
    assert collected["last_round"] - collected["round"] >= 10
    records.wait_for_event(folder, "in_touch", count=4)
    records.wait_for_rounds(folder, 5)

    docker("network", "disconnect", network := f"{clone.name}_sensors", ids["sensor-3"])
    gone = records.wait_for_event(folder, "out_of_touch", node=3)["round"]
    wait_until(lambda: records.sites(folder)[0]["round"] > gone + 30, "the rest to go on")
    docker("network", "connect", network, ids["sensor-3"])
    records.wait_for_event(folder, "link_restored", count=4)
    wait_until(lambda: records.last_round(folder) > gone + 50, "the record to catch up")
    clone.run("down")

    entries = records.read_lines(folder / "rounds.jsonl")
    assert sum("down" in entry for entry in entries) <= 0.03 * len(entries)
    assert [2, 3] in entries[gone + 10]["missed"] and "broken" not in entries[-1]
    assert dremnet.replay(folder).problem is None


@pytest.mark.lengthy
@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_demonstration_works_as_the_page_has_it(clone, page):
    up, stop, disconnect, down = (body for _, body in blocks(CHECKOUT / page) if "docker " in body)
    earlier = clone.runs()
    clone.type_in(up, VIEW_PORT=0)
    (folder,) = wait_until(lambda: clone.runs() - earlier, "the run's folder")
    records.wait_for_rounds(folder, 5)
    wait_until_page_shows(clone.containers()["view"], down=[])

    clone.type_in(stop)
    collected = records.wait_for_event(folder, "collected")
    assert collected["last_round"] - collected["round"] >= 100
    records.wait_for_event(folder, "in_touch", count=4)

    clone.type_in(disconnect)
    gone = records.wait_for_event(folder, "out_of_touch", node=3)["round"]
    wait_until(lambda: records.last_round(folder) > gone + 250, "the record to catch up")
    clone.type_in(down)

    assert clone.containers() == {}
    entries = records.read_lines(folder / "rounds.jsonl")
    assert sum("down" in entry for entry in entries) <= 0.03 * len(entries)
    assert [2, 3] in entries[gone + 100]["missed"]
    assert dremnet.replay(folder).problem is None


def docker_logs(container):
    """Since its coordinator was lost."""
    said = subprocess.run(["docker", "logs", container], capture_output=True, text=True)
    return (said.stdout + said.stderr).partition("Lost the coordinator")[2]


@pytest.mark.lengthy
def test_a_scenario_with_more_sensors_is_refused_with_a_remedy(clone):
    earlier, up = clone.runs(), clone.start("up", SCENARIO="partition")
    up.popen.wait(100)  # less than the sensors would wait for their coordinator
    assert "dremnet compose partition > compose.yaml" in up.output
    assert clone.runs() == earlier


@pytest.mark.lengthy
def test_the_page_prints_the_port_that_the_host_has(clone):
    with reserved_port() as port:
        pass
    clone.run("--profile", "view", "up", "--detach", "view", VIEW_PORT=port)
    view = clone.containers()["view"]["Id"]
    wait_until(lambda: f"http://127.0.0.1:{port}/?token=" in docker("logs", view), "its address")
    docker("rm", "--force", view)


def assert_confined(containers):
    for name in ("coordinator", "view", *SENSORS):
        pid = containers[name]["State"]["Pid"]
        assert set(psutil.Process(pid).uids()) == {10001 if name in SENSORS else HOST_USER}
        visible = docker("exec", containers[name]["Id"], "sh", "-c", "echo /keys/*")
        assert visible == ("/keys/*" if name == "view" else f"/keys/{name}.key")
    write = "touch /state/mark && stat -c %u:%a /state && rm /state/mark"
    assert docker("exec", containers["sensor-1"]["Id"], "sh", "-c", write) == "10001:700"


def wait_until_page_shows(container, down):
    (published,) = container["NetworkSettings"]["Ports"]["8000/tcp"]
    assert published["HostIp"] == "127.0.0.1"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def shown():
        try:
            with direct.open(f"http://127.0.0.1:{published['HostPort']}/frame/999999999") as answer:
                return json.load(answer).get("down") == down
        except ConnectionError:  # the engine opens the port before the server is up
            return False

    wait_until(shown, f"a page on which sensors {down} are down")


def test_a_paced_run_survives_kill_pause_disconnection_and_ctrl_c(clone):
    """One story, since each `up` takes many seconds."""
    earlier, endless = clone.runs(), {"ROUNDS": 10**6, "PERIOD": 0.03, "DEADLINE": 2}
    up = clone.start("--profile", "view", "up", VIEW_PORT=0, **endless)
    folder = clone.wait_for_run(up, earlier)
    records.wait_for_rounds(folder, 100)  # steps shrink, so an earlier outage heals too slowly
    containers = clone.containers()
    ids, network = {i: containers[f"sensor-{i}"]["Id"] for i in (2, 3, 4)}, f"{clone.name}_sensors"
    joined = {event["node"]: event["host"] for event in records.events(folder, "joined")}
    wait_until_page_shows(containers["view"], down=[])
    assert_confined(containers)
    docker("exec", containers["coordinator"]["Id"], "dremnet", "fault", "runs", "crash", "node=3")
    wait_until_page_shows(containers["view"], down=[3])
    docker("exec", containers["view"]["Id"], "dremnet", "fault", "runs", "--heal")
    wait_until_page_shows(containers["view"], down=[])

    docker("kill", ids[2])
    docker("pause", ids[3])
    docker("network", "disconnect", network, ids[4])
    wait_until_page_shows(containers["view"], down=[2, 3, 4])
    records.wait_for_rounds(folder, 10)

    docker("unpause", ids[3])
    # The engine hands out the lowest free address, so in this order the two swap theirs.
    returns = {2: ("start", ids[2]), 4: ("network", "connect", network, ids[4])}
    for sensor in sorted(returns, key=lambda i: ip_address(joined[i]), reverse=True):
        docker(*returns[sensor])
    hosts = [records.wait_for_event(folder, "rejoined", node=i)["host"] for i in (2, 3, 4)]
    assert hosts == [joined[4], joined[3], joined[2]]
    wait_until_page_shows(containers["view"], down=[])
    records.wait_for_rounds(folder, 10)

    up.send(signal.SIGINT)
    wait_until(lambda: up.popen.poll() is not None, lambda: up.output)
    assert clone.exit_codes() == ALL_WELL | {"coordinator": 1, "view": 0}, up.output
    stopped = records.summary(folder)
    assert stopped["status"] == "interrupted"
    assert {outage["node"] for outage in stopped["outages"] if "node" in outage} >= {2, 3, 4}
    assert "Kept the keys" in docker("logs", containers["setup"]["Id"])

    rounds = stopped["rounds"] + 500
    clone.run("up", RESUME=1, OUT=f"runs/{folder.name}", ROUNDS=rounds)
    assert clone.exit_codes() == ALL_WELL | {"view": 0}
    run, replay = dremnet.load_run(folder), dremnet.replay(folder)
    assert (run.status, replay.problem, replay.rounds) == ("completed", None, rounds)
    # From 2.7 at the start. Noise alone leaves 0.15; a long outage, 0.45.
    assert np.linalg.norm(run.final - run.scenario.theta, axis=1).max() < 0.6
    assert np.ptp(run.final, axis=0).max() < 0.05


def test_a_coordinator_that_is_started_again_resumes_its_run(clone):
    earlier = clone.runs()
    up = clone.start("up", "--detach", ROUNDS=10**6, PERIOD=0.1, SYNC="clock")
    folder = clone.wait_for_run(up, earlier)
    records.wait_for_rounds(folder, 5)
    for stop in ("stop", "kill"):
        docker(stop, coordinator := clone.containers()["coordinator"]["Id"])
        docker("start", coordinator)
        records.wait_for_rounds(folder, 5)
    clone.run("stop")
    assert clone.runs() - earlier == {folder}
    assert len(records.events(folder, "resumed")) == len(records.events(folder, "collected")) == 2
    assert dremnet.replay(folder).problem is None


@pytest.mark.lengthy
def test_an_installed_package_runs_data_files_and_a_plug_in(clone, new_project, tmp_path):
    """The clone's image has left the layer of libraries in the engine's cache."""
    source, site, study = tmp_path / "source", tmp_path / "site", tmp_path / "my study"
    copy_checkout(source)
    pip_install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    output_of(*pip_install, "--no-compile", "--target", site, source)
    shutil.rmtree(source)
    study.mkdir()
    names = ["north $HOME: 'é'.csv", "south.csv"]
    for offset, name in enumerate(names):
        rows = "".join(f"{x},{3 + 2 * x}\n" for x in np.linspace(offset, offset + 1, 30))
        (study / name).write_text(f"x,y\n{rows}")
    (study / "gains.py").write_text("GAIN = 0.1\n")
    (study / "mine.py").write_text(
        "import dremnet, gains\n"
        "class Mine(dremnet.Estimator, kind='mine'):\n"
        "    def adapt(self, theta, phi, y, alpha):\n"
        "        return theta + gains.GAIN * phi * (y - (phi * theta).sum(-1, keepdims=True))\n"
    )
    scenario = {
        "estimator": {"kind": "mine"},
        "source": {"kind": "files", "files": names, "y": "y", "regressors": ["x"]},
        "topology": {"kind": "complete"},
    }
    installed = os.environ | {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}

    def command(*arguments):
        return output_of(*DREMNET, *arguments, "--plugin", "mine.py", cwd=study, env=installed)

    text = command("compose", save(study, scenario).name, "--rounds", 30)
    (study / "compose.yaml").write_text(text)
    shutil.copy(clone.folder / "docker-compose.yml", study)  # which Compose 1.29 would prefer
    with new_project(study, "-f", "compose.yaml") as project:
        project.run("up")
        assert set(project.exit_codes().values()) == {0}
        (folder,) = project.runs()
    assert "Verified 30 rounds of 2 sensors" in command("replay", folder)
    assert folder.stat().st_uid == (os.geteuid() or 10001)


@pytest.mark.lengthy
def test_a_killed_container_finds_its_saved_state(clone, new_project, shell, tmp_path):
    """The clone's image has left the layer of libraries in the engine's cache."""
    rows = np.random.default_rng(1).normal(size=(2, 500, 2))
    for name, table in zip(["a.csv", "b.csv"], rows, strict=True):
        np.savetxt(tmp_path / name, table, delimiter=",", header="x,y", comments="")
    scenario = {
        "estimator": {"kind": "pooled"},
        "source": {"kind": "files", "files": ["a.csv", "b.csv"], "y": "y", "regressors": ["x"]},
        "topology": {"kind": "complete"},
    }
    scenario["source"]["rows_per_round"] = 1  # so that the run lasts until the kill
    cached = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    text = shell.run("compose", save(tmp_path, scenario), env=cached)
    (tmp_path / "compose.yaml").write_text(text)
    with new_project(tmp_path, "-f", "compose.yaml") as project:
        up = project.start("up", PERIOD=0.05)
        folder = project.wait_for_run(up)
        records.wait_for_rounds(folder, 20)
        victim = project.containers()["sensor-2"]["Id"]
        saved = docker("exec", victim, "sh", "-c", "stat -c '%u:%a %n' /state/*")
        assert {line.split()[0] for line in saved.splitlines()} == {"10001:600"}
        docker("kill", victim)
        docker("start", victim)
        records.wait_for_event(folder, "rejoined", node=2)
        assert "Warning" not in up.finish()
    # Without its state it would still end right, but only after a start from nothing.
    assert not any(line.get("fresh") for line in records.read_lines(folder / "rounds.jsonl"))
    x, y = rows.reshape(-1, 2).T
    pooled = np.polyfit(x, y, 1)[::-1]
    np.testing.assert_allclose(records.estimates(folder)[-1], [pooled] * 2, atol=1e-9, rtol=0)
