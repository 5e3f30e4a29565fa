"""The manifests on a real API server, controllers and scheduler, with their pods under Docker."""

import json
import os
import shlex
import uuid
from contextlib import ExitStack, closing

import numpy as np
import pytest

import dremnet

from support import records
from support.containers import base_image, docker, require_engine
from support.kubernetes import Kubelet, control_plane, steps
from support.processes import wait_until
from support.scenarios import save, small

pytestmark = [pytest.mark.lengthy, pytest.mark.xdist_group("containers"), pytest.mark.timeout(900)]
HEALTH = """
from urllib.request import urlopen
print(urlopen("http://127.0.0.1:8000/healthz").read().decode())
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("cluster")) as started:
        yield started


@pytest.fixture(scope="module")
def images():
    """Builds the image that a file names. All stay until the end, to share their layers."""
    require_engine()
    if os.geteuid():
        pytest.skip("only root can give a pod's volumes their owners")
    with base_image() as base, ExitStack() as stack:

        def build(manifests):
            context = shlex.split(steps(manifests, "Put the image").splitlines()[1])[-1]
            tag = f"dremnet-test-{uuid.uuid4().hex[:8]}"
            docker(
                "build", "-t", tag, *([f"--build-arg=BASE_IMAGE={base}"] if base else []), context
            )
            stack.callback(docker, "rmi", tag)
            return tag

        yield build


@pytest.fixture
def write(shell, tmp_path):
    cached = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    return lambda scenario, *flags: shell.run(
        "compose", save(tmp_path, scenario), "--kubernetes", *flags, env=cached
    )


def test_the_server_refuses_an_unknown_field_and_a_pod_that_is_not_restricted(
    cluster, write, tmp_path
):
    """Or the other tests would prove nothing."""
    for name, fault, words in [
        ("typo", ("fsGroup:", "fsgroup:"), "unknown field"),
        ("root", ("runAsNonRoot: true", "runAsNonRoot: false"), "PodSecurity"),
    ]:
        (tmp_path / name).mkdir()
        with pytest.raises(AssertionError, match=words):
            cluster.install(write(small(sensors=1, name=name)).replace(*fault), tmp_path / name)


def test_a_job_completes_though_a_sensor_s_pod_is_deleted(cluster, images, write, tmp_path):
    rows, names = np.random.default_rng(1).normal(size=(2, 300, 2)), ["a $(HOME) $$é.csv", "b.csv"]
    for name, table in zip(names, rows, strict=True):
        np.savetxt(tmp_path / name, table, delimiter=",", header="x,y", comments="")
    source = {"kind": "files", "files": names, "y": "y", "regressors": ["x"]}
    source["rows_per_round"] = 1  # so that the run lasts until the pod is deleted
    scenario = {"estimator": {"kind": "pooled"}, "source": source, "topology": {"kind": "complete"}}
    text = write(scenario | {"name": "Two Sites!"})
    space = cluster.install(text, tmp_path, images(text))
    kubectl = f"kubectl -n {space}"
    cluster.sh(f"{kubectl} create configmap coordinator --from-literal=DREMNET_PERIOD=0.1")
    with closing(Kubelet(cluster, space, tmp_path / "volumes")) as kubelet:
        cluster.sh(f"{kubectl} wait --for=condition=Available deployment/view --timeout=120s")
        assert "nodeName" not in cluster.pods(space)["sensor-1"]["spec"]
        labels = steps(text, "Label the machine")
        cluster.sh(labels.replace("NODE", "south", 1).replace("NODE", "west"))
        (folder,) = wait_until(lambda: list(kubelet.folder.glob("runs/*")), kubelet.logs)
        records.wait_for_rounds(folder, 10)
        pods = cluster.pods(space)
        places = {name: pod["spec"]["nodeName"] for name, pod in pods.items()}
        assert (places["sensor-1"], places["sensor-2"]) == ("south", "west")
        assert places["view"] == places["coordinator"]
        look = ["sh", "-c", "echo /keys/* /data/*"]
        assert {
            name: docker("exec", kubelet.container(pod), *look) for name, pod in pods.items()
        } == {
            "coordinator": "/keys/coordinator.key /data/*",
            "sensor-1": f"/keys/sensor-1.key /data/{names[0]}",
            "sensor-2": "/keys/sensor-2.key /data/b.csv",
            "view": "/keys/* /data/*",
        }

        cluster.sh(f"{kubectl} delete pod {pods['sensor-2']['metadata']['name']}")
        records.wait_for_event(folder, "rejoined", node=2)
        assert cluster.pods(space)["sensor-2"]["spec"]["nodeName"] == "west"
        cluster.sh(f"{kubectl} wait --for=condition=Complete job --all --timeout=120s")

        view = kubelet.container(pods["view"])
        assert json.loads(docker("exec", view, "python3", "-c", HEALTH))["status"] == "completed"
        fetch = steps(text, "Watch").splitlines()[2]
        cluster.sh(
            fetch.replace(f"{kubectl} exec deployment/view --", f"docker exec {view}"), tmp_path
        )
        cluster.sh(steps(text, "Remove it all"), tmp_path)
    copy = tmp_path / "runs" / folder.name
    assert dremnet.replay(copy).ok
    assert not records.events(copy, "refused")  # the probes disturb nobody
    # Without its state it would still end right, but only after a start from nothing.
    assert not any(line.get("fresh") for line in records.read_lines(copy / "rounds.jsonl"))
    pooled = np.polyfit(*rows.reshape(-1, 2).T, 1)[::-1]
    np.testing.assert_allclose(records.estimates(copy)[-1], [pooled] * 2, atol=1e-9, rtol=0)


def test_a_service_s_sensors_outlast_their_coordinator(cluster, images, write, tmp_path):
    text = write(small(sensors=2, rounds=10**6, period=0.05, name="plant"), "--service")
    space = cluster.install(text, tmp_path, images(text))
    kubectl = f"kubectl -n {space}"
    with closing(Kubelet(cluster, space, tmp_path / "volumes")) as kubelet:
        folder = kubelet.folder / "runs" / "plant-service"
        records.wait_for_rounds(folder, 20)
        cluster.sh(f"{kubectl} delete pod sensor-1-0")
        records.wait_for_event(folder, "rejoined", node=1)
        sensors = [kubelet.container(cluster.pods(space)[f"sensor-{i}"]) for i in (1, 2)]
        began = docker("inspect", "--format={{.State.StartedAt}}", *sensors)

        cluster.sh(f"{kubectl} scale statefulset/coordinator --replicas=0")
        cluster.sh(f"{kubectl} wait --for=delete pod/coordinator-0 --timeout=60s")
        for sensor in sensors:
            wait_until(lambda s=sensor: "It will keep trying" in docker("logs", s), kubelet.logs)
        cluster.sh(f"{kubectl} wait --for=condition=Ready pod --all --timeout=10s")
        cluster.sh(f"{kubectl} scale statefulset/coordinator --replicas=1")
        records.wait_for_event(folder, "resumed")
        records.wait_for_rounds(folder, 40)
        cluster.sh(f"{kubectl} wait --for=condition=Ready pod --all --timeout=60s")
        assert docker("inspect", "--format={{.State.StartedAt}}", *sensors) == began
        cluster.sh(steps(text, "Remove it all"), tmp_path)
    replay = dremnet.replay(folder)
    assert (replay.problem, replay.rounds) == (None, records.summary(folder)["rounds"])
