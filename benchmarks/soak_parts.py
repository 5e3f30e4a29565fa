"""The parts of the soak's network, each of which can be hurt without warning."""

import bz2
import fcntl
import gzip
import lzma
import os
import random
import shutil
import signal
import socket
import struct
import subprocess
import termios
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import click

from benchmarks.product import DREMNET

_HANG_SECONDS = 120.0
# Outgoing connections take their ports on 127.0.0.1, so a port here stays free for its owner.
HOST = "127.0.0.2"
_PACKERS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".xz": lzma.compress,
    ".bz2": bz2.compress,
}


def wait_until(condition: Callable[[], object], what: str) -> None:
    give_up = time.monotonic() + _HANG_SECONDS
    while not condition():
        if time.monotonic() > give_up:
            raise click.ClickException(f"It hangs, waiting for {what}.")
        time.sleep(0.005)


def free_address() -> str:
    with socket.create_server((HOST, 0)) as holder:
        return f"{HOST}:{holder.getsockname()[1]}"


class Command:
    """A dremnet command that can be killed, paused, and started again."""

    def __init__(self, log: Path, *arguments: object) -> None:
        self._log, self._words = log, [*DREMNET, *map(str, arguments)]
        self.is_paused = False
        self.process = self._start()

    @property
    def is_well(self) -> bool:
        return not self.is_paused and self.process.returncode is None

    @property
    def output(self) -> str:
        """Of its latest process."""
        with self._log.open("rb") as log:
            log.seek(self._output_start)
            return log.read().decode(errors="replace")

    def require_alive(self) -> None:
        if self.process.returncode is None and self.process.poll() is not None:
            raise click.ClickException(f"{self._log.stem} ended by itself:\n{self.output}")

    def await_success(self) -> None:
        wait_until(lambda: self.process.poll() is not None, f"the end of {self._log.stem}")
        if self.process.returncode:
            raise click.ClickException(f"{self._log.stem} failed:\n{self.output}")

    def kill(self) -> bool:
        """False if it was dead already."""
        self.require_alive()
        was_alive = self.process.returncode is None
        self.close()
        return was_alive

    def pause(self) -> bool:
        """False if it was dead or paused already."""
        self.require_alive()
        if was_well := self.is_well:
            self.process.send_signal(signal.SIGSTOP)
            self.is_paused = True
        return was_well

    def heal(self, *flags: str) -> None:
        if self.process.returncode is not None:
            self.process = self._start(*flags)
        elif self.is_paused:
            self.process.send_signal(signal.SIGCONT)
        self.is_paused = False

    def close(self) -> None:
        self.process.kill()
        self.process.wait()

    def _start(self, *flags: str) -> subprocess.Popen[bytes]:
        with self._log.open("ab") as log:
            self._output_start = log.tell()
            return subprocess.Popen([*self._words, *flags], stdout=log, stderr=log)


class Pipe:
    """A named pipe that outlives its readers."""

    def __init__(self, path: Path) -> None:
        os.mkfifo(path)
        self.path, self._descriptor = path, os.open(path, os.O_RDWR)

    def feed(self, lines: str) -> None:
        """Returns once the reader has saved the lines: it reads on only when it has."""
        for text in (lines, "\n"):
            os.write(self._descriptor, text.encode())
            wait_until(lambda: not self._unread(), f"the reader of {self.path.name}")

    def close(self) -> None:
        os.close(self._descriptor)

    def _unread(self) -> int:
        return struct.unpack("i", fcntl.ioctl(self._descriptor, termios.FIONREAD, bytes(4)))[0]


class Log:
    """A log that is rotated and packed by a machine whose clock is anywhere."""

    def __init__(self, path: Path, header: str) -> None:
        self.path, self._header, self._rotated = path, header, list[Path]()
        path.parent.mkdir()
        path.write_text(header)

    def feed(self, lines: str) -> None:
        with self.path.open("a") as file:
            file.write(lines)

    def rotate(self, chance: random.Random) -> None:
        for index, path in reversed(list(enumerate(self._rotated))):
            ending = path.suffix * (path.suffix in _PACKERS)
            self._rotated[index] = path.rename(f"{self.path}.{index + 2}{ending}")
        newest = Path(f"{self.path}.1")
        if chance.random() < 0.5:
            self.path.rename(newest)
        else:
            shutil.copyfile(self.path, newest)
        self.path.write_text(self._header)
        if ending := chance.choice(["", *_PACKERS]):
            plain, newest = newest, Path(f"{newest}{ending}")
            newest.write_bytes(_PACKERS[ending](plain.read_bytes()))
            plain.unlink()
        self._rotated.insert(0, newest)
        for path in (self.path, *self._rotated):
            os.utime(path, (chance.uniform(0, 4e9),) * 2)

    def keep(self, count: int) -> None:
        """Delete all rotated files but the newest."""
        while len(self._rotated) > count:
            self._rotated.pop().unlink()


class Cable:
    """Forwards connections to an address. While it is cut, what they carry is lost."""

    def __init__(self, target: str) -> None:
        self._target = HOST, int(target.rpartition(":")[2])
        self._listener = socket.create_server((HOST, 0))
        self.address = f"{HOST}:{self._listener.getsockname()[1]}"
        self.is_cut = False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self) -> bool:
        """False if it was cut already."""
        was_whole, self.is_cut = not self.is_cut, True
        return was_whole

    def _accept(self) -> None:
        while True:
            near = self._listener.accept()[0]
            try:
                far = socket.create_connection(self._target)
            except OSError:
                near.close()
                continue
            for ends in ((near, far), (far, near)):
                threading.Thread(target=self._forward, args=ends, daemon=True).start()

    def _forward(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while (chunk := source.recv(1 << 16)) and not self.is_cut:
                sink.sendall(chunk)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()
