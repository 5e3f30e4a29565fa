"""Sensors that nobody can dial get their messages through the coordinator."""

from contextlib import closing

import numpy as np
import psutil
import pytest

import dremnet
from dremnet.node.protocol.codec import decode, encode
from dremnet.node.protocol.messages import Ready, Relay, Share, Tick
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import read_key, write_keys
from dremnet.node.transport.reach import find_route
from dremnet.node.transport.sockets import new_context
from dremnet.node.transport.uplink import Uplink

from support import records
from support.network import Cluster
from support.scenarios import small


@pytest.mark.parametrize(
    ("hidden", "lookahead", "rounds"), [([2], 1, 40), ([1, 2, 3], 1000, 1200)], ids=["one", "all"]
)
def test_only_messages_to_them_are_relayed_and_no_estimate_changes(
    shell, hidden, lookahead, rounds
):
    write_keys(shell.folder / "keys", 3)
    scenario = small(sensors=3, rounds=rounds)
    cluster = Cluster(shell, scenario)
    coordinator = cluster.start_coordinator("--key", "keys", "--lookahead", lookahead)
    first = cluster.start_node(2, "--key", "keys", "--outbound-only")
    first.wait_for("peers reach this sensor through the coordinator")
    assert {each.status for each in psutil.Process(first.pid).net_connections()} == {"ESTABLISHED"}
    for sensor in (1, 3):
        cluster.start_node(sensor, "--key", "keys", *["--outbound-only"] * (sensor in hidden))
    for process in (coordinator, *cluster.nodes.values()):
        process.finish()
    messages = records.summary(cluster.folder)["messages"]
    assert (messages["relayed"], messages["delivered"]) == (2 * len(hidden) * rounds, 6 * rounds)
    expected = dremnet.simulate(scenario).estimates
    np.testing.assert_allclose(records.estimates(cluster.folder), expected, rtol=0, atol=1e-9)


def test_a_member_is_relayed_only_as_itself_and_only_to_the_outbound_only(shell):
    write_keys(shell.folder / "keys", 3)
    cluster = Cluster(shell, small(sensors=3))
    cluster.start_coordinator("--key", "keys", "--deadline", 60)
    route = find_route(Endpoint("127.0.0.1", cluster.port), 30)
    context = new_context()

    def join(sensor, port):
        uplink = Uplink(context, route, read_key(shell.folder / "keys", sensor))
        uplink.greet(sensor, sensor, {}, 30)
        uplink.send(Ready("", port, False, False))
        uplink.socket.rcvtimeo = 30_000
        return closing(uplink)

    def next_of(kind, uplink):
        while type(message := decode(uplink.socket.recv())) is not kind:
            pass
        return message

    with join(1, 0) as sender, join(2, 0) as hidden, join(3, cluster.port) as dialled:
        grant = next_of(Tick, sender).grant
        next_of(Tick, dialled)
        own = Share(grant, 0, 1, b"")
        sender.send(Relay((2,), encode(own._replace(sender=3))))
        sender.send(Relay((2,), encode(own._replace(grant=grant - 1))))
        sender.send(Relay((2,), encode(Tick(grant, 1, 0, 0, b""))))
        for receiver in (3, 4):
            sender.send(Relay((receiver,), encode(own)))
        sender.send(Relay((2,), encode(own)))
        next_of(Tick, hidden)
        assert next_of(Share, hidden) == own
        assert not dialled.socket.poll(100)
    context.term()
    cluster.coordinator.popen.terminate()
    cluster.coordinator.finish(1)
    messages = records.summary(cluster.folder)["messages"]
    assert (messages["malformed"], messages["late"]) == (4, 1)


def test_it_takes_no_address_to_listen_on(shell):
    sensor = Cluster(shell, small(), port=1).start_node(1, "--outbound-only", "--bind", "127.0.0.1")
    assert "--outbound-only listens nowhere" in sensor.finish(2)
