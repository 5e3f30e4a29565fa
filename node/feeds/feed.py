"""Reads a live feed into a sensor's queue, in a thread, so that a silent one holds up no round.

Each read is saved before the next: its whole lines as rows, and the rest in the bookmark.
"""

import os
import threading
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import msgpack

from dremnet.node.common.errors import InputError
from dremnet.node.feeds.bad_lines import BadLineWarnings
from dremnet.node.feeds.device import Device, Gap, Pipe, Say, StopGate, StoppedError
from dremnet.node.feeds.lines import LineReader, Unparsed
from dremnet.node.feeds.logs import Log
from dremnet.node.protocol.messages import Doubt
from dremnet.node.protocol.settings import Plain
from dremnet.node.rounds.feed_intake import RowQueue
from dremnet.node.rows.feed import Parsed
from dremnet.node.rows.stage import Notes
from dremnet.node.sources.pipe import STANDARD_INPUT, Batch, is_live

_OWN_STREAMS = ("/dev/stdin", "/dev/tty", "/dev/fd/", "/proc/self/fd/")
_SLOW_TO_PARSE = 1024  # bytes
_MOST_DOUBTS = 5
_FEWEST_ROWS = 30  # before them, any value may seem far from the others
_LOOK_SECONDS = 1.0  # a look for doubts costs more than a read


class FeedOptions(NamedTuple):
    path: str
    follow: bool = False
    baud: int | None = None

    def is_serial(self) -> bool:
        if self.baud or not Path(self.path).is_char_device():
            return bool(self.baud)
        if self.path in _OWN_STREAMS or self.path.startswith(_OWN_STREAMS[2:]):
            return False
        try:
            descriptor = os.open(self.path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError:
            return True  # opening it as a port says what is wrong
        try:
            return os.isatty(descriptor)
        finally:
            os.close(descriptor)


def choose_feed(path: str | None, follow: bool, baud: int | None) -> FeedOptions | None:
    """None for a saved file, or no data. A log or a port may be yet to appear."""
    if not path:
        if follow or baud:
            raise InputError(f"{'--follow' if follow else '--baud'} needs --data.")
        return None
    is_there = path == STANDARD_INPUT or Path(path).exists()
    if baud and is_there and (path == STANDARD_INPUT or not Path(path).is_char_device()):
        raise InputError(f"--baud is for a serial port, and --data {path} is not one.")
    if follow and (path == STANDARD_INPUT or Path(path).is_dir() or path.endswith(".gz")):
        raise InputError(f"--follow is for a plain log or a named pipe, not for --data {path}.")
    if not (is_there or follow or baud):
        raise InputError(f"--data {path}: no such file.")
    return FeedOptions(path, follow, baud) if follow or baud or is_live(path) else None


class Bookmark(NamedTuple):
    parser_state: bytes = b""
    place: bytes = b""  # a log's
    unparsed: Unparsed = Unparsed()
    doubts: tuple[str, ...] = ()  # about the log
    of_rows: tuple[Doubt, ...] = ()

    @classmethod
    def unpack(cls, packed: bytes) -> "Bookmark":
        if not packed:
            return cls()
        parser_state, place, unparsed, *rest = msgpack.unpackb(packed)
        doubts, of_rows = (rest + [()] * 2)[:2]  # older states have fewer fields
        of_rows = tuple(Doubt(*each) for each in of_rows)
        return cls(parser_state, place, Unparsed(*unparsed), tuple(doubts), of_rows)


class Feed:
    def __init__(
        self, options: FeedOptions, source: Plain, queue: RowQueue, state_is_lost: bool, warn: Say
    ) -> None:
        """If the `state_is_lost`, an earlier process may have counted what a log holds."""
        self._queue, self._warn, self._gate = queue, warn, StopGate()
        self._bad_lines = BadLineWarnings(warn)
        saved = Bookmark.unpack(queue.bookmark)
        self.doubts = saved.doubts  # warnings that bear on the answer, repeated when the run ends
        self._of_rows = self._before_restart = saved.of_rows
        self._told = Counter(doubt.kind for doubt in saved.of_rows)
        self._parsing, self._next_look = threading.RLock(), 0.0
        self._lines = LineReader(source, saved.parser_state, saved.unparsed)
        self._device = self._open(options, saved.place)
        self.can_reread = self._device.can_reread
        was_no_log = bool(queue.bookmark) and not saved.place
        if isinstance(self._device, Log) and (state_is_lost or was_no_log):
            self._skip_old_rows(self._device, options.path)
        # Even without rows: a bookmark tells the next process that no state was lost.
        self._save(self._lines.take())
        if not self.can_reread:
            self._lines.note_restart()

    def start(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self) -> None:
        """Return once all that was read is saved. Nothing more is read."""
        self._gate.close()
        if not self._queue.closed:
            self._bad_lines.finish()

    def warn_of_other_run(self) -> None:
        self._warn(
            "The coordinator now has another run. "
            + (
                "Unless this sensor has a state of that one, it reads its log from the start."
                if self.can_reread
                else "The rows that the former run took from this feed are not in it."
            )
        )

    def notes(self) -> Notes:
        """Doubts from before a restart stand, until new ones of their kind take their place."""
        with self._parsing:
            doubts, columns = self._lines.parser.stage.notes()
        kinds = {doubt.kind for doubt in doubts}
        earlier = [doubt for doubt in self._before_restart if doubt.kind not in kinds]
        return Notes([*(Doubt("log", 0, text) for text in self.doubts), *earlier, *doubts], columns)

    def _look(self, new_rows: int = 0) -> None:
        """Warn of each new doubt about the rows, but not again when only its count has grown."""
        if self._queue.arrived + new_rows < _FEWEST_ROWS:
            return
        self._next_look, seen = time.monotonic() + _LOOK_SECONDS, Counter[str]()
        self._of_rows = tuple(doubt for doubt in self.notes().doubts if doubt.kind != "log")
        for kind, cases, text in self._of_rows:
            seen[kind] += 1
            if self._told[kind] < seen[kind] <= _MOST_DOUBTS:
                self._told[kind] += 1
                self._warn(
                    text + " Only a new run leaves out the rows that were taken." * (cases > 0)
                )

    def _doubt(self, text: str) -> None:
        self._warn(text)
        if text not in self.doubts:
            self.doubts = (*self.doubts, text)[-_MOST_DOUBTS:]

    def _open(self, options: FeedOptions, place: bytes) -> Device:
        path = options.path
        if options.is_serial():
            from dremnet.node.feeds.ports import SerialPort

            return SerialPort(path, options.baud, self._gate, self._warn)
        if is_live(path):
            return Pipe(path, options.follow and Path(path).is_fifo(), self._gate)
        if not Path(path).exists():
            self._warn(f"{path} is not there. Waiting for it.")
        return Log(path, place, self._gate, self._doubt)

    def _skip_old_rows(self, log: Log, path: str) -> None:
        try:
            samples = log.skip_to_end()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        for index, sample in enumerate(samples):
            self._lines.interrupt(Gap.ANYWHERE if index else Gap.AT_LINE_START)
            self._lines.add(sample)
            self._lines.take()
        self._doubt(
            f"This sensor has lost its place in {path}. So that no row counts twice, it goes on "
            "from the log's present end. Rows that were written while it was down, or that "
            "waited their turn when it stopped, are skipped."
        )

    def _run(self) -> None:
        try:
            for piece in self._device.pieces():
                with self._parsing:
                    self._take(piece)
                with self._gate.waiting():
                    self._queue.await_room()
            self._look()
            self._bad_lines.finish()
            self._queue.close()
        except StoppedError:
            pass
        except Exception as error:
            self._queue.close(error)
        finally:
            self._gate.leave()

    def _take(self, piece: bytes | Gap) -> None:
        lines = self._lines
        if isinstance(piece, Gap):
            before, parsed = lines.unparsed, lines.interrupt(piece)
            if lines.unparsed != before:
                self._save(parsed)
            return
        lines.add(piece)
        if len(piece) > _SLOW_TO_PARSE and not self.can_reread:
            self._save(lines.nothing())  # these bytes are nowhere else
        self._save(lines.take())

    def _save(self, parsed: Parsed) -> None:
        if len(parsed.rows) and time.monotonic() >= self._next_look:
            self._look(len(parsed.rows))
        lines = self._lines
        bookmark = Bookmark(
            lines.parser.saved(), self._device.place(), lines.unparsed, self.doubts, self._of_rows
        )
        self._queue.add(Batch(parsed.rows, len(parsed.bad), msgpack.packb(bookmark)))
        self._bad_lines.note(parsed)
