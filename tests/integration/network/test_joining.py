"""Addresses, and the waits before round 1: each says what it is for, and ends."""

import os
import signal
import socket

import pytest

from dremnet.coordinator.membership.attendance import Waiting
from dremnet.node.common.errors import InputError
from dremnet.node.transport.addresses import Endpoint, parse_endpoint
from dremnet.node.transport.reach import UnreachableError, find_route

from support import records
from support.network import Cluster
from support.processes import reserved_port
from support.scenarios import small


@pytest.mark.parametrize(
    ("text", "host", "port"),
    [
        ("lab-pc.example:7000", "lab-pc.example", 7000),
        (" lab_pc ", "lab_pc", 5555),
        ("tcp://127.0.0.1:1", "127.0.0.1", 1),
        ("*:7000", "::" if socket.has_dualstack_ipv6() else "0.0.0.0", 7000),
        ("[::1]:7000", "::1", 7000),
        ("[::]", "::", 5555),
        ("fd00::7", "fd00::7", 5555),
    ],
)
def test_an_address_may_be_written_in_the_usual_ways(text, host, port):
    assert parse_endpoint(text, "--bind", 5555) == (host, port)


@pytest.mark.parametrize(
    "text", ["", ":1", "a:", "a:65536", "a:-1", "a:٣", "a b:1", "http://a:1", "[::1]1", "[::1"]
)
def test_what_is_no_address_is_refused(text):
    with pytest.raises(InputError, match=r"--bind .* is not an address"):
        parse_endpoint(text, "--bind", 5555)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--bind", "0.0.0.0"], "Listening on 0.0.0.0 lets other machines in"),
        (["--advertise", "[::]:1", "--insecure"], "--advertise :: is no address to dial"),
        (["--coordinator", "127.0.0.1:0"], "needs the port"),
        (["--key", "absent.key"], "absent.key"),
        (["--wait", "nan"], "--wait must be a number"),
    ],
)
def test_a_sensor_refuses_bad_flags_without_waiting_for_a_coordinator(shell, flags, message):
    with reserved_port() as port:
        assert message in Cluster(shell, small(), port).start_node(1, *flags).finish(2)


def test_a_port_that_another_program_holds_is_explained_to_both_ends(shell):
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = Endpoint(*other.getsockname())
        with pytest.raises(UnreachableError, match="the port is open but silent"):
            find_route(taken, 0.2)
        output = shell.run("coordinator", "example1", "--bind", taken, status=2)
    assert f"Cannot listen on {taken}: the port is in use" in output
    assert not (shell.folder / "runs").exists()


def test_start_order_does_not_matter_and_each_side_says_whom_it_waits_for(shell):
    with reserved_port() as port:
        cluster = Cluster(shell, small(sensors=3), port)
        early = cluster.start_node(2)
        early.wait_for(f"Waiting for the coordinator at 127.0.0.1:{port}: connection refused")
        coordinator = cluster.start_coordinator(env=os.environ | {"DREMNET_ROUNDS": "7"})
    coordinator.wait_for("Waiting for sensors 1, 3 to join")
    for process in (cluster.start_node(1), cluster.start_node(3), early, coordinator):
        process.finish()
    assert records.summary(cluster.folder)["rounds"] == 7


def test_the_coordinator_gives_up_on_sensors_that_never_come(shell):
    output = Cluster(shell, small()).start_coordinator("--join-timeout", 0.2).finish(1)
    assert "Gave up after 0.2 s: sensors 1-4 did not join" in output
    assert records.summary(shell.folder / "run")["status"] == "failed"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_sensor_that_is_stopped_takes_its_leave(shell, number):
    cluster = Cluster(shell, small())
    cluster.start_coordinator()
    sensor = cluster.start_node(1)
    records.wait_for_event(cluster.folder, "joined")
    sensor.send(number)
    assert sensor.finish().endswith("Sensor 1: Stopped.\n")
    assert records.wait_for_event(cluster.folder, "lost")["reason"] == "stopped by its operator"


def test_a_wait_speaks_when_something_changes_and_otherwise_every_ten_seconds():
    said = []
    waiting = Waiting(said.append)
    expired = [
        waiting.has_expired("joining", 20, now, lambda now=now: "a and b" if now < 3 else "b")
        for now in range(21)
    ]
    assert expired == [False] * 20 + [True]
    assert said == [
        "Waiting for a and b (19 s left).",
        "Waiting for b (17 s left).",
        "Waiting for b (7 s left).",
    ]
