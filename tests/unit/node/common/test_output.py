"""A line of a log has its time, unless its reader gives it one."""

import os
import pty
import time
from datetime import datetime

import pytest

from dremnet.node.common.output import log_line


def test_a_line_in_a_file_begins_with_the_time(tmp_path, monkeypatch):
    monkeypatch.setenv("JOURNAL_STREAM", "1:2")  # inherited, and of another stream
    with (tmp_path / "log").open("w") as file:
        stamp, text = log_line("Joined.", file).split(" ", 1)
    assert text == "Joined."
    assert datetime.fromisoformat(stamp).timestamp() == pytest.approx(time.time(), abs=60)


def test_a_terminal_and_the_journal_get_the_line_as_it_is(tmp_path, monkeypatch):
    ours, theirs = pty.openpty()
    with os.fdopen(ours), os.fdopen(theirs) as terminal, (tmp_path / "log").open("w") as file:
        status = os.fstat(file.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{status.st_dev}:{status.st_ino}")
        assert log_line("Joined.", terminal) == log_line("Joined.", file) == "Joined."
