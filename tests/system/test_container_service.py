"""The Compose form of a service, on the real engine."""

from contextlib import closing

import numpy as np
import pytest

import dremnet

from support import records
from support.containers import Project, base_image, find_compose, output_of
from support.processes import DREMNET, wait_until
from support.scenarios import save, small

pytestmark = [pytest.mark.xdist_group("containers"), pytest.mark.timeout(900), pytest.mark.lengthy]


def test_a_service_goes_on_after_down_and_up_and_rests_when_complete(tmp_path):
    compose, scenario = find_compose(), small(sensors=2, rounds=200, period=0.1, name="plant")
    written = output_of(*DREMNET, "compose", save(tmp_path, scenario), "--service", cwd=tmp_path)
    (tmp_path / "docker-compose.yml").write_text(written)
    folder = tmp_path / "runs" / "plant-service"
    with base_image() as base, closing(Project(compose, tmp_path, base)) as project:
        project.run("up", "--detach")
        records.wait_for_rounds(folder, 3)
        project.run("down")
        assert records.summary(folder)["status"] == "interrupted"
        project.run("up", "--detach")
        records.wait_for_event(folder, "finished", status="completed")
        wait_until(lambda: "The run is complete." in project.run("logs", "coordinator"), "a rest")
        assert project.containers()["coordinator"]["RestartCount"] == 0
    assert len(records.events(folder, "resumed")) == 1
    assert dremnet.replay(folder).ok
    assert np.abs(records.estimates(folder)[-1] - scenario["theta"]).max() < 0.1
