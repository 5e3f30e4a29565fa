"""What really crosses the sockets, seen and disturbed by a member that the test plays."""

import socket
import struct
import threading
from contextlib import ExitStack, contextmanager

import pytest
import zmq
from numpy.testing import assert_array_equal

import dremnet
from dremnet.node.protocol.codec import decode, decode_as, encode
from dremnet.node.protocol.messages import PROTOCOL_VERSION, Finish, Hello, Refusal, Share, Welcome
from dremnet.node.transport.sockets import LARGEST_FRAME

from support import records
from support.network import Cluster
from support.processes import reserved_port, wait_until
from support.scenarios import SWITCHING, small


@pytest.fixture
def connect():
    """Makes a socket of some type toward a loopback port."""
    context, made = zmq.Context(), []

    def dial(kind, port):
        made.append(context.socket(kind))
        made[-1].rcvtimeo = 60_000
        made[-1].connect(f"tcp://127.0.0.1:{port}")
        return made[-1]

    yield dial
    context.destroy(linger=0)


def frames_in(stream):
    """The bodies of the message frames in one direction of a ZMTP 3 connection."""
    position = 64  # the greeting
    while position < len(stream):
        flags, size_bytes = stream[position], 8 if stream[position] & 2 else 1
        body = position + 1 + size_bytes
        position = body + int.from_bytes(stream[position + 1 : body])
        if not flags & 4:
            yield bytes(stream[body:position])


@contextmanager
def wiretap(port):
    """Yields a port that forwards to `port`, and the bytes of each direction of each connection."""
    streams, threads = [], []

    def pump(source, sink):
        streams.append(heard := bytearray())
        try:
            while chunk := source.recv(1 << 16):
                heard += chunk
                sink.sendall(chunk)
            sink.shutdown(socket.SHUT_WR)
        except OSError:
            return

    def accept():
        while True:
            try:
                near = sockets.enter_context(listener.accept()[0])
            except OSError:
                return
            far = sockets.enter_context(socket.create_connection(("127.0.0.1", port)))
            for ends in ((near, far), (far, near)):
                threads.append(threading.Thread(target=pump, args=ends, daemon=True))
                threads[-1].start()

    with ExitStack() as sockets:
        listener = sockets.enter_context(socket.create_server(("127.0.0.1", 0)))
        threading.Thread(target=accept, daemon=True).start()
        yield listener.getsockname()[1], streams
        listener.shutdown(socket.SHUT_RDWR)


def messages_in(streams):
    return [decode(frame) for stream in streams for frame in frames_in(stream)]


def test_estimates_go_only_along_scheduled_edges_and_never_through_the_coordinator(shell):
    table = small(rounds=12, dimension=3, topology={"kind": "matrices", "matrices": SWITCHING})
    table["estimator"]["initial"] = "random"
    cluster, inboxes = Cluster(shell, table), {}
    coordinator = cluster.start_coordinator("--insecure")  # so that the wire can be read
    with ExitStack() as stack:
        cluster.port, control = stack.enter_context(wiretap(cluster.port))
        for sensor in (1, 2, 3, 4):
            port = stack.enter_context(reserved_port())
            tapped, inboxes[sensor] = stack.enter_context(wiretap(port))
            where = ["--bind", f"127.0.0.1:{port}", "--advertise", f"127.0.0.1:{tapped}"]
            cluster.start_node(sensor, *where, "--insecure")
        coordinator.finish()
    estimates = records.estimates(cluster.folder)

    seen = [
        (share.round, share.sender, receiver, struct.unpack("<3d", share.values))
        for receiver, streams in inboxes.items()
        for share in messages_in(streams)
        if share.round  # round 0 tries the links with empty messages
    ]
    scheduled = [
        (k, j + 1, i + 1, tuple(estimates[k - 1, j]))
        for k in range(1, 13)
        for i, row in enumerate(SWITCHING[(k - 1) % 3])
        for j, weight in enumerate(row)
        if weight and i != j
    ]
    assert sorted(seen) == sorted(scheduled)

    downward = [s for s in control if any(type(m) is Welcome for m in messages_in([s]))]
    assert len(downward) == 4
    computed = set(estimates[1:].ravel().tolist()) - set(estimates[0].ravel().tolist())
    patterns = [struct.pack(f"{order}d", value) for value in computed for order in "<>"]
    assert any(pattern in stream for stream in control for pattern in patterns)  # the reports
    assert not any(pattern in stream for stream in downward for pattern in patterns)


def test_bad_frames_are_dropped_and_counted_and_the_run_goes_on(shell, connect):
    table = small(sensors=2, rounds=100)
    cluster = Cluster(shell, table | {"period": 0.02})
    coordinator = cluster.start_coordinator("--insecure")
    cluster.start_node(1)
    port = records.wait_for_event(cluster.folder, "joined", node=1)["port"]
    to_sensor = [
        b"",
        b"\xc1 not msgpack",
        encode(Finish("completed", 1, 1, ())),
        encode(Share(1, 1, 2, bytes(8))),
        encode(Share(1, 1, 2, struct.pack("<2d", 1, float("nan")))),
        encode(Share(1, 1, 99, bytes(16))),
        encode(Share(1, 1, 2, bytes(1 << 20))),
    ]
    stale = encode(Share(0, 1, 2, struct.pack("<2d", 1e9, 1e9)))
    peer, control = connect(zmq.PUSH, port), connect(zmq.DEALER, cluster.port)
    for frame in (*to_sensor, stale):
        peer.send(frame)
    control.send(b"\xc1")
    control.send_multipart([b"two", b"frames"])
    control.send(bytes(1 << 20))
    cluster.start_node(2)
    coordinator.finish()

    counts = records.summary(cluster.folder)["messages"]
    assert (counts["malformed"], counts["late"], counts["dropped"]) == (len(to_sensor) + 3, 1, 0)
    assert_array_equal(records.estimates(cluster.folder), dremnet.simulate(table).estimates)


def test_a_frame_beyond_any_message_s_size_costs_its_sender_the_connection(shell, connect):
    cluster = Cluster(shell, small(sensors=1))
    coordinator = cluster.start_coordinator("--insecure")
    flooder = connect(zmq.DEALER, cluster.port)
    endings = flooder.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    flooder.send(bytes(LARGEST_FRAME + 1))
    wait_until(lambda: endings.poll(0), "the end of the connection")
    endings.close()
    cluster.start_node(1)
    coordinator.finish()


def test_a_wrong_id_or_version_is_refused_with_the_reason_and_the_run_completes(shell, connect):
    cluster = Cluster(shell, small(sensors=2))
    coordinator = cluster.start_coordinator("--insecure")
    first = cluster.start_node(1)
    records.wait_for_event(cluster.folder, "joined", node=1)
    twin, stranger = cluster.start_node(1), cluster.start_node(3)
    assert f"sensor 1 has joined already, and is alive (process {first.pid})" in twin.finish(2)
    assert "there is no sensor 3; ids are 1 to 2" in stranger.finish(2)

    newer = connect(zmq.DEALER, cluster.port)
    newer.send(encode(Hello(PROTOCOL_VERSION + 1, "any", "other", "fields", "at all")))
    assert "Install the same dremnet on both" in decode_as(Refusal, newer.recv()).reason

    cluster.start_node(2)
    assert coordinator.finish().count("Refused a sensor") == 3
    assert "completed" in first.finish()
