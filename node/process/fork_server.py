"""Forks sensor processes on request, for `dremnet run`.

Importing NumPy takes far longer than forking, and forked sensors share its pages. Requests come as
JSON lines on standard input, and sensors' warnings and exits are reported on standard output. The
end of the input means that the launcher is gone, however it went, and then every sensor is killed.
"""

import encodings.idna  # noqa: F401 (this and `resource` are loaded once here, for all sensors)
import gc
import json
import os
import resource  # noqa: F401
import select
import signal
import socket
import sys
import threading
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from dremnet.node.common.errors import DremnetError, RunError
from dremnet.node.common.output import log_line, printable, protect_output
from dremnet.node.process.handover import Handover
from dremnet.node.process.sensor import Sensor, SensorOptions
from dremnet.node.protocol.data_settings import DataOptions
from dremnet.node.transport.addresses import HAS_SHORTCUTS, Endpoint
from dremnet.node.transport.keys import Key

_REQUESTS = 0
_LONGEST_TEXT = 1000  # characters
_HOST_PAUSE = 1.0  # the longest time between two reports of a host, which may be empty


class ForkServer:
    def __init__(self, is_on_host: bool = False, outlasts_ssh: bool = False) -> None:
        """`is_on_host` is true on a machine that `dremnet run --hosts` reaches over SSH."""
        self._is_on_host, self._outlasts_ssh = is_on_host, outlasts_ssh
        self._coordinator: tuple[str, int] | None = None
        # What a plug-in prints must not be taken for a report.
        self._reports = os.dup(1)
        os.dup2(2, 1)
        self._lifeline, self._lifeline_held = os.pipe()
        self._sensors: dict[int, int] = {}  # sensor ids by process id
        self._plugins = Handover()

    def serve(self) -> None:
        exits, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        gc.freeze()  # keeps the sensors' collectors from touching, and so copying, shared pages
        unread = b""
        sources, pause = [_REQUESTS, exits], _HOST_PAUSE if self._is_on_host else None
        try:
            while _REQUESTS in sources or self._goes_on_alone():
                ready, _, _ = select.select(sources, [], [], pause)
                if not ready:
                    self._report()  # writing is what shows that a connection is dead
                if exits in ready:
                    os.read(exits, 1 << 12)
                    self._reap()
                if _REQUESTS in ready:
                    if not (chunk := os.read(_REQUESTS, 1 << 16)):
                        sources.remove(_REQUESTS)
                    *lines, unread = (unread + chunk).split(b"\n")
                    for request in map(json.loads, lines):
                        if "end" in request:
                            return
                        self._handle(request)
        finally:
            for pid in self._sensors:
                os.kill(pid, signal.SIGKILL)
            for pid in self._sensors:
                os.waitpid(pid, 0)

    def _goes_on_alone(self) -> bool:
        """Whether the input ended because SSH broke, and not because the launcher died.

        The coordinator's port tells the two apart: it refuses a connection only if the run is gone.
        """
        if not (self._outlasts_ssh and self._sensors and self._coordinator):
            return False
        try:
            socket.create_connection(self._coordinator, _HOST_PAUSE).close()
        except OSError as error:
            return not isinstance(error, ConnectionRefusedError)
        return True

    def _log(self, sensor: int, text: str) -> None:
        """Log a sensor's message on a host. On the run's own machine the coordinator reports it."""
        if self._is_on_host:
            sys.stderr.write(log_line(f"Sensor {sensor}: {printable(text)}\n", sys.stderr))

    def _handle(self, request: dict[str, Any]) -> None:
        if "handover" in request:
            self._plugins = Handover(*request["handover"])
            return
        if "kill" in request:
            for pid in [pid for pid, sensor in self._sensors.items() if sensor == request["kill"]]:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
                self._log(self._sensors.pop(pid), "Killed, as a fault of the run.")
            return
        self._coordinator = tuple(request["coordinator"])
        if request["data"]:  # Load the table code once here, and not in each sensor.
            import_module("dremnet.node.data.own_data")
            gc.freeze()
        try:
            pid = os.fork()
        except OSError as error:
            self._fail(request, RunError(f"Its process could not be started: {error.strerror}."))
            return
        if pid == 0:
            self._run_sensor(request)
        self._sensors[pid] = request["sensor"]

    def _reap(self) -> None:
        while self._sensors and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            pid, status = ended
            self._report(
                sensor=self._sensors.pop(pid), pid=pid, code=os.waitstatus_to_exitcode(status)
            )

    def _run_sensor(self, request: dict[str, Any]) -> NoReturn:
        code = 1
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            os.close(self._lifeline_held)
            protect_output()
            threading.Thread(target=self._die_with_server, daemon=True).start()
            self._plugins.load()  # after the fork, as a user's code may start threads
            path, state = request["data"], request["state"] and Path(request["state"])
            options = SensorOptions(
                request["sensor"],
                Endpoint(*request["coordinator"]),
                key=_key(request),
                outbound_only=request["outbound_only"],
                data=DataOptions(path, saves_state=bool(state), state=state) if path else None,
                wait=request["wait"],
                shares_errors=True,
                shortcuts=HAS_SHORTCUTS and not self._is_on_host,  # shortcuts are local sockets
            )
            say, warn = partial(self._log, options.sensor), partial(self._warn, options.sensor)
            Sensor(options, say, warn).run()
            code = 0
        except DremnetError as error:
            self._fail(request, error)
        except Exception as error:
            sys.excepthook(type(error), error, error.__traceback__)
        finally:
            sys.stdout.flush()
            os._exit(code)

    def _die_with_server(self) -> None:
        os.read(self._lifeline, 1)
        os._exit(1)

    def _fail(self, request: dict[str, Any], error: DremnetError) -> None:
        self._report_text("error", str(error), sensor=request["sensor"], code=error.exit_status)

    def _warn(self, sensor: int, text: str) -> None:
        self._report_text("warning", text, sensor=sensor)

    def _report_text(self, kind: str, text: str, **report: int) -> None:
        self._log(report["sensor"], f"{kind.capitalize()}: {text}")
        # All sensors share the pipe, so a line must fit in one atomic write: 512 bytes on macOS.
        text = text[:_LONGEST_TEXT]
        while len(_line(report | {kind: text})) > select.PIPE_BUF:
            text = f"{text[:-2]}…"
        self._report(**report, **{kind: text})

    def _report(self, **report: Any) -> None:
        with suppress(BrokenPipeError):
            os.write(self._reports, _line(report))


def serve_on_host(outlasts_ssh: bool) -> NoReturn:
    """Answer the launcher's remote call of this function, and then serve its requests."""
    print('{"result": null}', flush=True)
    ForkServer(is_on_host=True, outlasts_ssh=outlasts_ssh).serve()
    os._exit(0)


def _key(request: dict[str, Any]) -> Key | None:
    if "key" not in request:
        return None
    public, secret, coordinator = map(str.encode, request["key"])
    return Key(request["sensor"], public, secret, coordinator, ())


def _line(report: dict[str, Any]) -> bytes:
    return json.dumps(report, ensure_ascii=False).encode(errors="replace") + b"\n"


if __name__ == "__main__":
    ForkServer().serve()
