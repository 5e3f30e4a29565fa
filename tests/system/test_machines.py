"""A coordinator and sensors on separate machines, each with its own address and key."""

import os
from contextlib import closing

import numpy as np
import pytest

import dremnet

from support import records
from support.machines import Lan
from support.scenarios import save, small

SCENARIO = small(sensors=3)


@pytest.fixture
def lan(shell, request):
    with closing(Lan(shell, getattr(request, "param", 4))) as made:
        yield made


def assert_all_finish_as_on_one_machine(lan, *processes):
    for process in processes:
        process.finish()
    local = dremnet.simulate(SCENARIO, out=lan.shell.folder / "local")
    np.testing.assert_allclose(
        records.estimates(lan.folder), records.estimates(local.folder), rtol=0, atol=1e-9
    )


def addresses(lan):
    return {e["node"]: (e["host"], e["port"]) for e in records.events(lan.folder, "joined")}


@pytest.mark.parametrize("lan", [4, 6], indirect=True, ids=["IPv4", "IPv6"])
def test_sensors_find_their_addresses_and_give_the_result_of_one_machine(lan):
    coordinator = lan.start_coordinator(SCENARIO)
    by_number = f"[{lan.ip(0)}]:5555" if ":" in lan.ip(0) else f"{lan.ip(0)}:5555"
    variables = {"DREMNET_ID": "3", "DREMNET_COORDINATOR": "hub", "DREMNET_KEY": "keys"}
    sensors = [
        lan.start_sensor(1, coordinator=by_number),
        lan.start_sensor(2, "--bind", "0.0.0.0:6000"),
        lan.machines[3].start("node", env=os.environ | variables),
    ]
    assert_all_finish_as_on_one_machine(lan, coordinator, *sensors)
    assert [addresses(lan)[i][0] for i in (1, 2, 3)] == [lan.ip(i) for i in (1, 2, 3)]
    assert addresses(lan)[2][1] == 6000


def test_peers_reach_sensors_beside_the_coordinator_behind_nat_and_on_a_second_address(lan):
    lan.give_address(2, "10.77.0.92")
    lan.machines[2].do(
        "nft 'table ip nat { chain forwarded { type nat hook prerouting priority -100; "
        f"ip daddr 10.77.0.92 tcp dport 7000 dnat to {lan.ip(2)}:6000; }}; }}'"
    )
    lan.give_address(3, "10.77.0.93")
    coordinator = lan.start_coordinator(SCENARIO)
    sensors = [
        lan.start_sensor(1, coordinator="127.0.0.1:5555", machine=0),
        lan.start_sensor(2, "--bind", "beta:6000", "--advertise", "10.77.0.92:7000"),
        lan.start_sensor(3, "--advertise", "10.77.0.93:6001"),
    ]
    assert_all_finish_as_on_one_machine(lan, coordinator, *sensors)
    assert [addresses(lan)[i] for i in (2, 3)] == [("10.77.0.92", 7000), ("10.77.0.93", 6001)]


def test_a_link_that_does_not_connect_is_named_with_both_ends_and_the_address(lan):
    lan.machines[2].drop(f"ip saddr {lan.ip(1)} tcp dport 6000")
    coordinator = lan.start_coordinator(SCENARIO, "--deadline", 2, "--link-timeout", 4)
    sensors = [lan.start_sensor(i, "--bind", "0.0.0.0:6000") for i in (1, 2, 3)]
    link = f"the link from sensor 1 to sensor 2 at {lan.ip(2)}:6000"
    assert f"Gave up after 4 s on {link}. Open the receiver's port" in coordinator.finish(1)
    assert f"Waiting for {link}" in coordinator.output
    for sensor in sensors:
        assert "The run failed after round 0" in sensor.finish(1)


def test_a_sensor_says_why_it_cannot_reach_the_coordinator(lan):
    lan.machines[0].drop("tcp dport 5555")
    reasons = {
        "hub:5555": "no answer (is the machine up, and the port open in its firewall?)",
        "hub:5556": "connection refused",
        "hubb:5555": "the name 'hubb' was not found",
        "10.78.0.1:5555": "network is unreachable",
    }
    sensors = [
        lan.machines[1].start("node", "--id", 1, "--coordinator", address, "--wait", 1)
        for address in reasons
    ]
    for sensor, (address, reason) in zip(sensors, reasons.items(), strict=True):
        assert f"Gave up on the coordinator at {address} after 1 s: {reason}" in sensor.finish(1)


def test_without_keys_every_machine_must_say_insecure(lan):
    hub, *machines = lan.machines
    command = [
        "coordinator",
        save(lan.shell.folder, SCENARIO),
        "--out",
        lan.folder,
        "--bind",
        "hub",
    ]
    assert f"Listening on {lan.ip(0)} lets other machines in" in hub.start(*command).finish(2)
    assert not lan.folder.exists()
    coordinator = hub.start(*command, "--insecure")

    def start(sensor, *flags):
        return machines[sensor - 1].start("node", "--id", sensor, "--coordinator", "hub", *flags)

    careless, hidden = start(1), start(2, "--insecure", "--bind", "127.0.0.1")
    assert f"Listening on {lan.ip(1)} lets other machines in" in careless.finish(2)
    assert "--bind gives the address 127.0.0.1, which no other machine can" in hidden.finish(2)
    sensors = [start(sensor, "--insecure") for sensor in (1, 2, 3)]
    assert_all_finish_as_on_one_machine(lan, coordinator, *sensors)
