"""What a process prints: text that is safe to show, on streams that never fail and never block.

A full disk or a stalled reader of standard output must not stop a run, so lines are dropped.
"""

import atexit
import io
import math
import os
import select
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TextIO

_WRITE_TIMEOUT = 0.2  # After so many seconds, `write` returns and leaves its text in the queue.
_EXIT_TIMEOUT = 2.0
_MAX_QUEUED_BYTES = 1 << 20
_MIN_REMINDER_PAUSE, _MAX_REMINDER_PAUSE = 10.0, 3600.0  # seconds
_MOST_LISTED = 12


def printable(text: str, longest: int = 2000) -> str:
    """Text from another machine, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else " " for c in text[:longest])


def log_line(text: str, stream: TextIO) -> str:
    """Put the time before `text`, unless `stream` is a terminal or systemd's journal."""
    with suppress(OSError):  # a stream in memory has no descriptor
        file = os.fstat(stream.fileno())
        if not stream.isatty() and os.getenv("JOURNAL_STREAM") != f"{file.st_dev}:{file.st_ino}":
            return f"{time.strftime('%Y-%m-%dT%H:%M:%S%z')} {text}"
    return text


def reminder_pause(waited: float, limit: float) -> float:
    """Seconds until the next "still waiting" line. With no `limit`, pauses grow to spare logs."""
    if limit != math.inf:
        return _MIN_REMINDER_PAUSE
    return min(max(waited, _MIN_REMINDER_PAUSE), _MAX_REMINDER_PAUSE)


def protect_output() -> None:
    """Make stdout and stderr drop lines rather than block or fail. Call before opening files."""
    errors = _QueuedWriter(2, lambda _: None)

    def tell(cause: str) -> None:
        errors.write(f"Warning: Standard output {cause}, so lines are being dropped.\n".encode())

    for name, outlet in (("stderr", errors), ("stdout", _QueuedWriter(1, tell))):
        encoding = getattr(getattr(sys, name), "encoding", "utf-8")
        stream = io.TextIOWrapper(outlet, encoding, errors="replace", line_buffering=True)
        setattr(sys, name, stream)
        atexit.register(outlet.drain)
        atexit.register(stream.flush)  # atexit runs in reverse, so the flush comes first


class _QueuedWriter(io.RawIOBase):
    """A stream that a thread writes out, so that a stalled reader cannot hold up the caller."""

    def __init__(self, descriptor: int, on_first_loss: Callable[[str], None]) -> None:
        self._descriptor, self._on_first_loss = descriptor, on_first_loss
        self._has_lost = False
        self._changed = threading.Condition()
        self._queue: deque[bytes] = deque()
        self._size = 0
        try:
            os.fstat(descriptor)
        except OSError:  # It is closed, so the next file opened would take its number and our text.
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
            os.set_inheritable(descriptor, True)
        self._writer = threading.Thread(target=self._keep_writing, daemon=True)

    @property
    def name(self) -> str:
        return f"<descriptor {self._descriptor}>"

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def write(self, data: Any, /) -> int:
        text = bytes(data)
        with self._changed:
            if not self._writer.ident:
                self._writer.start()
            if self._size > _MAX_QUEUED_BYTES:
                self._report_loss("is not being read")
            elif text:
                is_stalled = bool(self._queue)
                self._queue.append(text)
                self._size += len(text)
                self._changed.notify_all()
                if not is_stalled:
                    self._changed.wait_for(lambda: not self._queue, _WRITE_TIMEOUT)
        return len(text)

    def drain(self) -> None:
        """Wait until the queue is written, or until the reader stops taking text from it."""
        with self._changed:
            while self._queue and self._changed.wait(_EXIT_TIMEOUT):
                pass
            if self._queue:
                self._report_loss("is not being read")

    def _keep_writing(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
            self._write_whole(self._queue[0])
            with self._changed:
                self._size -= len(self._queue.popleft())
                self._changed.notify_all()

    def _write_whole(self, text: bytes) -> None:
        while text:
            try:
                text = text[os.write(self._descriptor, text) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except BrokenPipeError:
                return  # the reader has seen enough, as `head` does
            except OSError as error:
                self._report_loss(f"cannot be written ({error.strerror})")
                return

    def _report_loss(self, cause: str) -> None:
        if not self._has_lost:
            self._has_lost = True
            self._on_first_loss(cause)


def name_sensors(ids: Iterable[int]) -> str:
    """Name the sensors for a message, as in "sensor 2" or "sensors 1-5, 9"."""
    runs: list[list[int]] = []
    for sensor in sorted(ids):
        if runs and runs[-1][-1] == sensor - 1:
            runs[-1].append(sensor)
        else:
            runs.append([sensor])
    names = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    noun = "sensor" if sum(map(len, runs)) == 1 else "sensors"
    return f"{noun} {list_some(names, ', ')}"


def list_some(items: list[str], separator: str) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return separator.join(items[:_MOST_LISTED]) + more
