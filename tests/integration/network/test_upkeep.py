"""The steps under "Upkeep" in docs/service.md. After each, the fit is NumPy's of the right rows."""

import shutil

import pytest

import dremnet
from dremnet.coordinator.record.folder import first_kept_round

from support import records
from support.processes import reserved_port, wait_until
from support.scenarios import save
from support.service import Service, stop


@pytest.fixture
def service(shell):
    with reserved_port() as port:
        yield Service(shell, port, sites=2)


def test_a_backup_of_a_running_service_is_restored_with_no_row_lost(service, shell):
    keeping = "--keep-days", 1 / 86_400
    service.log(20)
    service.start(*keeping)
    service.await_exact()
    first = wait_until(lambda: first_kept_round(service.folder), "a trim")
    archive = shell.spawn("tar", "--create", "--file", "run.tar", "--exclude", ".*", "run")
    assert archive.popen.wait() in (0, 1)  # 1 says that a file changed meanwhile
    service.log(20)
    service.await_exact()
    wait_until(lambda: first_kept_round(service.folder) > first, "another trim")

    service.coordinator.kill()
    shutil.rmtree(service.folder)
    shell.spawn("tar", "--extract", "--file", "run.tar").finish()
    service.log(20)
    service.start_coordinator("--service", *keeping).wait_for("Resuming after round")
    assert service.await_exact().warnings == []
    stop(service.coordinator)
    assert records.summary(service.folder)["outages"][0]["first_round"] == 1  # of the spare id
    assert dremnet.load_run(service.folder).rounds[0] >= first
    shell.run("report", "run")


def test_a_site_is_moved_and_the_model_is_changed(service, shell):
    service.log(20)
    service.start()
    service.await_exact()
    stop(service.nodes[2])
    moved = shutil.copytree(service.home(2), shell.folder / "moved", copy_function=shutil.copy)
    service.log(20, [2], home=moved)
    service.start_site(2, home=moved)
    assert service.await_exact().warnings == []

    for process in (service.coordinator, *service.nodes.values()):
        stop(process)
    service.folder.rename(shell.folder / "run-before")
    service.table["source"]["regressors"] = ["a"]
    service.scenario = save(shell.folder, service.table)
    service.start_coordinator("--service")
    service.start_site(1)
    service.start_site(2, home=moved)
    assert service.await_exact(columns=[0, 2]).fit.names == ["intercept", "a"]


def test_a_bad_week_is_retracted(service, shell):
    def restart(**source):
        stop(service.coordinator)
        save(shell.folder, service.table | {"source": service.table["source"] | source})
        service.start_coordinator("--service")

    service.log(20)
    log = service.home(2) / "log.csv"
    sound = log.read_text()
    service.log(7, [2], theta=(9, 9, 9))
    service.start()
    service.await_exact()
    restart(exclude=[2])
    rows, service.tables[2] = service.tables[2][0], []
    service.await_exact()
    stop(service.nodes[2])
    log.write_text(sound)
    service.start_site(2, "--start-over").wait_for("It has withdrawn its rows")
    restart()
    service.tables[2] = [rows]
    assert service.await_exact().warnings == []


@pytest.mark.parametrize("days", ["0", "-1", "nan"])
def test_keep_days_needs_a_number_above_0(shell, days):
    assert "above 0" in shell.run("coordinator", "example1", "--keep-days", days, status=2)
