"""What befalls a service in time. Each ends at NumPy's fit, or at a warning on the coordinator."""

import os
import shutil
import signal
import time

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.record.folder import read_interim

from support import records
from support.feeds import append, copy_folder, rotate
from support.network import Cluster
from support.processes import reserved_port, wait_until
from support.scenarios import save
from support.sites import as_csv, make_rows, on_files, pooled, write_sites

SITES = (1, 2, 3)
HEADER = "t,a,b,y\n"


class Service(Cluster):
    """Three sites on logs. `rows` are those that should be in the answer."""

    def __init__(self, shell, port):
        keys = {"sensors": 3, "period": 0.05, "estimator": {"kind": "pooled"}}
        self.table = on_files(source={"rows_per_round": 200, "time": "t"}, **keys)
        super().__init__(shell, self.table, port)
        self.logs = {site: shell.folder / f"site{site}" / "log.csv" for site in SITES}
        self.rows, self._clock = {site: [] for site in SITES}, 0
        self.start_coordinator("--service")
        for site in SITES:
            self.logs[site].parent.mkdir()
            self.write(site)
            self.start(site)
        self.expect()

    def start(self, site, *flags):
        state = self.shell.folder / f"state{site}"
        self.start_node(site, "--data", self.logs[site], "--follow", "--state", state, *flags)
        self.nodes[site].wait_for("Joined")

    def stop(self, *sites):
        for site in sites:
            self.nodes[site].send(signal.SIGTERM)
            self.nodes[site].finish()

    def restart_coordinator(self, **source):
        self.coordinator.kill()
        self.scenario = save(
            self.shell.folder, self.table | {"source": self.table["source"] | source}
        )
        self.start_coordinator("--service")

    def write(self, site, count=40, counts=True, header=HEADER, change=None):
        rows, log = make_rows(count, self._clock, (site, 2, -0.5)), self.logs[site]
        if change:
            rows[:, change[0]] = change[1]
        timed = np.column_stack([self._clock + np.arange(count), rows])
        self._clock += count
        append(log, as_csv(timed, header * (not log.exists())).encode())
        self.rows[site] += [rows] * counts
        return as_csv(timed, "").encode()

    def rotate(self, site, packing="", **how):
        rotate(self.logs[site], packing=packing)
        self.write(site, **how)

    def expect(self, *warnings, sites=SITES, up=SITES):
        """Every sensor that is `up` has the fit, and the coordinator just these warnings."""
        fit = pooled([rows for site in sites for rows in self.rows[site]])[0]
        used = [sum(map(len, self.rows[site])) * (site in sites) for site in SITES]

        def found():
            summary = read_interim(self.folder) or {"sites": {}, "caveats": []}
            return [site["rows_used"][0] for site in summary["sites"].values()], summary["caveats"]

        def holds():
            rows, caveats = found()
            if rows != used or len(caveats) != len(warnings):
                return False
            estimates = records.estimates(self.folder)[-1][[site - 1 for site in up]]
            are_told = all(text in " ".join(caveats) for text in warnings)
            return are_told and np.allclose(estimates, fit, rtol=1e-9, atol=0)

        wait_until(
            holds, lambda: (used, found(), [node.output for node in self.nodes.values()]), 30
        )


@pytest.fixture
def service(shell):
    with reserved_port() as port:
        yield Service(shell, port)


def test_copied_folders_wrong_times_and_packed_logs_lose_and_repeat_nothing(service):
    for _ in range(3):
        service.rotate(1)
    service.rotate(2)
    service.expect()
    os.utime(f"{service.logs[2]}.1", (time.time() + 365 * 86_400,) * 2)
    service.stop(1, 3)
    copy_folder(service.logs[1].parent)
    service.rotate(1)
    for packing in (".xz", ".bz2", ""):
        service.rotate(2)
        service.write(3)
        service.rotate(3, packing)
        for path in service.logs[3].parent.iterdir():
            os.utime(path, (time.time() - 86_400,) * 2)
    service.logs[1] = service.logs[1].parent.rename(service.shell.folder / "moved") / "log.csv"
    service.start(1)
    service.start(3)
    service.expect()


def test_absurd_readings_a_strange_header_and_rows_that_are_sent_again(service):
    for change in ((2, 1e30), (0, 1e30)):
        service.write(1, 1, counts=False, change=change)
        service.write(1)
    service.rotate(2, counts=False, header="when,out,p,q\n")
    sent = service.write(3, 150)
    append(service.logs[3], sent)
    warnings = "Sensor 1 has set aside 2 rows", "Sensor 2 has left out 40 rows under a header"
    service.expect(*warnings)
    assert "1e+30 for 'y'" in service.nodes[1].output
    service.nodes[3].kill()
    append(service.logs[3], sent)
    service.start(3)
    service.rotate(2)
    service.write(3)
    service.expect(*warnings)
    assert read_interim(service.folder)["site_notes"]["3"]["doubts"] == {"repeat": 300}
    service.coordinator.send(signal.SIGTERM)
    service.coordinator.popen.wait()
    assert len(records.summary(service.folder)["caveats"]) == 2
    assert len(records.events(service.folder, "site_doubt")) == 2
    assert not any(b"1e+30" in path.read_bytes() for path in service.folder.iterdir())


def test_rows_that_a_site_may_have_lost_are_told_and_starting_over_brings_them(service):
    service.stop(1, 2)
    state, away = service.shell.folder / "state2", service.shell.folder / "away.csv"
    old = shutil.copytree(state, service.shell.folder / "old")
    service.write(1, counts=False)
    service.logs[1].rename(away)
    service.write(1)
    service.start(1)
    service.start(2)
    service.write(2)
    service.expect("Sensor 1 found its log truncated, replaced or changed once")
    service.stop(1, 2)
    service.write(2)
    shutil.copytree(old, state, dirs_exist_ok=True)
    service.start(2)
    service.expect("Sensor 1 found its log", up=(2, 3))  # The other has its whole log.
    service.stop(2)
    away.rename(f"{service.logs[1]}.1")
    for site in (1, 2):
        paths = service.logs[site].parent.iterdir()
        service.rows[site] = [np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:] for path in paths]
        service.start(site, "--start-over")
    service.expect()


def test_a_bad_week_is_retracted_for_good_even_from_a_sensor_that_is_away(service):
    service.rotate(1, count=300, change=(2, 50))
    service.rotate(1)
    service.expect()
    service.stop(1, 3)
    service.logs[1].with_name("log.csv.1").unlink()
    del service.rows[1][1]
    service.start(1, "--start-over")
    service.expect(up=(1, 2))
    records.wait_for_event(service.folder, "started_over", node=1)
    # The site then loses its disk. One neighbour has the right rows, and the other has more.
    wait_until(lambda: "started_over" in read_interim(service.folder)["site_notes"]["1"], "a note")
    service.stop(1, 2)
    shutil.rmtree(service.shell.folder / "state1")
    service.start(3)
    stale = "Rows that sensor 1 withdrew still count at sensor 3."
    wait_until(lambda: stale in dremnet.status(service.folder).warnings, stale)
    service.start(2)
    service.start(1)
    service.write(1)
    service.expect()


def test_a_site_is_left_out_and_let_in_again_on_a_resume(service):
    service.restart_coordinator(exclude=[3])
    service.write(3)
    service.write(3, 1, counts=False, change=(2, 1e30))
    service.write(1)
    service.expect(sites=(1, 2))
    assert [site["excluded"] for site in dremnet.status(service.folder).sites] == [0, 0, 1]
    service.stop(3)
    service.start(3, "--start-over")
    records.wait_for_event(service.folder, "started_over", node=3)
    service.restart_coordinator()
    service.expect("Sensor 3 has set aside 1 row")


def test_a_new_run_gets_back_what_the_logs_hold_and_says_what_they_do_not(service):
    for site in (*SITES, *SITES):
        service.rotate(site, ".gz")
    service.expect()
    service.coordinator.kill()
    service.stop(2, 3)
    shutil.rmtree(service.folder)
    service.logs[3].with_name("log.csv.2.gz").unlink()
    del service.rows[3][0]
    service.start_coordinator("--service")
    service.start(2)
    service.start(3)
    service.expect("Sensor 3 cannot get back 40 rows of its former run")
    service.coordinator.wait_for("cannot get back 40 rows")


def test_a_site_on_a_corrected_file_starts_over_and_later_forgets_that_it_did(shell):
    tables = [make_rows(30, site) for site in SITES]
    keys = {"sensors": 3, "period": 0.02, "rounds": 10**6, "estimator": {"kind": "pooled"}}
    cluster = Cluster(shell, on_files(source={"rows_per_round": 50, "errors": "classical"}, **keys))
    cluster.start_coordinator()
    for site, path in zip(SITES, paths := write_sites(shell.folder, tables), strict=True):
        cluster.start_node(site, "--data", path)

    def has_fit():
        fit = dremnet.status(cluster.folder).fit
        return fit and np.allclose([fit.coefficients, fit.standard_errors], pooled(tables), 1e-9, 0)

    for count, flag in ((20, "--start-over"), (10, "--no-state")):
        wait_until(has_fit, lambda: cluster.coordinator.output)
        cluster.nodes[1].kill()
        tables[0] = make_rows(count, count)
        write_sites(shell.folder, tables)
        cluster.start_node(1, "--data", paths[0], flag)
    wait_until(has_fit, lambda: cluster.coordinator.output)


def test_the_final_fit_is_that_of_the_sites_that_are_not_excluded(shell):
    tables = [make_rows(30, site, (site, 2, -0.5)) for site in SITES]
    table = on_files(write_sites(shell.folder, tables), {"exclude": [3]}, sensors=3)
    assert "source.exclude: needs" in shell.run("run", save(shell.folder, table), status=2)
    shell.run("run", save(shell.folder, table | {"estimator": {"kind": "pooled"}}), "--out", "run")
    fit = dremnet.load_run(shell.folder / "run").fit
    np.testing.assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables[:2]), 1e-9)
    assert [site.rows_used for site in fit.sites] == [30, 30, 0]
