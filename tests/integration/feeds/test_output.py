"""A run goes on whatever becomes of its output, and the system's errors are called that."""

import errno
import fcntl
import os
import subprocess
from contextlib import ExitStack

import pytest
import zmq

from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.plugins import wrap_errors

from support.processes import DREMNET
from support.records import summary, wait_for_event
from support.scenarios import save, small


@pytest.fixture
def start(tmp_path):
    """Starts dremnet with both its streams spoilt in the given way."""
    with ExitStack() as stack:

        def start(fault, *arguments):
            command = [*DREMNET, *map(str, arguments)]
            reader, writer = os.pipe()
            if fault == "unread":
                os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_GETPIPE_SZ)))
                stack.callback(os.close, reader)
            else:
                os.close(reader)
            if redirection := {"closed": ">&- 2>&-", "full": ">/dev/full 2>&1"}.get(fault):
                command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *command]
            process = subprocess.Popen(command, stdout=writer, stderr=writer, cwd=tmp_path)
            os.close(writer)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


@pytest.mark.parametrize(
    "faults", [("unread", "full", "closed", "broken"), ("full", "unread", "broken", "closed")]
)
def test_a_coordinator_and_its_sensors_need_no_output(tmp_path, start, faults):
    scenario, out = save(tmp_path, small(3, 50)), tmp_path / "out"
    started = [start(faults[0], "coordinator", scenario, "--bind", "127.0.0.1:0", "--out", out)]
    address = wait_for_event(out, "listening")["address"]
    for sensor in (1, 2, 3):
        flags = "--id", sensor, "--coordinator", address, "--estimate-file", "-"
        started.append(start(faults[sensor], "node", *flags))
    assert [process.wait(100) for process in started] == [0] * 4
    assert (summary(out)["status"], summary(out)["outages"]) == ("completed", [])


@pytest.mark.parametrize("fault", ["unread", "closed"])
def test_a_run_needs_no_output(tmp_path, start, fault):
    assert start(fault, "run", save(tmp_path, small(3, 50)), "--out", "out").wait(100) == 0
    assert summary(tmp_path / "out")["rounds"] == 50


@pytest.mark.parametrize(
    "error", [OSError(errno.ENOSPC, "No space left on device"), zmq.ZMQError(errno.EMFILE)]
)
def test_the_estimator_is_not_blamed_for_the_system(error):
    with pytest.raises(RunError, match=r"^The operating system"), wrap_errors("The estimator"):
        raise error


def test_a_plug_in_is_still_blamed_for_its_own_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"^The source failed"), wrap_errors("The source"):
        (tmp_path / "absent").read_text()
