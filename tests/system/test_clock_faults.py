"""Rounds by the clock between separate machines, whose links and coordinator really fail."""

import time
from contextlib import closing

import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.machines import Lan
from support.network import assert_converged_and_replays
from support.processes import wait_until
from support.scenarios import small

SENSORS = (1, 2, 3, 4)
PERIOD = 0.25
PORT = 6000
# After a cut, the kernel asks for a neighbour's hardware address only once a second.
FEW_ROUNDS = 8


class ClockRun:
    def __init__(self, lan, rounds):
        network = {"sync": "clock", "deadline": 3.0, "rejoin_timeout": 60.0}
        self.lan, self.folder, self.rounds = lan, lan.folder, rounds
        self.table = small(rounds=rounds, period=PERIOD, network=network)
        self.coordinator = lan.start_coordinator(self.table)
        self.sensors = [lan.start_sensor(i, "--bind", f"0.0.0.0:{PORT}") for i in SENSORS]
        started = records.wait_for_event(self.folder, "started")
        self._origin = started["time"] + started["seconds"]
        records.wait_for_rounds(self.folder, 8)

    @property
    def present(self):
        return int((time.time() - self._origin) / PERIOD) + 1

    def let_pass(self, rounds):
        goal = self.present + rounds
        wait_until(lambda: self.present >= goal, f"round {goal}")
        return self.present

    def finish(self):
        """Each sensor did its rounds, and the record replays and exports. Gives what it missed."""
        for process in (self.coordinator, *self.sensors):
            process.finish()
        assert_converged_and_replays(self.folder, survivors=SENSORS)
        dremnet.replay(self.folder, export=(again := self.folder.parent / "again.toml"))
        assert_allclose(
            dremnet.simulate(again).estimates, records.estimates(self.folder), atol=1e-9
        )
        entries, missed = records.read_lines(self.folder / "rounds.jsonl"), {}
        for sensor in SENSORS:
            assert sum(sensor in entry.get("down", ()) for entry in entries) <= 0.03 * self.rounds
        for entry in entries:
            for link in entry.get("missed", ()):
                missed.setdefault(tuple(link), set()).add(entry["round"])
        return missed


@pytest.fixture
def lan(shell):
    with closing(Lan(shell, sites=4)) as made:
        yield made


def assert_lost_only(missed, links, spans):
    """These links lost the rounds of the cuts, and a busy machine may add a few anywhere."""
    cut = {k for first, last in spans for k in range(first + 1, last - 1)}
    healing = {k for first, last in spans for k in range(first - 2, last + FEW_ROUNDS)}
    for link in links:
        assert cut <= missed[link], link
    stray = [
        (link, k) for link in missed for k in missed[link] - (healing if link in links else set())
    ]
    assert len(stray) <= 8, stray


def test_both_halves_go_on_for_15_s_and_give_the_matching_scripted_partition(lan):
    run = ClockRun(lan, rounds=110)
    lan.pull_apart([3, 4])
    first, last = run.present, run.let_pass(round(15 / PERIOD))
    contacts = [site["contact"] for site in records.sites(run.folder)]
    lan.pull_apart([])
    missed = run.finish()
    assert contacts == ["in touch", "in touch", "out of touch", "out of touch"]
    assert not records.events(run.folder, "collected")
    between = [(2, 3), (3, 2), (1, 4), (4, 1)]
    assert_lost_only(missed, between, [(first, last)])
    # The four links fail and return a round or two apart, so the edges are scripted one by one.
    script = [{"kind": "partition", "groups": [[3, 4]], "rounds": [first + 1, last - 2]}]
    script += [
        {"kind": "cut", "links": [list(link)], "one_way": True, "rounds": [k, k]}
        for link, rounds in missed.items()
        for k in rounds
        if link not in between or not first < k < last - 1
    ]
    if not any("node" in outage for outage in records.summary(run.folder)["outages"]):
        scripted = dremnet.simulate(run.table | {"faults": script, "network": {}})
        assert_allclose(records.estimates(run.folder), scripted.estimates, atol=1e-9)


def test_a_coordinator_that_is_killed_and_started_again_costs_no_round(lan):
    run = ClockRun(lan, rounds=70)
    run.coordinator.kill()
    first, last = run.present, run.let_pass(16)
    run.coordinator = lan.start_coordinator(run.table, "--resume")
    assert_lost_only(run.finish(), [], [])
    (collected,) = records.events(run.folder, "collected")
    assert collected["round"] <= first + 1 and collected["last_round"] >= last


def test_a_link_that_flaps_costs_only_its_own_messages(lan):
    run, spans = ClockRun(lan, rounds=80), []
    for _ in range(3):
        lan.machines[1].drop(f"ip saddr {lan.ip(2)}")
        lan.machines[2].drop(f"ip saddr {lan.ip(1)}")
        spans.append((run.present, run.let_pass(6)))
        lan.machines[1].drop()
        lan.machines[2].drop()
        run.let_pass(FEW_ROUNDS + 4)
    assert_lost_only(run.finish(), [(1, 2), (2, 1)], spans)


def test_one_direction_that_drops_holds_up_nobody(lan):
    run = ClockRun(lan, rounds=70)
    lan.machines[2].drop(f"ip saddr {lan.ip(1)} tcp dport {PORT}")
    first, last = run.present, run.let_pass(30)
    lan.machines[2].drop()
    assert_lost_only(missed := run.finish(), [(1, 2)], [(first, last)])
    (lost,) = records.events(run.folder, "link_lost", link=[1, 2])
    assert lost["round"] in missed[1, 2] and lost["round"] - 1 not in missed[1, 2]
    assert records.events(run.folder, "link_restored", link=[1, 2])
