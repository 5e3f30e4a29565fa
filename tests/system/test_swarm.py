"""The stack on a swarm of two nodes, each a Docker engine in a network namespace."""

import os
import uuid
from contextlib import ExitStack, closing
from ipaddress import ip_address, ip_network
from pathlib import Path

import numpy as np
import pytest

import dremnet
from dremnet.deploy.docker_files import stack_file
from dremnet.deploy.image import Image
from dremnet.deploy.members import Deployment

from support import records
from support.containers import base_image, copy_checkout, docker, require_engine
from support.engines import Engine
from support.machines import Lan
from support.processes import wait_until

pytestmark = [pytest.mark.lengthy, pytest.mark.xdist_group("containers"), pytest.mark.timeout(900)]


@pytest.fixture
def swarm(shell):
    """A manager and a worker."""
    require_engine()
    with ExitStack() as stack:
        lan = stack.enter_context(closing(Lan(shell)))
        manager, worker = (
            stack.enter_context(closing(Engine(shell, lan.machines[number], name)))
            for number, name in enumerate(["manager", "worker"])
        )
        for engine in (manager, worker):
            engine.wait_until_up()
        manager.docker("swarm", "init", "--advertise-addr", lan.ip(0))
        token = manager.docker("swarm", "join-token", "--quiet", "worker")
        worker.docker("swarm", "join", "--token", token, lan.ip(0))
        yield manager, worker


@pytest.fixture
def image(swarm, tmp_path):
    """The id of the checkout's image, which both nodes hold. Swarm pulls no image by its id."""
    copy_checkout(source := tmp_path / "source")
    tag, archive = f"dremnet-test-{uuid.uuid4().hex[:8]}", tmp_path / "image.tar"
    with base_image() as base:
        docker("build", "--tag", tag, *([f"--build-arg=BASE_IMAGE={base}"] if base else []), source)
        try:
            docker("save", "--output", archive, tag)
        finally:
            docker("rmi", tag)
    for engine in swarm:
        engine.docker("load", "--input", archive)
    archive.unlink()
    return engine.docker("inspect", "--format", "{{.Id}}", tag)


def test_a_run_on_two_nodes_survives_the_death_of_one_node_s_sensors(
    shell, swarm, image, monkeypatch
):
    manager, worker = swarm
    shell.run("keys", "--sensors", 4)
    monkeypatch.setattr("dremnet.deploy.docker_files._DEFAULT_OVERLAY", 0)  # for a sized subnet
    built = Image(image, ".", "example1", [])
    stack = stack_file(Deployment(dremnet.load_scenario("example1"), built, [], service=False))
    (shell.folder / "stack.yaml").write_text(stack)
    given = {"IMAGE": image, "OUT": "runs/swarm", "ROUNDS": "1000000", "PERIOD": "0.02"}
    manager.docker(
        *("stack", "deploy", "--resolve-image=never", "--compose-file", "stack.yaml", "test"),
        cwd=shell.folder,
        env=os.environ | {f"DREMNET_{name}": value for name, value in given.items()},
    )
    wait_until(
        lambda: len(manager.running() | worker.running()) == 5,
        lambda: manager.docker("stack", "ps", "--no-trunc", "test"),
        120,
    )
    volume = manager.docker("volume", "inspect", "--format", "{{.Mountpoint}}", "test_runs")
    folder = Path(volume, "swarm")
    records.wait_for_rounds(folder, 300)

    doomed = worker.running()
    sensors = {int(name.removeprefix("sensor-")) for name in doomed}
    assert 0 < len(sensors) < 4  # so that links cross from node to node
    worker.docker("exec", next(iter(doomed.values())), "touch", "/state/mark")
    undisturbed = records.last_round(folder)
    worker.docker("kill", *doomed.values())
    for sensor in sensors:
        host = records.wait_for_event(folder, "rejoined", node=sensor)["host"]
        assert ip_address(host) in ip_network("10.192.0.0/27")
    records.wait_for_rounds(folder, 500)
    manager.docker("stop", manager.running()["coordinator"])

    summary, replay = records.summary(folder), dremnet.replay(folder)
    assert {outage["node"] for outage in summary["outages"] if "node" in outage} == sensors
    assert (replay.problem, replay.rounds) == (None, summary["rounds"])
    scenario = dremnet.load_scenario("example1", rounds=summary["rounds"])
    local = records.estimates(dremnet.run(scenario, out=shell.folder / "local").folder)
    across = records.estimates(folder)
    np.testing.assert_allclose(
        across[: undisturbed + 1], local[: undisturbed + 1], atol=1e-9, rtol=0
    )
    # The error is 2.7 at the start, and the rounds that were missed stay missed.
    np.testing.assert_allclose(across[-1], local[-1], atol=0.1, rtol=0)
