"""By the clock too, each row counts exactly once, or else the summary says that it does not."""

from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet
from dremnet.coordinator.record.folder import read_interim
from dremnet.node.common import files
from dremnet.node.data.state import journal
from dremnet.node.rounds import log

from support.in_memory_sites import InjectedSites, Sites
from support.made_up_time import ClockNetwork
from support.sites import make_rows, on_files, pooled, write_sites

SCHEDULES = 8
COUNTS = (57, 64, 41)
TABLES = [make_rows(count, count, noise=1.0) for count in COUNTS]
NETWORK = {"sync": "clock", "deadline": 0.8, "rejoin_timeout": 5.0, "away_timeout": 2.5}


class ClockSites(ClockNetwork):
    """With `paths` the sensors read files. Without, the tables are fed to them bit by bit."""

    open_site, feed, summary = Sites.open_site, Sites.feed, Sites.summary

    def __init__(self, folder, scenario, seed, paths):
        self.paths, self.unfed, self.warnings = paths, list(TABLES), []
        super().__init__(folder, scenario, seed, jitter=0.02)
        self._keep_feeding()

    @property
    def barrier(self):
        return self.collector

    def _keep_feeding(self):
        for life in self.lives.values():
            if life.queue and len(self.unfed[life.sensor - 1]):
                self.feed(life)
        self.later(0.3, self._keep_feeding)

    def close(self):
        super().close()
        for sensor in list(self.lives):
            self.kill(sensor)


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    for module in (files, journal):
        monkeypatch.setattr(module, "sync", lambda _: None)


def scenario_of(paths, kind, **keys):
    table = on_files(paths, {"rows_per_round": 2}, sensors=3, period=0.2, network=NETWORK, **keys)
    return dremnet.load_scenario(table | {"estimator": {"kind": kind}})


def outcomes(tmp_path, kind, live):
    paths = None if live else write_sites(tmp_path, TABLES)
    scenario = scenario_of(paths, kind, rounds=130)
    for seed in range(SCHEDULES):
        (folder := tmp_path / str(seed)).mkdir()
        with closing(ClockSites(folder, scenario, seed, paths)) as network:
            network.run(2)
            network.suffer(2 + seed % 6, InjectedSites.faults if kind == "pooled" else ())
            network.run()
            yield seed, network.summary(), folder


@pytest.mark.parametrize("live", [False, True], ids=["files", "feeds"])
def test_pooled_ends_at_numpys_fit_whatever_happens(tmp_path, live):
    outages = 0
    for seed, summary, folder in outcomes(tmp_path, "pooled", live):
        for sensor, site in summary["sites"].items():
            assert site["rows_held"] == list(COUNTS), f"seed {seed}"
            assert_allclose(summary["estimates"][sensor], pooled(TABLES)[0], rtol=1e-9)
        assert summary["caveats"] == [], f"seed {seed}"
        assert live or dremnet.replay(folder).problem is None, f"seed {seed}"
        outages += len(summary["outages"])
    assert outages > SCHEDULES


@pytest.mark.parametrize("live", [False, True], ids=["files", "feeds"])
def test_least_squares_is_exact_or_says_that_it_is_not(tmp_path, live):
    inexact = 0
    for seed, summary, _ in outcomes(tmp_path, "least-squares", live):
        estimates = list(summary["estimates"].values())
        is_exact = np.allclose(estimates, pooled(TABLES)[0], rtol=1e-6, atol=0)
        assert is_exact or summary["caveats"], f"seed {seed}"
        inexact += not is_exact
    assert inexact


def test_a_run_without_a_last_round_does_not_end_on_a_partition_that_it_hears_of_late(tmp_path):
    """Hundreds of rounds in which the sensors came no closer reach the record all at once."""
    paths = write_sites(tmp_path, TABLES)
    scenario = dremnet.load_scenario(scenario_of(paths, "pooled"), {"network.away_timeout": 600})
    (folder := tmp_path / "run").mkdir()
    with closing(ClockSites(folder, scenario, 0, paths)) as network:
        network.run(2)
        network.part([3])
        network.run(80)
        network.cut.clear()
        network.run()
        summary = network.summary()
    assert 400 < summary["rounds"] < 440 and summary["caveats"] == []
    assert_allclose(list(summary["estimates"].values()), [pooled(TABLES)[0]] * 3, rtol=1e-9)


def test_a_run_without_a_last_round_does_not_end_while_the_longest_site_is_behind(tmp_path):
    paths = write_sites(tmp_path, TABLES)
    scenario = dremnet.load_scenario(scenario_of(paths, "pooled"), {"network.away_timeout": 600})
    (folder := tmp_path / "run").mkdir()
    with closing(ClockSites(folder, scenario, 0, paths)) as network:
        network.run(6)
        network.freeze(2, 4)
        network.run()
        summary = network.summary()
    assert_allclose(list(summary["estimates"].values()), [pooled(TABLES)[0]] * 3, rtol=1e-9)


def hurried_sites(tmp_path):
    """A network with a period of 5 ms, whose run has no last round."""
    paths = write_sites(tmp_path, TABLES)
    changes = {"period": 0.005, "network.deadline": 1.5}
    scenario = dremnet.load_scenario(scenario_of(paths, "pooled"), changes)
    (folder := tmp_path / "run").mkdir()
    network = ClockSites(folder, scenario, 0, paths)
    network.jitter = 0.001
    return closing(network)


def assert_ends_with_all_results(network, seconds):
    network.run(seconds)
    assert network.collector.is_over
    # The sensors go on until they hear of the end.
    ended, network.collector = network.collector, None
    network.run(max(network.distances.values(), default=0.01))
    network.collector = ended
    summary = network.summary()
    assert [site["rows_held"] for site in summary["sites"].values()] == [list(COUNTS)] * 3
    assert_allclose(list(summary["estimates"].values()), [pooled(TABLES)[0]] * 3, rtol=1e-9)


@pytest.mark.parametrize(
    "distances", [{3: 0.2}, {3: 0.45}, {1: 0.45, 2: 0.45, 3: 0.45}], ids=["one", "far", "all"]
)
def test_the_distance_to_the_coordinator_keeps_no_run_from_ending_whole(tmp_path, distances):
    with hurried_sites(tmp_path) as network:
        network.distances = distances
        assert_ends_with_all_results(network, 4)


@pytest.mark.parametrize(
    ("far", "most"), [([3], 1.2), ([1, 2, 3], 1.2), ([3], 100)], ids=["one", "all", "ever further"]
)
def test_a_run_ends_whole_though_sites_lag_by_more_than_their_past_states(tmp_path, far, most):
    """Their lines fill up so gradually that they never fall silent, and so stay connected."""
    paths = write_sites(tmp_path, TABLES)
    changes = {"period": 0.005, "network.deadline": 0.3, "settle": 700}
    scenario = dremnet.load_scenario(scenario_of(paths, "pooled"), changes)
    (folder := tmp_path / "run").mkdir()
    with closing(ClockSites(folder, scenario, 0, paths)) as network:

        def recede():
            seconds = min(max(network.now - 1, 0) / 3, most)
            network.distances = dict.fromkeys(far, seconds)
            network.later(0.01, recede)

        network.jitter = 0.001
        recede()
        assert_ends_with_all_results(network, 20)
        assert not network.recorder.ledger.outages


def test_the_present_fit_is_kept_though_a_site_takes_over_a_second_to_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(ClockSites, "surveys", True)
    paths = write_sites(tmp_path, TABLES)
    scenario = dremnet.load_scenario(
        scenario_of(paths, "pooled", rounds=400), {"network.deadline": 4}
    )
    (folder := tmp_path / "run").mkdir()
    with closing(ClockSites(folder, scenario, 0, paths)) as network:
        network.distances = {3: 0.7}
        network.run(40)
    interim = read_interim(folder)
    assert interim and interim["rounds"] > 100
    assert [site["rows_held"] for site in interim["sites"].values()] == [list(COUNTS)] * 3


def test_a_run_ends_though_a_far_site_also_has_a_dead_link(tmp_path):
    with hurried_sites(tmp_path) as network:
        network.distances, network.cut = {3: 0.2}, {(3, 1)}
        network.run(5)
        assert network.collector.is_over


def test_a_coordinator_that_is_back_ends_on_a_round_that_sensors_still_have(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "_BATCH_BYTES", 1000)  # so the logs come in part by part
    paths = write_sites(tmp_path, TABLES)
    scenario = dremnet.load_scenario(scenario_of(paths, "pooled"), {"network.away_timeout": 600})
    (folder := tmp_path / "run").mkdir()
    with closing(ClockSites(folder, scenario, 0, paths)) as network:
        network.run(2)
        network.kill_coordinator()
        network.run(50)
        network.start_coordinator()
        network.latency, network.jitter = 0.02, 0
        for life in network.lives.values():  # all at once, so that no log is far ahead
            life.connect()
        assert_ends_with_all_results(network, 20)


def test_a_partition_that_is_shorter_than_the_deadline_does_not_end_the_run_late(tmp_path):
    """The sensors still have the states of its rounds, in which they came no closer."""
    with hurried_sites(tmp_path) as network:
        network.run(1.05)
        network.part([3])
        network.run(1.2)
        network.cut.clear()
        assert_ends_with_all_results(network, 4)
