"""Faults of the network itself, which nobody announced, between separate machines."""

from contextlib import closing

import numpy as np
import pytest

import dremnet

from support import records
from support.machines import Lan
from support.network import assert_converged_and_replays
from support.scenarios import small

SENSORS = (1, 2, 3)
PORT = 6000


@pytest.fixture
def lan(shell):
    with closing(Lan(shell)) as made:
        yield made


def start(lan, rounds, **keys):
    coordinator = lan.start_coordinator(small(sensors=3, rounds=rounds, **keys))
    sensors = [lan.start_sensor(i, "--bind", f"0.0.0.0:{PORT}") for i in SENSORS]
    records.wait_for_event(lan.folder, "started")
    return [coordinator, *sensors]


def start_paced(lan, rounds):
    processes = start(lan, rounds, period=0.025, network={"deadline": 1.0})
    records.wait_for_rounds(lan.folder, 5)
    return processes


def finish(lan, processes):
    for process in processes:
        process.finish()
    return assert_converged_and_replays(lan.folder, survivors=SENSORS)


def test_a_firewall_that_cuts_one_link_for_good_costs_that_link_alone(lan):
    processes = start_paced(lan, 100)
    lan.machines[1].drop(f"ip saddr {lan.ip(2)}")
    lan.machines[2].drop(f"ip saddr {lan.ip(1)}")
    outages = finish(lan, processes).summary["outages"]
    assert sorted((o.get("link"), o["last_round"]) for o in outages) == [
        ([1, 2], 100),
        ([2, 1], 100),
    ]
    assert len(records.events(lan.folder, "link_lost")) == 2


def test_a_direction_that_a_firewall_cuts_is_used_again_when_it_opens(lan):
    processes = start_paced(lan, 240)
    lan.machines[2].drop(f"ip saddr {lan.ip(1)} tcp dport {PORT}")
    lost = records.wait_for_event(lan.folder, "link_lost", link=[1, 2])
    assert f"{lan.ip(2)}:{PORT}" in lost["reason"]
    records.wait_for_rounds(lan.folder, 10)
    lan.machines[2].drop()
    restored = records.wait_for_event(lan.folder, "link_restored", link=[1, 2])
    (outage,) = finish(lan, processes).summary["outages"]
    assert (outage["link"], outage["first_round"]) == ([1, 2], lost["round"])
    assert outage["last_round"] == restored["round"] - 1


def test_a_sensor_whose_machine_gets_a_new_address_returns_from_there(lan):
    processes = start_paced(lan, 280)
    lan.machines[3].do("ip address flush dev eth0")
    records.wait_for_event(lan.folder, "lost", node=3)
    lan.give_address(3, "10.77.0.93")
    back = records.wait_for_event(lan.folder, "rejoined", node=3)
    assert (back["host"], back["port"], back["pid"]) == ("10.77.0.93", PORT, processes[3].pid)
    (outage,) = finish(lan, processes).summary["outages"]
    assert (outage["node"], outage["last_round"]) == (3, back["round"] - 1)


def test_packet_loss_and_latency_change_no_estimate(shell):
    bad = {"seconds": 0.01, "loss": 0.02}
    with closing(Lan(shell, wires={1: bad, 2: bad})) as lan:
        run = finish(lan, start(lan, 40, network={"deadline": 10.0}))
    assert min(wire.lost for wire in lan.wires.values()) >= 3
    assert run.summary["outages"] == []
    np.testing.assert_allclose(run.final, dremnet.simulate(run.scenario).final, rtol=0, atol=1e-9)
