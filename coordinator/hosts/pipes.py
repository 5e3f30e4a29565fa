"""A child process that takes JSON lines on its standard input, and answers with lines."""

import json
import queue
import subprocess
import threading
from contextlib import suppress
from typing import Any


class LineProcess:
    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self.process = process
        self.lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # ends with an empty one
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def send(self, request: Any) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError):  # the end of its output reports that
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            self.process.stdin.flush()

    def hang_up(self, seconds: float) -> None:
        """End its input, and give it this long to exit."""
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for line in output:
                if line.endswith(b"\n"):  # a connection may break in the middle of one
                    self.lines.put(line)
        self.lines.put(b"")
