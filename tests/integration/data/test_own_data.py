"""Sensors on their operators' files and pipes."""

import os
import subprocess
import tracemalloc
from dataclasses import astuple

import numpy as np
import pytest

import dremnet
from dremnet.node.data.counting.intakes import FileIntake
from dremnet.node.rounds.intake import Place

from support import records
from support.processes import wait_until
from support.sites import Deployment, as_csv, make_rows, on_files, pooled, write_sites

PLAIN_LMS = {"kind": "lms", "step": {"gain": 1.0, "power": 0.0}}


def counting(folder, sensors, rows):
    """With a step of 1 and only an intercept, each estimate is the row just read: its number."""
    tables = [np.outer(np.arange(1, rows + 1), [0, 0, 1])] * sensors
    keys = {"estimator": PLAIN_LMS, "topology": {"kind": "isolated"}}
    return on_files(write_sites(folder, tables), {"regressors": [], "accept": "repeat"}, **keys)


def test_row_r_is_round_r_and_an_incomplete_row_is_a_round_without_data(tmp_path):
    scenario = counting(tmp_path, 2, 5)
    (tmp_path / "site2.csv").write_text("y\n1\nNA\n3\n")
    estimates = dremnet.simulate(scenario | {"settle": 1}).estimates[..., 0]
    assert estimates.T.tolist() == [[0, 1, 2, 3, 4, 5, 5], [0, 1, 1, 3, 3, 3, 3]]


@pytest.mark.parametrize("extension", ["window", "kreisselmeier"])
def test_a_run_on_files_agrees_in_the_end_equals_its_simulation_and_replays(tmp_path, extension):
    tables = [make_rows(count, seed) for seed, count in enumerate([300, 90, 20])]
    tables[0][5:9, 1] = np.nan
    estimator = {"extension": extension, "step": {"gain": 20, "max": 1}}
    scenario = on_files(write_sites(tmp_path, tables), estimator=estimator)
    run = dremnet.run(scenario | {"topology": {"kind": "line"}}, out=tmp_path / "out")
    assert run.rounds[-1] > 300
    assert np.ptp(run.final, axis=0).max() < 1e-11
    assert run.final[0] == pytest.approx([1, 2, -0.5], abs=0.1)
    assert run.estimates == pytest.approx(dremnet.simulate(run.scenario).estimates, rel=1e-9)
    assert dremnet.replay(run.folder).ok

    tables[1][41, 2] += 0.001
    write_sites(tmp_path, tables)
    assert "Round 42, sensor 2" in dremnet.replay(run.folder).problem


def test_paths_are_relative_to_the_scenario(tmp_path):
    write_sites(tmp_path, [rows := make_rows(10, 0)])
    (tmp_path / "s.toml").write_text(
        'source = { kind = "files", files = ["site1.csv"], y = "y", regressors = ["a", "b"] }\n'
        'estimator.kind = "least-squares"\ntopology.kind = "ring"\n'
    )
    assert dremnet.simulate(tmp_path / "s.toml").final[0] == pytest.approx(pooled([rows])[0])


def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(rounds):
        row = f"1.25,2.25,3.25,{'note' * 50}\n"
        (tmp_path / "long.csv").write_text("a,b,y,note\n" + row * 1000 * rounds)
        scenario = on_files([tmp_path / "long.csv"], {"rows_per_round": 1000})
        loaded = dremnet.load_scenario(scenario)
        setup = loaded.setup()
        tracemalloc.start()
        try:
            intake, place = FileIntake(setup, str(tmp_path / "long.csv")), Place()
            for k in range(1, rounds + 1):
                intake.release(k - 1, place)
                _, place = intake.take(k, place)
            assert place.used == 1000 * rounds
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(48) < 1.1 * peak(12)  # both beyond the rows that the checks hold


def test_a_killed_and_restarted_sensor_carries_on_at_the_right_row(shell):
    scenario = counting(shell.folder, 2, 30_000)
    network = Deployment(shell, scenario, "--period", 0.01)
    network.sensor(1, "--data", "site1.csv")
    victim = network.sensor(2, "--data", "site2.csv")
    records.wait_for_rounds(network.folder, 10)
    victim.kill()
    lost = records.wait_for_event(network.folder, "lost", node=2)["round"]
    network.sensor(2, "--data", "site2.csv")
    back = records.wait_for_event(network.folder, "rejoined", node=2)["round"]
    wait_until(lambda: records.last_round(network.folder) > back + 10, "ten more rounds")
    network.coordinator.popen.terminate()
    network.coordinator.finish(1)

    read = records.estimates(network.folder)[:, 1, 0]
    expected = np.arange(len(read))
    expected[lost:back] = lost - 1
    assert read.tolist() == expected.tolist()
    assert dremnet.replay(network.folder).ok


def test_silent_pipes_hold_nobody_up_and_their_rows_count_when_they_come(shell):
    tables = [make_rows(12, seed) for seed in range(3)]
    write_sites(shell.folder, tables[:1])
    os.mkfifo(shell.folder / "pipe")
    network = Deployment(shell, on_files(sensors=3, period=0.01))
    sensors = [
        network.sensor(1, "--data", "site1.csv"),
        network.sensor(2, "--data", "-", stdin=subprocess.PIPE),
        network.sensor(3, "--data", "pipe"),
    ]

    def everyone_holds(count):
        def arrived():
            final = dremnet.load_run(network.folder).final
            return np.allclose(final, pooled(tables[:count])[0], rtol=1e-9)

        wait_until(arrived, f"the answer of {count} sites")

    records.wait_for_rounds(network.folder, 20)
    everyone_holds(1)
    with sensors[1].popen.stdin as pipe:
        pipe.write(as_csv(tables[1]).encode() + b"NA,1,2\n")
        pipe.flush()
        everyone_holds(2)
        (shell.folder / "pipe").write_text(as_csv(tables[2]))
        everyone_holds(3)
    output = network.coordinator.finish()
    for sensor in sensors:
        sensor.finish()

    run = dremnet.load_run(network.folder)
    assert not records.events(network.folder, "lost")
    assert [astuple(site)[:3] for site in run.fit.sites] == [
        ("sensor 1", 12, 0),
        ("sensor 2", 12, 1),
        ("sensor 3", 12, 0),
    ]
    assert run.fit.standard_errors == pytest.approx(pooled(tables)[1], rel=1e-8)
    assert "standard error" in output
    # No round starts before its time, however fast the machine.
    assert run.rounds[-1] / run.summary["rounds_per_second"] >= 0.01 * (run.rounds[-1] - 1)
    with pytest.raises(dremnet.InputError, match="name their own data"):
        dremnet.replay(network.folder)
