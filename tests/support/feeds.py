"""A feed that is read in this process, and a serial port that can be unplugged."""

import bz2
import gzip
import lzma
import os
import pty
import shutil
import subprocess
from pathlib import Path

import pytest

from dremnet.node.data.feeds.bookmark import Bookmark
from dremnet.node.data.feeds.feed import Feed
from dremnet.node.data.feeds.logs import LogPlace
from dremnet.node.data.feeds.queue import Past, RowQueue
from dremnet.node.protocol.data_settings import DataOptions, Request

from support.processes import reserved_port, wait_until

PACKERS = {".gz": gzip.compress, ".xz": lzma.compress, ".bz2": bz2.compress}


class Reader:
    """Its queue outlives each feed, as a sensor's saved state does."""

    def __init__(self, path, follow=False, baud=None, **source):
        self._options = DataOptions(str(path), follow, baud)
        self._request = Request.read({"regressors": ["a"], "y": "y"} | source)
        self.queue, self.warnings, self._feed = RowQueue(self._request.width), [], None

    def start(self, **past):
        warn = self.warnings.append
        self._feed = Feed(self._options, self._request, self.queue, Past(**past), warn)
        self._feed.start()

    def stop(self):
        self._feed.stop()

    @property
    def rows(self):
        return self.queue.take(0, 1 << 30)[0].tolist()

    @property
    def offset(self):
        """How far the saved bookmark is into the current file of a log."""
        return LogPlace.unpack(Bookmark.of(self._feed.so_far, "").place).current.mark.offset

    @property
    def caveats(self):
        counts = {}
        for kind, cases, _ in self._feed.description()[0]:
            counts[kind] = counts.get(kind, 0) + cases
        return counts

    def expect(self, numbers):
        """Wait for the last of these rows of `lines`. All must then be there, once and in order."""
        wanted = [[number, 2 * number] for number in numbers]
        wait_until(lambda: wanted[-1] in self.rows, lambda: (self.rows[-9:], self.warnings), 15)
        assert self.rows == wanted


def lines(numbers, header="a,y\n"):
    return (header + "".join(f"{number},{2 * number}\n" for number in numbers)).encode()


def append(path, content):
    with path.open("ab") as file:
        file.write(content)


def rotate(log, copies=False, packing=""):
    """As logrotate does, with or without `copytruncate` and `compress`."""
    for number in range(30, 0, -1):
        for ending in ("", *PACKERS):
            if (old := Path(f"{log}.{number}{ending}")).exists():
                old.rename(f"{log}.{number + 1}{ending}")
    first = Path(f"{log}.1")
    if copies:
        shutil.copyfile(log, first)
        os.truncate(log, 0)
    else:
        log.rename(first)
    if packing:
        Path(f"{first}{packing}").write_bytes(PACKERS[packing](first.read_bytes()))
        first.unlink()


def copy_folder(folder):
    """As `cp -r` does, which gives each file a new inode and time."""
    folder.rename(old := folder.with_name("before"))
    shutil.copytree(old, folder, copy_function=shutil.copyfile)
    shutil.rmtree(old)


class Instrument:
    """The far end of a pseudo-terminal, whose near end has a fixed name while it is plugged in."""

    def __init__(self, path):
        self.path = path
        self.plug_in()

    def plug_in(self):
        self.far, self.near = pty.openpty()
        self.path.symlink_to(os.ttyname(self.near))

    def write(self, content):
        while content:
            content = content[os.write(self.far, content) :]

    def unplug(self):
        self.path.unlink()
        os.close(self.far)
        os.close(self.near)


class Broker:
    """Mosquitto on a free loopback port, and the command lines of its clients."""

    def __init__(self, shell):
        search = f"{os.environ['PATH']}:/usr/sbin"
        if not (
            (program := shutil.which("mosquitto", path=search)) and shutil.which("mosquitto_pub")
        ):
            pytest.skip("needs Debian's mosquitto and mosquitto-clients")
        with reserved_port() as self.port:
            settings = f"listener {self.port} 127.0.0.1\nallow_anonymous true\nlog_type all\n"
            (shell.folder / "mosquitto.conf").write_text(settings)
            self.process = shell.spawn(program, "-c", "mosquitto.conf")
            self.process.wait_for("running")

    def client(self, program, topic, *flags):
        return [program, "-h", "127.0.0.1", "-p", str(self.port), "-q", "1", "-t", topic, *flags]

    def await_subscriber(self, topic):
        self.process.wait_for(f" 1 {topic}\n")

    def publish(self, topic, content):
        """Each line is a message."""
        subprocess.run(self.client("mosquitto_pub", topic, "-l"), input=content, check=True)
