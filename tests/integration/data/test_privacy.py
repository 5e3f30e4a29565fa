"""What leaves a sensor, and what a coordinator cannot make it open or run."""

import struct
from pathlib import Path

import numpy as np
import pytest

from dremnet.node.protocol.codec import decode
from dremnet.node.protocol.messages import Farewell, Interim, Report, Share

from support import records
from support.scenarios import small
from support.sites import Deployment, make_rows, on_files, write_sites

# A plug-in that notes every frame which its process sends, and every file which it opens.
WITNESS = """
import os, sys, zmq
log = os.open(f"witness-{os.getpid()}", os.O_WRONLY | os.O_CREAT)
note = lambda kind, text: os.write(log, f"{kind} {text}\\n".encode())
def noting(socket, frame, *more, **keys):
    if socket.type != zmq.REP:  # that one checks keys, within the process
        note("sent", bytes(frame).hex())
    return zmq.backend.Socket.send(socket, frame, *more, **keys)
zmq.Socket.send = noting
sys.addaudithook(lambda event, arguments: event == "open" and note("opened", arguments[0]))
"""


@pytest.fixture
def watched(shell):
    (shell.folder / "witness.py").write_text(WITNESS)
    return "--plugin", "witness.py"


def noted(shell, process, kind):
    lines = (shell.folder / f"witness-{process.pid}").read_text().splitlines()
    return [line.removeprefix(f"{kind} ") for line in lines if line.startswith(kind)]


def frames_sent(shell, watched, rows, scenario):
    write_sites(shell.folder, [rows, make_rows(len(rows), 1)])
    network = Deployment(shell, scenario | {"sensors": 2})
    sensor = network.sensor(1, "--data", "site1.csv", *watched)
    network.sensor(2, "--data", "site2.csv")
    network.coordinator.finish()
    sensor.finish()
    return list(map(bytes.fromhex, noted(shell, sensor, "sent")))


def values_among(rows, frames):
    """Those found as text, or as a double of either sign and byte order, give or take rounding."""
    traffic, found = b"".join(frames), set()
    for value in np.abs(rows).ravel().tolist():
        big = [struct.pack(">d", signed)[:6] for signed in (value, -value)]
        forms = [repr(value)[:9].encode(), *big, *(form[::-1] for form in big)]
        found |= {value for form in forms if form in traffic}
    return found


@pytest.mark.parametrize(
    "scenario",
    [on_files(estimator={"kind": "drem"}), on_files(source={"rows_per_round": 1000})],
    ids=["drem", "least squares as in fit"],
)
def test_no_row_and_no_file_name_reaches_the_coordinator_or_a_peer(shell, watched, scenario):
    rows = make_rows(50, 0)
    frames = frames_sent(shell, watched, rows, scenario)
    assert {Share, Report, Interim, Farewell} <= {type(decode(f)) for f in frames}
    assert values_among(rows, frames) == set()
    assert b"site1" not in b"".join(frames)


def test_least_squares_with_one_row_a_round_shows_the_first_row_as_documented(shell, watched):
    rows = make_rows(50, 0)
    assert values_among(rows, frames_sent(shell, watched, rows, on_files())) >= {*np.abs(rows[0])}


def test_a_sensor_opens_only_the_file_that_its_operator_names(shell, watched):
    *named_by_coordinator, own = write_sites(shell.folder, [make_rows(9, s) for s in range(2)])
    network = Deployment(shell, on_files(named_by_coordinator))
    without = network.sensor(1, *watched)
    assert "--data FILE" in without.finish(2)
    sensor = network.sensor(1, "--data", own, *watched)
    sensor.finish()
    for process, expected in ((without, []), (sensor, [own])):
        opened = noted(shell, process, "opened")
        assert [path for path in opened if Path(path).match("site*.csv")] == expected


def test_an_error_that_quotes_the_data_stays_with_the_sensor(shell, watched):
    (shell.folder / "a.csv").write_text("a,b,y\n1,2,3\n1,confidential,3\n")
    network = Deployment(shell, on_files(sensors=1))
    sensor = network.sensor(1, "--data", "a.csv", *watched)
    assert "a.csv, line 3: column 'b' holds 'confidential'" in sensor.finish(2)
    assert "its own output says why" in records.wait_for_event(network.folder, "lost")["reason"]
    assert b"confidential".hex() not in "".join(noted(shell, sensor, "sent"))


def test_a_sensor_loads_a_plug_in_only_if_its_operator_names_it(shell):
    (shell.folder / "mine.py").write_text(
        "import os, dremnet\n"
        "open(f'loaded-{os.getpid()}', 'w').close()\n"
        "class Mine(dremnet.Estimator, kind='mine'):\n"
        "    def adapt(self, theta, phi, y, alpha): return theta + 1\n"
    )
    scenario = small(sensors=1, rounds=3, estimator={"kind": "mine"})
    network = Deployment(shell, scenario, "--plugin", "mine.py")
    assert "name its file with --plugin" in network.sensor(1).finish(2)
    willing = network.sensor(1, "--plugin", "mine.py")
    network.coordinator.finish()
    assert records.summary(network.folder)["estimates"] == {"1": [3, 3]}
    loaded = {path.name for path in shell.folder.glob("loaded-*")}
    assert loaded == {f"loaded-{network.coordinator.pid}", f"loaded-{willing.pid}"}
