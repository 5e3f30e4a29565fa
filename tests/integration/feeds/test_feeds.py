"""Each kind of feed on a real sensor, with what goes wrong with it."""

import os
import select
import shutil
import signal
import subprocess
import termios

import numpy as np
import pytest

from support import records
from support.feeds import Instrument, append
from support.processes import wait_until
from support.sites import Deployment, as_csv, make_rows, on_files, pooled

HEADER = b"a,b,y\n"


class LoneSite:
    """A run of one sensor, which is judged by the fit of the good rows that were made for it."""

    def __init__(self, shell, source=None, **keys):
        source = {"rows_per_round": 50} | (source or {})
        keys = {"sensors": 1, "period": 0.02, "estimator": {"kind": "pooled"}} | keys
        self.network, self._good = Deployment(shell, on_files(source=source, **keys)), []
        self.folder, self._shown = self.network.folder, shell.folder / "estimate.json"

    def start(self, *flags, **options):
        self.sensor = self.network.sensor(1, "--estimate-file", self._shown, *flags, **options)
        self.sensor.wait_for("Joined")
        return self.sensor

    def good(self, count=5):
        self._good.append(make_rows(count, len(self._good)))
        return as_csv(self._good[-1], header="").encode()

    def await_all(self, bad_lines):
        wanted = {"rows": sum(map(len, self._good)), "bad_lines": bad_lines}
        fit = pooled(self._good)[0]

        def found():
            return records.sites(self.folder), records.read_lines(self._shown)

        def has_all():
            sites, shown = found()
            is_counted = sites and shown and wanted.items() <= sites[0].items()
            return is_counted and np.allclose(shown[0]["estimate"], fit, rtol=1e-9, atol=0)

        wait_until(has_all, lambda: (wanted, fit, found(), self.sensor.output))


def pipe_into(sensor, content):
    with sensor.popen.stdin as pipe:
        pipe.write(content)


def test_bad_lines_are_skipped_counted_and_told_at_a_bounded_rate(shell):
    site = LoneSite(shell)
    bad = [b"1,ERR,2\n", b"\xff\x00\x03\xfe\n", b"1,2,34,5,6\n", b'1,"2,3\n'] * 50
    lines = [b"5,2.25\n", HEADER, *(site.good(2) + line for line in bad), b"7,8,9"]
    sensor = site.start("--data", "-", stdin=subprocess.PIPE)
    pipe_into(sensor, b"".join(lines))
    output = sensor.finish()
    told = " ".join(site.network.coordinator.finish().split())
    assert "the feed of sensor 1 has ended" in told and "skipped bad lines so often" in told
    site.await_all(bad_lines=202)
    warnings = [line for line in output.splitlines() if "Warning" in line]
    assert sum("Skipped" in line for line in warnings) == 6
    assert all("Skipped" in line or "so many that rows" in line for line in warnings), warnings
    assert "Skipped 202 bad lines so far. The last: the line was cut off" in output


def test_a_feed_of_nothing_but_bad_lines_says_so_while_it_is_open(shell):
    sensor = LoneSite(shell).start("--data", "-", stdin=subprocess.PIPE)
    sensor.popen.stdin.write(b"p,q,r\n" + b"1,2,3\n" * 30)
    sensor.popen.stdin.flush()
    sensor.wait_for("NO ROWS")
    assert "'a'" in sensor.output.partition("NO ROWS")[2]


def test_a_saved_file_stays_strict(shell):
    site = LoneSite(shell)
    (shell.folder / "saved.csv").write_bytes(HEADER + site.good() + b"1,ERR,2\n" + site.good())
    output = site.network.sensor(1, "--data", "saved.csv").finish(2)
    assert "line 7" in output and "ERR" in output


def test_a_feed_of_several_stations_gives_a_sensor_only_its_own(shell):
    site = LoneSite(shell, {"by": "station", "groups": ["north"]})
    own = [b"north," + line for line in site.good().splitlines(keepends=True)]
    sensor = site.start("--data", "-", stdin=subprocess.PIPE)
    pipe_into(sensor, b"station," + HEADER + b"south,1,2,99\n".join(own))
    site.await_all(bad_lines=0)


def test_a_serial_port_is_raw_echoes_nothing_and_may_be_unplugged(shell):
    site, port = LoneSite(shell), Instrument(shell.folder / "tty")
    sensor = site.start("--data", "tty", "--baud", 19200)
    try:
        assert termios.tcgetattr(port.near)[4:6] == [termios.B19200] * 2
        # To a terminal these are interrupt, end of file and stop.
        port.write(HEADER + site.good() + b"\x03\n\x04\n\x13\n" + site.good() + b"1,2,3")
        site.await_all(bad_lines=3)
        assert not select.select([port.far], [], [], 0)[0]
        port.unplug()
        sensor.wait_for("has gone")
        port.plug_in()
        sensor.wait_for("is back")
        port.write(site.good().replace(b"\n", b"\r\n"))
        site.await_all(bad_lines=4)
        assert not records.events(site.folder, "lost")
    finally:
        port.unplug()


def test_a_log_is_followed_through_rotations_a_truncation_and_restarts(shell):
    site, log = LoneSite(shell), shell.folder / "site.log"
    follow = "--data", log, "--follow"
    sensor = site.start(*follow)
    sensor.wait_for("is not there")
    log.write_bytes(HEADER + site.good())
    site.await_all(bad_lines=0)

    append(log, site.good())
    log.rename(f"{log}.1")
    log.write_bytes(HEADER + site.good())
    site.await_all(bad_lines=0)

    log.write_bytes(site.good())
    site.await_all(bad_lines=0)
    assert "was truncated" in sensor.output

    for number, stop in enumerate([signal.SIGTERM, signal.SIGKILL]):
        rows = site.good()
        append(log, rows[:-4])
        sensor.send(stop)
        sensor.popen.wait()
        append(log, rows[-4:] + b"ERR\n")
        shutil.copy(log, f"{log}-2024010{number + 1}")
        log.write_bytes(HEADER + site.good())
        sensor = site.start(*follow)
        site.await_all(bad_lines=number + 1)


def test_a_marker_and_a_replaced_log_are_still_told_of_after_a_restart(shell):
    site, log = LoneSite(shell, rounds=10**6), shell.folder / "site.log"
    log.write_bytes(HEADER + site.good(40) + b"1,-9999,2\n")
    sensor = site.start("--data", log, "--follow")
    sensor.wait_for("has -9999 for 'b', and is set aside")
    log.write_bytes(site.good())
    wait_until(lambda: [each["rows"] for each in records.sites(site.folder)] == [45], "45 rows")
    sensor.kill()
    sensor = site.start("--data", log, "--follow")
    records.wait_for_event(site.folder, "rejoined")
    site.network.coordinator.send(signal.SIGINT)
    assert "-9999" in sensor.finish() and "truncated or replaced" in sensor.output


def test_a_named_pipe_falls_silent_between_its_writers_and_does_not_end(shell):
    site, pipe = LoneSite(shell, network={"deadline": 1.5}), shell.folder / "pipe"
    os.mkfifo(pipe)
    site.start("--data", pipe, "--follow")
    for _ in range(2):  # which shows its pace
        pipe.write_bytes(HEADER + site.good())
        site.await_all(bad_lines=0)
    assert records.wait_for_event(site.folder, "feed_silent", node=1)["seconds"] >= 3
    pipe.write_bytes(site.good())
    site.await_all(bad_lines=0)
    site.network.coordinator.wait_for("the feed of sensor 1 gives rows again")
    assert not records.events(site.folder, "feed_ended")


@pytest.mark.parametrize(
    ("target", "message"),
    [("./rows.csv", "would replace rows.csv"), ("nowhere/estimate.json", "No such file")],
)
def test_a_wrong_estimate_file_is_refused_at_once(shell, target, message):
    (shell.folder / "rows.csv").write_bytes(HEADER)
    node = "node", "--id", 1, "--coordinator", "127.0.0.1:1", "--data", "rows.csv"
    assert message in shell.run(*node, "--estimate-file", target, status=2)
    assert (shell.folder / "rows.csv").read_bytes() == HEADER
