"""Rounds by the clock, on made-up time. The simulator, which has no messages, is the reference."""

from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet
from dremnet.coordinator.rounds import collector, schedule_ahead
from dremnet.node.common.errors import RunError

from support import records
from support.in_memory import HOSTILE_SETTINGS
from support.made_up_time import ClockNetwork
from support.scenarios import small

PERIOD = 0.1


def clocked(network=(), **keys):
    table = small(**{"period": PERIOD, "rounds": 120} | keys)
    network = {"sync": "clock", "deadline": 1.0, "rejoin_timeout": 3.0} | dict(network)
    return dremnet.load_scenario(table | {"network": network})


@pytest.fixture
def start(tmp_path):
    made = []

    def start(scenario, **options):
        """A network that has done its first 20 rounds."""
        made.append(network := ClockNetwork(tmp_path, scenario, **options))
        network.run(1 + 20 * scenario.period)
        return network

    yield start
    made[0].close()


def entries(folder):
    return records.read_lines(folder / "rounds.jsonl")


def rounds_with(folder, key):
    return [entry["round"] for entry in entries(folder) if key in entry]


def simulated(scenario, **changes):
    return dremnet.simulate(dremnet.load_scenario(scenario, changes)).estimates


def assert_exact(folder, rounds):
    """It replays, and its export gives the same estimates."""
    replay = dremnet.replay(folder, export=folder / "again.toml", overwrite=True)
    assert (replay.problem, replay.rounds) == (None, rounds)
    again = dremnet.simulate(folder / "again.toml").estimates
    assert_allclose(again, records.estimates(folder), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", HOSTILE_SETTINGS)
def test_where_no_message_is_late_the_estimates_are_the_scripts(tmp_path, start, name):
    scenario = clocked(**{"sensors": 3, "rounds": 300, "period": 0.3} | HOSTILE_SETTINGS[name])
    start(scenario, latency=1e-7, jitter=0).run()
    assert_allclose(records.estimates(tmp_path), simulated(scenario), rtol=1e-9, atol=1e-9)
    assert not rounds_with(tmp_path, "overdue") + rounds_with(tmp_path, "unplanned")


def test_measured_links_and_several_exchanges_are_planned_like_any_other(tmp_path, start):
    (links := tmp_path / "links.csv").write_text("i,j,pdr\n1,2,0.5\n2,3,0.7\n3,4,0.9\n")
    topology = {"kind": "edges", "file": str(links), "delivery": "pdr"}
    start(scenario := clocked(topology=topology, exchanges=2)).run()
    assert_allclose(records.estimates(tmp_path), simulated(scenario), rtol=1e-9, atol=1e-9)
    assert rounds_with(tmp_path, "missed")


def test_links_of_50_ms_fit_a_period_of_75_ms_and_give_the_barriers_estimates(tmp_path, start):
    scenario = clocked(sensors=8, period=0.075)
    start(scenario, latency=0.05, jitter=0.01).run()
    expected = simulated(scenario, **{"network.sync": "barrier"})
    assert_allclose(records.estimates(tmp_path), expected, rtol=1e-9, atol=1e-9)
    assert not records.events(tmp_path, "period_too_short")


def test_both_sides_of_a_partition_go_on_and_the_record_has_them_all(tmp_path, start):
    network = start(scenario := clocked(rounds=220))
    network.part([3, 4])
    network.run(15)
    news = network.collector.news()
    assert [each["contact"] for each in news.values()] == ["in touch"] * 2 + ["out of touch"] * 2
    assert (news[1]["unheard"], news[2]["unheard"]) == ([4], [3])
    assert news[1]["round"] > 165 > 25 > network.recorder.ledger.round
    network.cut.clear()
    network.run()
    first, *_, last = rounds_with(tmp_path, "missed")
    assert last - first + 1 == 150 and not rounds_with(tmp_path, "down")
    script = [{"kind": "partition", "groups": [[3, 4]], "rounds": [first, last]}]
    assert_allclose(records.estimates(tmp_path), simulated(scenario, faults=script), atol=1e-9)
    assert_exact(tmp_path, 220)


@pytest.mark.parametrize("lost_rounds", [0, 5])
def test_a_coordinator_that_is_started_again_collects_what_it_missed(tmp_path, start, lost_rounds):
    network = start(scenario := clocked())
    network.kill_coordinator(lost_rounds)
    network.run(5)
    network.start_coordinator()
    network.run()
    assert_allclose(records.estimates(tmp_path), simulated(scenario), atol=1e-9)
    (collected,) = records.events(tmp_path, "collected")
    assert collected["round"] <= 21 and collected["last_round"] >= 70


def test_a_sensor_that_dies_with_rounds_unreported_leaves_the_others_exact(tmp_path, start):
    network = start(clocked({"away_timeout": 6.0}, rounds=160))
    network.cut.add((2, 0))
    network.run(2)
    network.kill(2, silently=True)
    network.run()
    unreported = rounds_with(tmp_path, "unreported")
    (outage,) = network.recorder.ledger.outages
    assert unreported == list(range(outage["first_round"], outage["unreported_until"] + 1))
    assert (outage["node"], outage["last_round"]) == (2, 160) and 19 <= len(unreported) <= 21
    assert all(entry.get("down", [2]) == [2] for entry in entries(tmp_path))
    assert_exact(tmp_path, 160)


def test_replay_says_why_it_cannot_do_without_unreported_messages(tmp_path, start):
    """The messages of sites that keep their rows are left out, as they are here by force."""
    network = start(clocked({"away_timeout": 3.0}))
    network.collector._historian.keeps_messages = False
    network.cut.add((2, 0))
    network.run(1)
    network.kill(2, silently=True)
    network.run()
    assert "sensor 2 never reported round" in dremnet.replay(tmp_path).problem


def test_a_closed_connection_with_no_word_to_anyone_is_told_from_silence(start):
    network = start(clocked())
    network.kill(1)
    network.kill(3, silently=True)
    network.run(2.8)
    contacts = [each["contact"] for each in network.collector.news().values()]
    assert contacts == ["down", "in touch", "out of touch", "in touch"]


@pytest.mark.parametrize(("seconds", "skipped"), [(0.5, 0), (3.0, 30)])
def test_a_frozen_sensor_catches_up_or_skips_and_holds_up_nobody(tmp_path, start, seconds, skipped):
    network = start(clocked())
    network.freeze(2, seconds)
    network.run()
    assert len(rounds_with(tmp_path, "down")) == pytest.approx(skipped, abs=bool(skipped))
    assert all(entry.get("down", [2]) == [2] for entry in entries(tmp_path))
    assert network.now < 1.2 + 120 * PERIOD
    assert not records.events(tmp_path, "period_too_short")
    assert_exact(tmp_path, 120)


def test_a_sensor_that_is_away_for_too_long_keeps_a_bounded_log_and_starts_anew(tmp_path, start):
    network = start(clocked({"away_timeout": 2.0}, rounds=260))
    network.part([2])
    network.run(20)
    log = network.lives[2].rounds.log
    assert log.has_overflowed and len(log._sent) + len(log._unsent) == 20 + 64
    assert network.recorder.ledger.round > 210
    network.cut.clear()
    network.run()
    assert "down" not in entries(tmp_path)[-1]
    assert_exact(tmp_path, 260)


@pytest.mark.parametrize("topology", ["ring", "random"])
def test_a_sensor_whose_plans_run_out_repeats_the_usual_ones(
    tmp_path, start, monkeypatch, topology
):
    monkeypatch.setattr(schedule_ahead, "_AHEAD_SECONDS", 3.0)
    faults = [{"kind": "loss", "probability": 0.2}, {"kind": "noise", "variance": 0.01}]
    graphs = {"kind": topology} | ({"probability": 0.6} if topology == "random" else {})
    network = start(clocked(rounds=400, topology=graphs, faults=faults[: 1 + len(graphs) // 2]))
    network.cut |= {(0, 3), (0, 4)}
    network.run(33)
    network.cut.clear()
    network.run()
    assert not rounds_with(tmp_path, "down")
    if topology == "ring":
        assert_exact(tmp_path, 400)
        return
    assert rounds_with(tmp_path, "unplanned")[-1] > 300
    assert dremnet.replay(tmp_path).problem is None
    with pytest.raises(RunError, match="ran out of plans"):
        dremnet.replay(tmp_path, export=tmp_path / "again.toml")


def test_the_record_names_a_sensor_that_had_no_plan_for_its_crash(tmp_path, start, monkeypatch):
    monkeypatch.setattr(schedule_ahead, "_AHEAD_SECONDS", 3.0)
    network = start(
        clocked(rounds=160, faults=[{"kind": "crash", "node": 3, "rounds": [120, 130]}])
    )
    network.cut.add((0, 3))
    network.run(12)
    network.cut.clear()
    network.run()
    unplanned = {e["round"]: e["unplanned"] for e in entries(tmp_path) if "unplanned" in e}
    assert unplanned == {k: [3] for k in range(120, 132)}  # it would have come back in round 131
    assert_exact(tmp_path, 160)


def test_the_states_that_a_sensor_keeps_for_an_absent_coordinator_are_bounded(start):
    network = start(clocked(sensors=2, rounds=400))
    network.kill_coordinator()
    network.run(25)
    assert len(network.lives[1].site.history.snapshots) == 128 + 2 * 10 + 1  # two deadlines more


def test_the_script_holds_after_all_sensors_were_lost_and_the_clock_stood_still(tmp_path, start):
    script = [{"kind": "cut", "links": [[1, 2]]}]
    network = start(clocked({"rejoin_timeout": 10.0}, faults=script))
    for sensor in (1, 2, 3, 4):
        network.kill(sensor)
    network.run(15)
    for sensor in (1, 2, 3, 4):
        network.start(sensor)
    network.run()
    assert rounds_with(tmp_path, "missed") == list(range(1, 121))
    assert_exact(tmp_path, 120)


def test_the_script_keeps_ahead_of_a_period_of_a_millisecond(tmp_path, start):
    script = [{"kind": "cut", "links": [[1, 2]], "rounds": [1901, 2000]}]
    start(clocked(sensors=2, period=0.001, rounds=2000, faults=script), latency=0, jitter=0).run()
    assert rounds_with(tmp_path, "missed") == list(range(1901, 2001))


def test_the_rounds_that_wait_for_a_sensor_fit_the_stated_memory(start, monkeypatch):
    monkeypatch.setattr(collector, "_WAITING_BYTES", 6e5)
    network = start(clocked({"deadline": 0.2}, sensors=16, topology={"kind": "complete"}))
    network.cut.add((2, 0))
    accounts, most = network.collector._accounts, 0
    while not accounts[2].is_given_up:
        most = sum(len(frame) for each in accounts.values() for _, frame in each._waiting)
        network.run(PERIOD)
    assert 3e5 < most < 6e5


def test_nothing_is_queued_for_a_coordinator_that_cannot_pass_it_on(start):
    """Sensor 2 is outbound-only here, so messages for it would wait on the dead connection."""
    life, posted = start(clocked()).lives[1], []
    life.rounds.addresses[2] = life.rounds.addresses[2]._replace(port=0)
    life.post_later = lambda seconds, receivers, share: posted.append(sorted(receivers))
    life.network.run(0.5)
    life.network.kill_coordinator()
    life.network.run(3)
    assert (posted[0], posted[-1]) == ([2, 4], [4])


def test_live_faults_act_as_if_they_had_been_scripted(tmp_path, start):
    network = start(scenario := clocked())
    for fault in ({"kind": "loss", "probability": 0.5}, {"kind": "lie", "node": 2, "value": 9.0}):
        assert not network.request(add=fault)
        network.run(2)
    assert not network.request(heal_all=True)
    network.run()
    script = network.recorder.scenario.resolved["faults"]
    assert [len(fault["rounds"]) for fault in script] == [2, 2]
    assert_allclose(records.estimates(tmp_path), simulated(scenario, faults=script), atol=1e-9)


def test_a_fault_that_a_sensor_out_of_touch_must_act_out_is_refused(tmp_path, start):
    network = start(clocked())
    network.cut.add((0, 2))
    network.run(2)
    assert "sensor 2" in network.request(add={"kind": "lie", "node": 2, "value": 9.0})
    assert not network.request(add={"kind": "loss", "probability": 0.5})
    network.run(2)
    network.cut.clear()
    network.run()
    assert not rounds_with(tmp_path, "down")
    assert_exact(tmp_path, 120)


@pytest.mark.parametrize("cause", [{"latency": 0.15}, {"work": 0.09}], ids=["links", "sensors"])
def test_a_period_that_is_too_short_is_named_with_one_that_does(tmp_path, start, cause):
    start(clocked(), **cause).run()
    (event,) = records.events(tmp_path, "period_too_short")
    assert f"--period {event['seconds']:g} would do" in event["remedy"] and event["seconds"] < 0.5
    (folder := tmp_path / "longer").mkdir()
    scenario = clocked({"deadline": 2.0}, period=event["seconds"], rounds=60)
    with closing(ClockNetwork(folder, scenario, **cause)) as network:
        network.run()
    assert not records.events(folder, "period_too_short") + rounds_with(folder, "missed")


@pytest.mark.parametrize("away", [[1, 2, 3, 4], [3, 4]], ids=["coordinator", "two sides"])
def test_clocks_500_ppm_apart_stay_in_step_through_an_hour(tmp_path, start, away):
    """Left alone they would end 1.8 s apart. Then the two sides could not hear each other."""
    scenario = clocked({"deadline": 4.0}, period=1.0, rounds=3750, record_every=50)
    network = start(scenario, rates={1: 1.00025, 2: 0.99975, 3: 0.99975, 4: 1.00025})
    network.run(60)
    network.part(away)
    network.run(3600)
    times = [life.rounds.clock.read(life.time) for life in network.lives.values()]
    assert np.ptp(times) < 0.1
    network.cut.clear()
    network.run()
    missed = network.recorder.ledger.messages()["dropped"]
    assert missed == (4 * 3600 if len(away) == 2 else 0)
    assert not rounds_with(tmp_path, "down")


@pytest.mark.parametrize("schedules", [12, pytest.param(60, marks=pytest.mark.lengthy)])
@pytest.mark.parametrize("name", HOSTILE_SETTINGS)
def test_no_schedule_stalls_the_record_or_makes_it_wrong(tmp_path, name, schedules):
    limits = {"deadline": 0.8, "rejoin_timeout": 1.0, "away_timeout": 2.5}
    keys = HOSTILE_SETTINGS[name]
    network = limits | keys.get("network", {})
    scenario = clocked(**keys | {"sensors": 3, "rounds": 40, "period": 0.2, "network": network})
    seen = Counter()
    for seed in range(schedules):
        (folder := tmp_path / str(seed)).mkdir()
        jitter = (0.01, 0.25)[seed % 3 == 0]
        with closing(ClockNetwork(folder, scenario, seed, jitter=jitter)) as network:
            network.run(2)
            try:
                network.suffer(1 + seed % 8)
                network.run()
            except RunError as error:
                assert "Every sensor was lost" in str(error)
                continue
        try:
            assert_exact(folder, 40)
        except (AssertionError, RunError) as error:
            raise AssertionError(f"seed {seed}") from error
        seen.update({key for entry in entries(folder) for key in entry})
    assert seen["round"] > 0.9 * schedules
    assert all(seen[key] for key in ("down", "overdue", "fresh", "unreported")), seen
