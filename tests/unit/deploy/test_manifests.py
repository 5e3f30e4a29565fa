"""What `dremnet compose --kubernetes` writes. tests/system puts it to an API server."""

import os

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import dremnet
from dremnet.deploy.image import Image
from dremnet.deploy.manifests import manifests
from dremnet.deploy.members import Deployment
from dremnet.deploy.yaml_text import to_yaml

from support.places import CHECKOUT
from support.scenarios import save, small

texts = st.text() | st.sampled_from(["No", "on", "null", "1e3", "0o7", "a: b", "a\n", "x" * 120])
values = st.recursive(
    texts | st.integers() | st.booleans(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=8,
)


def objects(text):
    return {(each["kind"], each["metadata"]["name"]): each for each in yaml.safe_load_all(text)}


def written(service=False, data=(), **keys):
    scenario = dremnet.load_scenario(small(sensors=2, **keys))
    return objects(manifests(Deployment(scenario, Image("t", ".", "s", []), list(data), service)))


def container(workload):
    (only,) = workload["spec"]["template"]["spec"]["containers"]
    return only | {"env": {each["name"]: each["value"] for each in only.get("env", ())}}


@given(st.dictionaries(st.sampled_from(["a", "b/c", "y"]), values, min_size=1))
def test_yaml_reads_back_as_it_was(table):
    assert yaml.safe_load(to_yaml(table)) == table


def test_text_that_go_would_read_as_another_type_is_quoted():
    assert to_yaml({"a": ["1e3", "0o7", "y", "no", "ok"]}) == 'a: ["1e3", "0o7", "y", \'no\', ok]\n'


@pytest.mark.parametrize(("service", "kind"), [(False, "Job"), (True, "StatefulSet")])
def test_each_member_has_its_own_key_volume_and_data(service, kind):
    found = written(service, ["/srv/a.csv", "/srv/$(b): #.csv"], name="x\n---\nkind: Evil")
    assert [name for each, name in found if each == kind] == ["coordinator", "sensor-1", "sensor-2"]
    state, key, data = found[kind, "sensor-2"]["spec"]["template"]["spec"]["volumes"]
    assert key["secret"]["secretName"] == "sensor-2"
    assert state["persistentVolumeClaim"] == {"claimName": "sensor-2-state"}
    claim = found["PersistentVolumeClaim", data["persistentVolumeClaim"]["claimName"]]
    volume = found["PersistentVolume", claim["spec"]["volumeName"]]["spec"]
    assert volume["hostPath"]["path"] == "/srv/$(b): #.csv"
    assert volume["persistentVolumeReclaimPolicy"] == "Retain"
    sensor = container(found[kind, "sensor-2"])
    assert ("--await-lost" in container(found[kind, "coordinator"])["args"]) != service
    assert sensor["args"][-1] == "/data/$$(b)- #.csv"
    assert sensor["volumeMounts"][-1]["mountPath"] == "/data/$(b)- #.csv"
    assert [key for key in sensor if "Probe" in key] == ["readinessProbe"]


def test_a_job_allows_for_slow_starts_unless_the_scenario_has_its_own_limit():
    usual, own = (written(**keys) for keys in ({}, {"network": {"join_timeout": 5}}))
    assert variables(usual, "Job")["DREMNET_JOIN_TIMEOUT"] == "600"
    assert "DREMNET_JOIN_TIMEOUT" not in variables(own, "Job")


def variables(found, kind, **users):
    """The coordinator's, in the order in which the kubelet lets them win."""
    coordinator, merged = container(found[kind, "coordinator"]), {}
    for source in coordinator["envFrom"]:
        merged |= found.get(("ConfigMap", source["configMapRef"]["name"]), {"data": users})["data"]
    return merged | coordinator["env"]


def test_the_user_s_config_map_changes_a_limit_but_cannot_break_a_service():
    assert variables(written(), "Job", DREMNET_JOIN_TIMEOUT="9")["DREMNET_JOIN_TIMEOUT"] == "9"
    service = variables(written(service=True), "StatefulSet", DREMNET_OVERWRITE="1")
    assert service["DREMNET_OVERWRITE"] == "0"


def test_two_namespaces_share_no_volume_and_a_link_is_left_for_its_machine(shell, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    (tmp_path / "link.csv").symlink_to("a.csv")
    source = {"kind": "files", "files": ["link.csv"], "y": "y", "regressors": ["x"]}
    scenario, volumes = save(tmp_path, {"source": source, "topology": {"kind": "ring"}}), {}
    for namespace in ("one", "two"):
        found = objects(shell.run("compose", scenario, "--kubernetes", "--namespace", namespace))
        assert found["PersistentVolumeClaim", "sensor-1-data"]["metadata"]["namespace"] == namespace
        volumes |= {
            name: each for (kind, name), each in found.items() if kind == "PersistentVolume"
        }
    paths = [volume["spec"]["hostPath"]["path"] for volume in volumes.values()]
    assert paths == [str(tmp_path / "link.csv")] * 2


def test_even_in_a_checkout_the_image_is_named_after_its_content(shell):
    found = objects(shell.run("compose", "example1", "--kubernetes", cwd=CHECKOUT))
    assert container(found["Deployment", "view"])["image"] != "dremnet:local"
    assert "Choose one" in shell.run("compose", "example1", "--kubernetes", "--swarm", status=2)


@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("/srv/north.csv", 0, "Not on this machine: /srv/north.csv"),
        ("pipe", 2, "only a plain file"),
        (os.fsdecode(b"caf\xe9.csv"), 2, "not UTF-8"),
    ],
    ids=["elsewhere", "pipe", "not UTF-8"],
)
def test_data_may_be_elsewhere_but_must_be_a_file_with_a_name(name, status, words, shell, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    source = {"kind": "files", "y": "y", "regressors": ["x"]}
    scenario = save(tmp_path, {"source": source, "topology": {"kind": "ring"}})
    files = f"source.files=['{name}']"
    assert words in shell.run("compose", scenario, "--set", files, "--kubernetes", status=status)
