"""Standard output and error that never fail and never block. A run matters more than its words."""

import atexit
import io
import os
import select
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import Any

_PATIENCE = 0.2  # seconds; after that, a write is left to wait without its caller
_LAST_PATIENCE = 2.0
_MOST_WAITING_BYTES = 1 << 20


def protect_output() -> None:
    """For a process that takes part in a run. Call it before any file is opened."""
    errors = _Outlet(2, lambda _: None)

    def tell(cause: str) -> None:
        errors.write(f"Warning: Standard output {cause}, so lines are being dropped.\n".encode())

    for name, outlet in (("stderr", errors), ("stdout", _Outlet(1, tell))):
        encoding = getattr(getattr(sys, name), "encoding", "utf-8")
        stream = io.TextIOWrapper(outlet, encoding, errors="replace", line_buffering=True)
        setattr(sys, name, stream)
        atexit.register(outlet.drain)
        atexit.register(stream.flush)  # these run in reverse


class _Outlet(io.RawIOBase):
    """A thread does the writing. The caller waits for it, as long as the reader keeps up."""

    def __init__(self, descriptor: int, on_first_loss: Callable[[str], None]) -> None:
        self._descriptor, self._on_first_loss = descriptor, on_first_loss
        self._has_lost = False
        self._changed = threading.Condition()
        self._waiting: deque[bytes] = deque()
        self._size = 0
        try:
            os.fstat(descriptor)
        except OSError:  # closed; the next file to be opened would get its number, and our text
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
            if self._size > _MOST_WAITING_BYTES:
                self._lose("is not being read")
            elif text:
                is_stalled = bool(self._waiting)
                self._waiting.append(text)
                self._size += len(text)
                self._changed.notify_all()
                if not is_stalled:
                    self._changed.wait_for(lambda: not self._waiting, _PATIENCE)
        return len(text)

    def drain(self) -> None:
        """Wait for what is left, for as long as the reader takes any of it."""
        with self._changed:
            while self._waiting and self._changed.wait(_LAST_PATIENCE):
                pass
            if self._waiting:
                self._lose("is not being read")

    def _keep_writing(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
            self._write_whole(self._waiting[0])
            with self._changed:
                self._size -= len(self._waiting.popleft())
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
                self._lose(f"cannot be written ({error.strerror})")
                return

    def _lose(self, cause: str) -> None:
        if not self._has_lost:
            self._has_lost = True
            self._on_first_loss(cause)
