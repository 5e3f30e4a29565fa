"""Key files, and who is let in."""

import json
import os
import queue
import stat
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.process.sensor import Sensor, SensorOptions
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.protocol.messages import Address, Share
from dremnet.node.transport import loopback
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import COORDINATOR, exposure, read_key, write_keys
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import Route
from dremnet.node.transport.sockets import Authenticator, new_context

from support import records
from support.network import Cluster, assert_converged_and_replays
from support.scenarios import save, small
from support.sites import on_files


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_each_member_gets_a_private_file_with_no_secret_but_its_own(shell, tmp_path):
    output = shell.run("keys", "--sensors", 3, umask=0)
    assert "Wrote keys/coordinator.key, and keys/sensor-1.key to sensor-3.key." in output
    folder = tmp_path / "keys"
    paths = sorted(folder.iterdir())
    assert [mode(path) for path in (folder, *paths)] == [0o700, *[0o600] * 4]
    for member, own in enumerate(paths):
        secret = read_key(folder, member).secret.decode()
        assert [path for path in paths if secret in path.read_text()] == [own]


def test_keys_are_never_replaced_and_half_a_set_is_never_left(tmp_path):
    first = write_keys(tmp_path, 1)[0]
    before = first.read_bytes()
    with pytest.raises(InputError, match="exists already"):
        write_keys(tmp_path, 2)
    with pytest.raises(InputError, match="it is a file"):
        write_keys(first, 2)
    assert first.read_bytes() == before
    (folder := tmp_path / "blocked").mkdir()
    (folder / "sensor-2.key").symlink_to("nowhere")
    with pytest.raises(InputError, match="Cannot write keys in"):
        write_keys(folder, 2)
    assert [path.name for path in folder.iterdir()] == ["sensor-2.key"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_key_survives_an_editor_on_windows(tmp_path, encoding):
    path = write_keys(tmp_path, 1)[1]
    key = read_key(path, 1)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert read_key(path, 1) == key


@pytest.mark.parametrize(
    "damage",
    [
        {"secret": "0" * 40},
        {"secret": None},
        {"coordinator": "~" * 40},
        {"coordinator": "#" * 40},
        {"coordinator": "é" * 40},
        {"public": "short"},
        {"member": float("inf")},
        {"sensors": 3},
        {"format": "one"},
    ],
    ids=str,
)
def test_a_damaged_key_is_called_so(tmp_path, damage):
    path = write_keys(tmp_path, 1)[1]
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(InputError, match="is not a dremnet key file, or it is damaged"):
        read_key(path, 1)


def test_the_coordinator_and_a_sensor_cannot_swap_keys(tmp_path):
    coordinator, sensor = write_keys(tmp_path, 1)
    with pytest.raises(InputError, match=r"key of sensor 1\. Use coordinator\.key"):
        read_key(sensor, COORDINATOR)
    with pytest.raises(InputError, match=r"key of the coordinator\. Use sensor-1\.key"):
        read_key(coordinator, 1)


def test_a_wrong_key_no_key_and_another_sensor_s_key_are_refused_and_the_run_completes(shell):
    keys = write_keys(shell.folder / "keys", 2)
    foreign = write_keys(shell.folder / "foreign", 2)[2]
    unlisted = shell.folder / "unlisted.key"
    knows_coordinator = {"coordinator": json.loads(keys[0].read_text())["public"]}
    unlisted.write_text(json.dumps(json.loads(foreign.read_text()) | knows_coordinator))
    cluster = Cluster(shell, small(sensors=2))
    coordinator = cluster.start_coordinator("--key", keys[0])
    cluster.start_node(1, "--key", keys[1])
    refusals = {
        cluster.start_node(2): "the coordinator requires a key",
        cluster.start_node(2, "--key", foreign): "Key rejected: this key and the coordinator's",
        cluster.start_node(2, "--key", unlisted): "Key rejected: it is not on the coordinator's",
        cluster.start_node(2, "--key", keys[1]): "the key of sensor 1 cannot join as sensor 2",
    }
    for sensor, message in refusals.items():
        assert message in sensor.finish(2)
    for message in ("from another set", "from 127.0.0.1 is not on the list", "cannot join as"):
        coordinator.wait_for(message)
    assert exposure(keys[2], 2) is None
    keys[2].chmod(0o644)
    rightful = cluster.start_node(2, "--key", keys[2])
    assert f"Warning: Every user of this machine can read {keys[2]}" in rightful.finish()
    coordinator.finish()
    assert_converged_and_replays(cluster.folder, survivors=[1, 2])
    assert [e["pid"] for e in records.events(cluster.folder, "joined", node=2)] == [rightful.pid]


def test_a_sensor_with_a_key_does_not_trust_a_coordinator_without(shell):
    cluster = Cluster(shell, small(sensors=1))
    cluster.start_coordinator("--insecure")
    sensor = cluster.start_node(1, "--key", write_keys(shell.folder, 1)[1])
    assert "runs without keys, so it cannot prove who it is" in sensor.finish(2)
    (shell.folder / "a.csv").write_text("x,y\n1,2\n")
    assert "it may be anyone's" in cluster.start_node(1, "--data", "a.csv").finish(2)


@pytest.mark.parametrize("has_own_key", [False, True])
def test_on_loopback_only_the_coordinator_s_own_user_gets_in(shell, monkeypatch, has_own_key):
    cluster = Cluster(shell, small(sensors=2))
    coordinator = cluster.start_coordinator()
    assert mode(loopback._folder()) == 0o700
    monkeypatch.setattr(loopback, "_folder", lambda: shell.folder / "of-another-user")
    if has_own_key:
        loopback.make_loopback_key()
    stranger = Sensor(SensorOptions(1, Endpoint("127.0.0.1", cluster.port)), print, print)
    with pytest.raises(InputError, match="admits only the sensors of its own user"):
        stranger.run()
    assert not records.events(cluster.folder, "joined")
    cluster.start_node(1)
    cluster.start_node(2, env=os.environ | {"HOME": "/nowhere", "TMPDIR": str(shell.folder)})
    coordinator.finish()


def test_the_key_for_loopback_is_never_kept_where_others_can_reach(tmp_path, monkeypatch):
    monkeypatch.setattr(loopback, "_folder", lambda: tmp_path)
    assert loopback.make_loopback_key() == loopback.make_loopback_key()
    tmp_path.chmod(0o777)
    assert loopback.find_loopback_key() is None
    with pytest.raises(InputError, match="is not yours alone"):
        loopback.make_loopback_key()


def test_a_sensor_hears_only_listed_peers_and_each_only_as_itself(tmp_path):
    write_keys(tmp_path, 3)
    listed = read_key(tmp_path, COORDINATOR).sensors
    stranger = read_key(write_keys(tmp_path / "foreign", 3)[3], 3)
    uplink = SimpleNamespace(
        welcome=SimpleNamespace(public_keys=listed, deadline=4, period=0.0),
        route=Route(Endpoint("127.0.0.1", 0), "127.0.0.1", keyed=True),
        send=None,
    )
    told = SimpleNamespace(sensors=3, lookahead=1), uplink
    context, refused = new_context(), queue.SimpleQueue()
    with ExitStack() as stack:
        stack.callback(context.term)
        told += (Authenticator(context, refused.put),)
        receiver, member, outsider = (
            stack.enter_context(closing(Peers(context, Endpoint("127.0.0.1", 0), key, *told)))
            for key in (read_key(tmp_path, 1), read_key(tmp_path, 2), stranger)
        )
        own, as_another = Share(1, 1, 2, bytes(8)), Share(1, 1, 3, bytes(8))
        for sender in (outsider, member):
            sender.start_tick([Address(1, *receiver.endpoint)])
            sender.post([1], as_another)
        member.post([1], own)
        assert refused.get() == "127.0.0.1"
        with pytest.raises(MalformedError, match="spoke as another"):
            receiver.receive()
        assert receiver.receive() == own
        assert not receiver.inbox.poll(0)
        receiver.admit((listed[0], b"", listed[2]))  # the connection that it has made stays open
        member.post([1], own)
        with pytest.raises(MalformedError, match="spoke as another"):
            receiver.receive()


def test_a_running_network_takes_an_added_a_revoked_and_a_replaced_key(shell):
    keys, first = shell.folder / "keys", write_keys(shell.folder / "keys", 2)[1]
    kept, scenario = first.read_bytes(), small(sensors=3, rounds=10**6, period=0.02)
    cluster = Cluster(shell, scenario | {"network": {"quorum": 2}})
    coordinator = cluster.start_coordinator("--key", keys, "--service")
    _, second = (cluster.start_node(sensor, "--key", keys) for sensor in (1, 2))
    records.wait_for_rounds(cluster.folder, 2)

    assert "Wrote keys/sensor-3.key." in shell.run("keys", "--add", 1)
    records.wait_for_event(cluster.folder, "key_added", node=3)
    cluster.start_node(3, "--key", keys)
    records.wait_for_event(cluster.folder, "joined", node=3)
    records.wait_for_rounds(cluster.folder, 3)

    shell.run("keys", "--revoke", 2)
    assert "or has been revoked" in second.finish(2)
    coordinator.wait_for("lost sensor 2: its key was revoked.")
    (keys / "coordinator.key").rename(keys / "whole")
    (keys / "coordinator.key").write_text("{")
    coordinator.wait_for("The keys stay as they were.")
    (keys / "whole").rename(keys / "coordinator.key")

    shell.run("keys", "--replace", 2)
    records.wait_for_event(cluster.folder, "key_added", node=2)
    cluster.start_node(2, "--key", keys)
    records.wait_for_event(cluster.folder, "rejoined", node=2)
    records.wait_for_rounds(cluster.folder, 3)
    assert [event["node"] for event in records.events(cluster.folder, "lost")] == [2]
    assert not records.events(cluster.folder, "link_lost")
    assert first.read_bytes() == kept
    assert {mode(path) for path in keys.iterdir()} == {0o600}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--revoke", 3], "has no sensor 3; its ids are 1 to 2"),
        (["--revoke", 1, "--replace", 1], "not both"),
        (["--add", 1, "--sensors", 4], "--sensors makes a new set"),
        (["--add", 1, "--out", "elsewhere"], "There is no folder elsewhere"),
    ],
)
def test_a_change_of_keys_that_makes_no_sense_changes_nothing(shell, flags, message):
    before = {path: path.read_bytes() for path in write_keys(shell.folder / "keys", 2)}
    assert message in shell.run("keys", *flags, status=2)
    assert {path: path.read_bytes() for path in (shell.folder / "keys").iterdir()} == before


@pytest.mark.parametrize("command", ["fit", "run"])
def test_a_run_on_data_shuts_out_all_others_and_leaves_no_key(shell, tmp_path, command):
    (scratch := tmp_path / "scratch").mkdir()
    for name, xs in ("a.csv", range(9)), ("b.csv", range(9, 18)):
        (tmp_path / name).write_text("x,y\n" + "".join(f"{x},{2 * x + x % 3}\n" for x in xs))
    scenario = save(tmp_path, on_files(["a.csv", "b.csv"], {"regressors": ["x"]}, rounds=8))
    what = ["a.csv", "b.csv", "--y", "y", "--x", "x"] if command == "fit" else [scenario]
    flags = ["--out", "run", "--set", "period=0.8", "--set", "source.rows_per_round=1"]
    fit = shell.start(command, *what, *flags, env=os.environ | {"TMPDIR": str(scratch)})
    address = records.wait_for_event(tmp_path / "run", "listening")["address"]
    assert [mode(folder) for folder in scratch.iterdir()] == [0o700]
    stranger = shell.run("node", "--id", 1, "--coordinator", address, status=2)
    assert "the coordinator requires a key" in stranger
    fit.finish()
    assert not list(scratch.iterdir())
