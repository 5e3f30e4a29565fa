"""What once gave a service a wrong fit under its defaults. Each now ends at NumPy's fit."""

import json
import os
import shutil

import numpy as np
import pytest

from dremnet.coordinator.record.folder import read_interim

from support.feeds import append, rotate
from support.processes import reserved_port, wait_until
from support.records import read_lines
from support.scenarios import save
from support.service import Service, stop
from support.sites import Deployment, as_csv, make_rows, on_files


@pytest.fixture
def service(shell):
    with reserved_port() as port:
        yield Service(shell, port, sites=2)


def rotate_log(service, sensor):
    rotate(log := service.home(sensor) / "log.csv")
    log.write_text("a,b,y\n")


def lose_state(service, sensor):
    """Once the coordinator has heard of all the files of its log that it has read."""
    files = len([*service.home(sensor).glob("log.csv*")])
    wait_until(lambda: len(read_interim(service.folder)["logs"][str(sensor)]) == files, "the log")
    service.nodes[sensor].kill()
    shutil.rmtree(service.home(sensor) / "state")


def test_a_site_that_loses_its_state_gets_all_its_rows_from_a_whole_log(service):
    (service.home(1) / "log.csv.1").write_text("a,b,y\n1,2,300\n4,5,600\n")  # from before its time
    service.log(100)
    service.start()
    service.await_exact()
    rotate_log(service, 1)
    service.log(100, [1])
    service.await_exact()
    lose_state(service, 1)
    service.coordinator.kill()
    service.log(100, [1])
    service.start_coordinator("--service")
    service.start_site(1)
    service.log(100, [1])
    service.await_exact()
    service.await_status(lambda now: not now.warnings)


def test_a_lost_state_costs_no_rows_of_a_log_that_was_deleted(service):
    service.log(100)
    service.start()
    service.await_exact()
    rotate_log(service, 1)
    service.log(50, [1])
    service.await_exact()
    for _ in range(2):  # The second time, all the files that it knows of are there.
        service.nodes[1].kill()
        shutil.rmtree(service.home(1) / "state")
        (service.home(1) / "log.csv.1").unlink(missing_ok=True)
        service.start_site(1).wait_for("lost its place")
        service.log(200, [1])
        assert "Sensor 1 lost its place" in " ".join(service.await_exact().warnings)


def test_a_start_over_that_was_left_on_is_refused_if_it_would_lose_rows(service):
    service.log(100)
    service.start_coordinator("--service")
    service.start_site(1, "--start-over")
    service.start_site(2)
    service.await_exact()
    rotate_log(service, 1)
    service.log(50, [1])
    service.await_exact()
    stop(service.nodes[1])
    (service.home(1) / "log.csv.1").unlink()
    assert "--start-over would lose 100 rows" in service.start_site(1, "--start-over").finish(2)
    service.start_site(1)
    service.log(10, [1])
    service.await_exact()
    stop(service.nodes[1])
    service.start_site(1, "--start-over")
    del service.tables[1][0]
    service.await_exact()


def test_a_feed_does_not_start_without_a_state_folder_unless_it_is_told(service):
    service.log(100)
    log = service.home(1) / "log.csv"
    homeless = {"env": os.environ | {"XDG_STATE_HOME": str(log)}}
    service.start_coordinator("--service")
    refusal = service.start_node(1, "--data", log, "--follow", **homeless).finish(1)
    assert "Cannot save this sensor's state" in refusal and "--no-state" in refusal
    service.start_site(2)
    for _ in range(2):
        node = service.start_node(1, "--data", log, "--follow", "--no-state", **homeless)
        service.await_exact()
        node.kill()
        service.log(100, [1])


def test_a_service_that_names_no_batch_or_estimator_takes_a_whole_log_at_once(shell):
    with reserved_port() as port:
        service = Service(shell, port, sites=2)
        table = service.table | {"period": 1.0}
        del table["source"]["rows_per_round"], table["estimator"]
        service.scenario = save(shell.folder, table)
        service.log(500)
        service.start()
        assert service.await_exact().fit_round < 30


def test_a_marker_repeated_lines_and_a_new_unit_leave_the_fit_exact(service):
    rows, log = make_rows(200, 99), service.home(1) / "log.csv"
    rows[120, 2] = -9999
    times = np.datetime64("2024-03-01T00:00") + np.arange(200)
    lines = [f"{t},{line}\n" for t, line in zip(times, as_csv(rows, "").split(), strict=True)]
    log.write_text("date,a (C),b,y\n" + "".join(lines))
    service.tables[1].append(np.delete(rows, 120, axis=0))
    (service.home(2) / "log.csv").write_text("a (C),b,y\n")
    service.log(100, [2])
    service.start()
    service.await_exact()
    service.nodes[1].kill()
    append(log, "".join(lines[50:]).encode())
    rotate(log)
    log.write_text("date,a (F),b,y\n2024-04-01T00:00,68,1,2\n2024-04-01T00:01,70,0,3\n")
    service.start_site(1)
    counts = {"absurd": 1, "repeat": 150, "renamed": 2}
    now = service.await_status(lambda now: now.sites[0]["doubts"] == counts)
    assert "set aside 2 rows under a header" in " ".join(now.warnings)
    service.await_exact()


def test_sites_with_unlike_units_show_no_estimate_until_that_is_mended(service):
    shown = service.home(1) / "estimate.json"

    def await_estimate(is_withheld):
        def look():
            return [None in each["estimate"] for each in read_lines(shown)] == [is_withheld]

        wait_until(look, lambda: read_lines(shown))

    for sensor, unit in ((1, "C"), (2, "F")):
        (service.home(sensor) / "log.csv").write_text(f"a ({unit}),b,y\n")
    service.log(100)
    service.start_coordinator("--service", "--set", "network.quorum=1")
    service.start_site(2)
    service.start_site(1, "--estimate-file", shown).wait_for("The estimate is withheld")
    await_estimate(is_withheld=True)
    stop(service.nodes[2])  # Its rows stay in the answer.
    wait_until(lambda: "absent" in read_interim(service.folder)["sites"]["2"], "a survey")
    assert "different names" in str(service.await_status(lambda now: not now.fit).warnings)
    log = service.home(2) / "log.csv"
    log.write_text(log.read_text().replace("(F)", "(C)"))
    service.start_site(2, "--start-over")
    exact = service.await_exact().fit.coefficients
    await_estimate(is_withheld=False)
    wait_until(lambda: np.allclose(read_lines(shown)[0]["estimate"], exact), "the exact fit")


def test_rows_that_wait_for_the_step_of_their_lags_are_shown_as_waiting(shell):
    (log := shell.folder / "log.csv").write_text("time,y\n0,1\n60,3\n120,2\n")
    source = {"regressors": ["lag(y,1)"], "rows_per_round": 100}
    network = Deployment(shell, on_files(source=source, sensors=1, period=0.05))
    network.sensor(1, "--data", log, "--follow")

    def counts():
        path = network.folder / "sites.json"
        found = json.loads(path.read_text())["sites"] if path.exists() else []
        return [(site["rows"], site["rows_skipped"], site["rows_waiting"]) for site in found]

    wait_until(lambda: counts() == [(0, 0, 3)], "three waiting rows")
    append(log, b"180,5\n")
    wait_until(lambda: counts() == [(3, 1, 0)], "all rows but the first, which has no lag")
