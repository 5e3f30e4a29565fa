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
        self.lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # an empty line marks the end
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def send(self, request: Any) -> None:
        assert self.process.stdin
        with suppress(BrokenPipeError):  # the reader will report that the process has ended
            self.process.stdin.write(json.dumps(request).encode() + b"\n")
            self.process.stdin.flush()

    def hang_up(self, seconds: float) -> None:
        """Close the process's input, and give it `seconds` to exit."""
        assert self.process.stdin
        with suppress(BrokenPipeError):
            self.process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for line in output:
                if line.endswith(b"\n"):  # a connection may break in the middle of a line
                    self.lines.put(line)
        self.lines.put(b"")
