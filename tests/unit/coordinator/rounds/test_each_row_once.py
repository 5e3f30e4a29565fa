"""Under hostile schedules, restarts and power cuts, each row counts exactly once."""

from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet
from dremnet.node.common import files
from dremnet.node.data.state import journal

from support.in_memory import Life
from support.in_memory_sites import InjectedSites, Sites
from support.records import read_lines
from support.sites import as_csv, make_rows, on_files, pooled, write_sites

SCHEDULES = 40
COUNTS = (17, 24, 21)
TABLES = [make_rows(count, count, noise=1.0) for count in COUNTS]


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    for module in (files, journal):
        monkeypatch.setattr(module, "sync", lambda _: None)


def outcomes(tmp_path, kind, live, network_type=Sites):
    """Each schedule's summary and folder."""
    paths = None if live else write_sites(tmp_path, TABLES)
    table = on_files(paths, {"rows_per_round": 2}, sensors=3, rounds=32, period=1.0)
    scenario = dremnet.load_scenario(table | {"estimator": {"kind": kind}})
    for seed in range(SCHEDULES):
        (folder := tmp_path / str(seed) / "run").mkdir(parents=True)
        with closing(network_type(folder.parent, scenario, seed, TABLES, paths)) as network:
            network.run()
            network.recorder.flush_last_round()
            summary = network.summary()
        assert not any("damaged" in text for text in network.warnings), f"seed {seed}"
        yield seed, summary, folder


def is_exact(summary):
    return np.allclose(list(summary["estimates"].values()), pooled(TABLES)[0], rtol=1e-9, atol=0)


@pytest.mark.parametrize("network_type", [Sites, InjectedSites])
@pytest.mark.parametrize("live", [False, True], ids=["files", "feeds"])
def test_pooled_ends_at_numpys_fit_whatever_happens(tmp_path, live, network_type):
    outages = 0
    for seed, summary, folder in outcomes(tmp_path, "pooled", live, network_type):
        for sensor, site in summary["sites"].items():
            assert site["rows_held"] == list(COUNTS), f"seed {seed}"
            assert_allclose(summary["estimates"][sensor], pooled(TABLES)[0], rtol=1e-9)
        assert summary["caveats"] == [], f"seed {seed}"
        assert live or dremnet.replay(folder).problem is None, f"seed {seed}"
        outages += len(summary["outages"])
    assert outages > SCHEDULES // 2


@pytest.mark.parametrize("live", [False, True], ids=["files", "feeds"])
def test_least_squares_is_exact_unless_a_link_died_and_then_says_so(tmp_path, live):
    seen = Counter()
    for seed, summary, folder in outcomes(tmp_path, "least-squares", live):
        link_died = any("link" in outage for outage in summary["outages"])
        assert is_exact(summary) or link_died, f"seed {seed}"
        assert is_exact(summary) == (not summary["caveats"]), f"seed {seed}"
        assert [site["rows_used"] for site in summary["sites"].values()] == [[n] for n in COUNTS]
        assert live or dremnet.replay(folder).problem is None, f"seed {seed}"
        backlogs = [entry.get("backlog", {}) for entry in read_lines(folder / "rounds.jsonl")]
        seen.update(len(backlog) for backlog in backlogs)
        seen["inexact"] += not is_exact(summary)
    assert seen["inexact"], seen
    assert live or (seen[1] and seen[3]), seen


def test_drem_counts_only_the_rows_of_rounds_that_a_sensor_took_part_in(tmp_path):
    paths = write_sites(tmp_path, TABLES)
    scenario = dremnet.load_scenario(
        on_files(paths, rounds=30, period=1.0, estimator={"kind": "drem"})
    )
    lacking = 0
    for seed in range(SCHEDULES // 2):
        (folder := tmp_path / str(seed) / "run").mkdir(parents=True)
        with closing(Sites(folder.parent, scenario, seed, TABLES, paths)) as network:
            network.run()
            summary = network.summary()
        entries = read_lines(folder / "rounds.jsonl")
        for sensor, count in enumerate(COUNTS, 1):
            used = sum(sensor not in entry.get("down", ()) for entry in entries[:count])
            assert summary["sites"][str(sensor)]["rows_used"] == [used]
            said = any(f"Sensor {sensor} was down, so its rows" in c for c in summary["caveats"])
            assert said == (used < count)
            lacking += used < count
    assert lacking


def test_hubers_answer_is_that_of_an_unbroken_run_or_has_a_caveat(tmp_path):
    """The sites share one file, which a replay must part again for each backlog."""
    rows = np.vstack([np.insert(table, 0, site, axis=1) for site, table in enumerate(TABLES)])
    (path := tmp_path / "all.csv").write_text(as_csv(rows, "site,a,b,y\n"))
    paths, source = [str(path)] * 3, {"rows_per_round": 2, "by": "site"}
    source["groups"] = ["0.0", "1.0", "2.0"]
    estimator = {"kind": "least-squares", "huber": 1.0}
    scenario = dremnet.load_scenario(on_files(paths, source, rounds=32, estimator=estimator))
    unbroken, recovered = dremnet.simulate(scenario).final, 0
    scenario = dremnet.load_scenario(scenario, {"period": 1.0})
    for seed in range(SCHEDULES // 4):
        (folder := tmp_path / str(seed) / "run").mkdir(parents=True)
        with closing(Sites(folder.parent, scenario, seed, TABLES, paths)) as network:
            network.run()
            network.recorder.flush_last_round()
            summary = network.summary()
        assert [site["rows_used"] for site in summary["sites"].values()] == [[n] for n in COUNTS]
        is_same = np.allclose(list(summary["estimates"].values()), unbroken, rtol=1e-9, atol=0)
        assert is_same == (not summary["caveats"]), f"seed {seed}"
        assert dremnet.replay(folder).problem is None, f"seed {seed}"
        recovered += is_same and any("node" in outage for outage in summary["outages"])
    assert recovered


def test_a_feed_that_loses_its_disk_during_a_scripted_pause_is_said_to_have_lost_rows(tmp_path):
    pause = {"kind": "pause", "node": 1, "rounds": [3, 5]}
    table = on_files(None, sensors=3, rounds=32, period=1.0, faults=[pause])
    scenario = dremnet.load_scenario(table | {"estimator": {"kind": "pooled"}})
    (tmp_path / "run").mkdir()
    with closing(Sites(tmp_path, scenario, 0, TABLES)) as network:
        network.mishaps = 0
        network.run(until=3)
        network.lives[1].site.state_file.unlink()
        network.lives[1].end()
        network.lives[1] = Life(network, 1)
        network.run()
        (caveat,) = network.summary()["caveats"]
    assert caveat.startswith("Sensor 1 came back in round 6 without its saved state")
