"""One SSH connection to a host, made by the system's own client, and calls over it."""

import inspect
import json
import queue
import shlex
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any

from dremnet.coordinator.hosts import bootstrap
from dremnet.coordinator.hosts.pipes import LineProcess
from dremnet.node.common.errors import InputError, error_for_status
from dremnet.node.common.output import printable

_NO_PYTHON = 97
_PYTHONS = "python3 python python3.15 python3.14 python3.13 python3.12 python3.11"
# The host's login shell reads this, so the user's text is kept out of it and sent later as JSON.
_COMMAND = (
    f"sh -c 'for p in {_PYTHONS}; do "
    '$p -c "import sys; sys.exit(sys.version_info < (3, 11))" 2>/dev/null && '
    'exec $p -P -c "import json, sys; exec(json.loads(sys.stdin.buffer.readline()))"; '
    f"done; exit {_NO_PYTHON}'"
)
# Ctrl-C is for the coordinator, which ends the run in order. The client must stay in the
# terminal's process group all the same, or it could not ask for a passphrase.
_WITHOUT_INTERRUPTS = "sh", "-c", 'trap "" INT; exec "$@"', "sh"
_LOGIN_SECONDS = 60.0
_ANSWER_SECONDS = 900.0  # a small machine may be installing NumPy
_EXIT_SECONDS = 5.0
_KEPT_LINES = 1000


class Connection(LineProcess):
    def __init__(self, host: str, ssh: Sequence[str]) -> None:
        self.host, self.ssh = host, ssh
        command, pipe = [*_WITHOUT_INTERRUPTS, *ssh, host, _COMMAND], subprocess.PIPE
        super().__init__(subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe))
        self._unlogged: deque[bytes] = deque(maxlen=_KEPT_LINES)
        self._log: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._error_reader = threading.Thread(target=self._read_errors, daemon=True)
        self._error_reader.start()
        self.send(inspect.getsource(bootstrap))

    def await_login(self) -> None:
        while self._next_line(_LOGIN_SECONDS).strip() != bootstrap.GREETING.encode():
            pass

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """What the host's copy of `function` returns. Its arguments and result travel as JSON."""
        module = "" if function.__module__ == bootstrap.__name__ else f"{function.__module__}:"
        self.send([module + function.__qualname__, arguments])
        answer = json.loads(self._next_line(_ANSWER_SECONDS))
        if "error" in answer:
            raise error_for_status(answer["status"], f"{self.host}: {printable(answer['error'])}")
        return answer["result"]

    def log_to(self, file: IO[bytes]) -> None:
        """From now on the host's standard error goes to `file`, after what it has said so far."""
        with self._lock:
            self._log = file
            file.write(b"".join(self._unlogged))

    def close(self) -> None:
        self.hang_up(_EXIT_SECONDS)
        self.process.kill()  # over a link that is cut, the client would wait for a long time
        self.process.wait()
        for reader in (self.reader, self._error_reader):
            reader.join(1)  # a shared connection's master may keep the streams open
        with self._lock:
            if self._log:
                self._log.close()
            self._log = None

    def _next_line(self, seconds: float) -> bytes:
        try:
            if line := self.lines.get(timeout=seconds):
                return line
        except queue.Empty:
            self.process.kill()
            raise self._failure(f"there was no answer within {seconds:g} s") from None
        status = self.process.wait()
        if status == _NO_PYTHON:
            raise InputError(
                f"The host {self.host} has no Python 3.11 or later. Install one there, so that "
                f"`{self._by_hand()} python3 --version` finds it."
            )
        self._error_reader.join(1)
        said = b" ".join(line.strip() for line in list(self._unlogged)[-3:])
        cause = printable(said.decode(errors="replace")).rstrip(".")
        raise self._failure(cause or f"the connection ended with status {status}")

    def _failure(self, cause: str) -> InputError:
        return InputError(
            f"The host {self.host} cannot be reached: {cause}. See that `{self._by_hand()}` works."
        )

    def _by_hand(self) -> str:
        return shlex.join([*self.ssh, self.host])

    def _read_errors(self) -> None:
        assert self.process.stderr
        with self.process.stderr as errors:
            for line in errors:
                with self._lock, suppress(OSError):  # a full disk must not stall the host
                    (self._log.write if self._log else self._unlogged.append)(line)
