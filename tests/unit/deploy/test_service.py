"""What lets containers run unattended: saved state, restart policies and a fixed folder."""

import signal
import sys

import pytest
import yaml

import dremnet
from dremnet.cli.container import rest_if_complete
from dremnet.deploy.docker_files import compose_file, stack_file
from dremnet.deploy.image import Image
from dremnet.deploy.members import Deployment

from support.scenarios import small

both_forms = pytest.mark.parametrize("write", [compose_file, stack_file])


def written(write, service, name="plant"):
    scenario = dremnet.load_scenario(small(sensors=2, name=name))
    return yaml.safe_load(write(Deployment(scenario, Image("tag", ".", "plant", []), [], service)))


@both_forms
@pytest.mark.parametrize("service", [False, True])
def test_each_sensor_alone_has_the_volume_for_its_state(write, service):
    file = written(write, service)
    mounts = [
        (name, mount)
        for name, member in file["services"].items()
        for mount in member["volumes"]
        if "state" in mount
    ]
    assert mounts == [(f"sensor-{i}", f"sensor-{i}-state:/state") for i in (1, 2)]
    assert {"sensor-1-state", "sensor-2-state"} <= set(file["volumes"])
    assert "DREMNET_STATE=/state" in file["services"]["sensor-2"]["environment"]


@both_forms
def test_a_service_resumes_one_folder_and_its_sensors_have_no_limit_of_ours(write):
    services = written(write, service=True, name="../north $plant")["services"]
    coordinator = services["coordinator"]
    assert coordinator["command"][-3:] == ["--service", "--out", "runs/north-plant-service"]
    assert not {"DREMNET_OVERWRITE", "DREMNET_RESUME"} & set(coordinator["environment"])
    assert [v for v in services["sensor-1"]["environment"] if "WAIT" in v] == ["DREMNET_WAIT"]
    assert all(member["logging"]["options"]["max-size"] for member in services.values())


def test_only_a_service_comes_back_after_a_clean_shutdown(shell):
    def services(*flags):
        return yaml.safe_load(shell.run("compose", "example1", "--service", *flags))["services"]

    policies = {name: member["restart"] for name, member in services().items()}
    assert (policies.pop("setup"), set(policies.values())) == ("no", {"unless-stopped"})
    for member in services("--swarm").values():
        assert member["deploy"]["restart_policy"] == {"condition": "any", "delay": "5s"}

    assert "restart" not in written(compose_file, service=False)["services"]["coordinator"]
    coordinator = written(stack_file, service=False)["services"]["coordinator"]
    assert coordinator["deploy"]["restart_policy"] == {"condition": "none"}
    assert "--service" not in coordinator["command"]


def test_a_service_rests_once_its_run_is_complete_and_only_then(shell, tmp_path):
    arguments = ["coordinator", "--service", "--out", str(tmp_path)]
    rest_if_complete(arguments)
    (tmp_path / "summary.json").write_text('{"format": 1, "status": "interrupted"}')
    rest_if_complete(arguments)
    (tmp_path / "summary.json").write_text('{"format": 1, "status": "completed"}')
    rest_if_complete(["coordinator", "--out", str(tmp_path)])

    script = f"from dremnet.cli import container; container.rest_if_complete({arguments}); exit(3)"
    resting = shell.spawn(sys.executable, "-c", script)
    resting.wait_for("The run is complete.")
    resting.send(signal.SIGTERM)
    resting.finish(0)
