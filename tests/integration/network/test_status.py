"""What a service shows of itself while it runs."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from prometheus_client.parser import text_string_to_metric_families

import dremnet

from support import records
from support.feeds import append
from support.pictures import View
from support.processes import reserved_port, wait_until
from support.service import Service, stop
from support.sites import pooled


@pytest.fixture
def port():
    with reserved_port() as reserved:
        yield reserved


def gauges(view):
    families = text_string_to_metric_families(view.request("/metrics")[1].decode())
    return {f.name.removeprefix("dremnet_"): [each.value for each in f.samples] for f in families}


def test_every_way_to_ask_gives_the_present_fit_and_what_is_wrong(shell, port):
    service = Service(shell, port, sites=4)
    service.start()
    view = View(shell, service.folder)
    service.await_status(lambda now: "There is no fit. 0 complete rows" in str(now.warnings))
    service.log(40, [1, 2, 3])
    assert service.await_exact().warnings == ["sensor 4 has no complete row."]
    # The documented alert is on this gauge. The sites' file is written once a second.
    wait_until(lambda: len(gauges(view)["site_seconds_since_row"]) == 4, "the gauge of each site")
    measured = gauges(view)
    assert measured["site_seconds_since_row"][3] > 0

    sound = pooled([rows for parts in service.tables.values() for rows in parts])
    service.log(40, [4], theta=(1, 5, -0.5))
    now = service.await_exact()
    assert now.warnings[0] == "The rows of sensor 4 disagree with those of the other sites."
    printed, measured = json.loads(shell.run("status", "run", "--json")), gauges(view)
    for told in (printed, view.ask("/healthz")):
        fit = told["fit"]
        assert (told["status"], told["warnings"]) == ("running", now.warnings)
        assert fit["names"] == ["intercept", "a", "b"]
        assert fit["coefficients"] == now.fit.coefficients.tolist() == measured["fit_coefficient"]
        assert fit["standard_errors"] == now.fit.standard_errors.tolist()
        assert_allclose([fit["odd"]["coefficients"], fit["odd"]["standard_errors"]], sound, 1e-9)
    assert measured["fit_standard_error"] == now.fit.standard_errors.tolist()
    assert (measured["site_disagrees"], measured["warnings"]) == (
        [0, 0, 0, 1, 0],
        [len(now.warnings)],
    )
    assert "sensor 4 disagrees with the other sites" in shell.run("status", "run")

    append(service.home(2) / "log.csv", b"1,2,1e30\n")
    service.log(10, [2])
    service.await_exact()
    doubted = service.await_status(lambda now: now.sites[1]["doubts"])
    assert len(doubted.warnings) > len(now.warnings) and "1e" not in str(doubted.warnings)
    service.nodes[2].kill()
    service.log(10, [1])
    assert "Sensor 2 has been down since round" in service.await_exact().warnings[0]
    assert 1 in gauges(view)["site_doubts"]  # it stands while the site is away
    stop(service.coordinator)
    last = dremnet.status(service.folder)
    assert last.status == "interrupted" and last.fit.sites[0].rows_used == 50


def test_rows_on_their_way_are_no_warning_and_rows_that_are_cut_off_are(shell, port):
    service = Service(shell, port, source={"rows_per_round": 1, "per_site": ["intercept"]})
    service.log(150)
    service.start("--allow-faults")
    seen = {}

    def watch(now):
        seen[now.fit_round] = now.warnings
        return now.fit and sum(site.rows_used for site in now.fit.sites) == 450

    now = service.await_status(watch)
    flowing = [warnings for k, warnings in seen.items() if 10 < k < 150]
    assert flowing and flowing == [[]] * len(flowing)
    rows = np.vstack([parts[0] for parts in service.tables.values()])
    x = np.column_stack([rows[:, :2], np.eye(3).repeat(150, axis=0)])
    values, (squares,), *_ = np.linalg.lstsq(x, rows[:, 2])
    errors = np.sqrt(squares / 445 * np.diag(np.linalg.inv(x.T @ x)))
    table = [(row.coefficient, row.standard_error) for row in now.fit.table[:5]]
    assert_allclose(table, np.column_stack([values, errors]), rtol=1e-9)

    dremnet.fault(service.folder, "partition", groups=[[3]])
    service.log(4, [3])
    service.await_status(lambda now: "the last 4 have not reached" in str(now.warnings))


def test_a_completed_run_has_its_final_fit_and_a_wrong_folder_is_named(shell, request):
    folder = request.config.rootpath / "tests/data/dd3f604/fit"
    now, final = dremnet.status(folder), dremnet.load_run(folder).fit
    assert (now.status, now.round) == ("completed", records.summary(folder)["rounds"])
    assert now.fit.table == final.table
    assert "nowhere is not a run's folder" in shell.run("status", "nowhere", status=2)


def test_least_squares_has_a_present_fit_too(shell, port):
    keys = {"sensors": 3, "estimator": {"kind": "least-squares"}, "topology": {"kind": "complete"}}
    service = Service(shell, port, **keys)
    service.log(30)
    service.start()
    now = service.await_status(
        lambda now: now.fit and now.to_dict()["fit"]["rows"] == 90 and not now.warnings
    )
    expected = pooled([parts[0] for parts in service.tables.values()])
    assert_allclose([now.fit.coefficients, now.fit.standard_errors], expected, rtol=1e-6)
