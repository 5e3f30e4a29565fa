"""Reads a feed into a sensor's queue, in a thread, so that a silent one never holds up a round.

Each read is saved before the next: its whole lines as rows, and the rest in the bookmark.
"""

import threading
from pathlib import Path
from typing import NamedTuple

import msgpack

from dremnet.node.common.errors import InputError
from dremnet.node.feeds.complaints import Complaints
from dremnet.node.feeds.device import Device, Gap, Gate, Say, StoppedError
from dremnet.node.feeds.lines import LineReader, Unparsed
from dremnet.node.feeds.logs import Log
from dremnet.node.feeds.options import FeedOptions
from dremnet.node.feeds.pipes import Pipe
from dremnet.node.protocol.settings import Plain
from dremnet.node.rounds.feed_intake import RowQueue
from dremnet.node.sources.pipe import Batch, is_live
from dremnet.node.tables.feed import Parsed

_SLOW_TO_PARSE = 1024  # bytes


class Bookmark(NamedTuple):
    learnt: bytes = b""  # the parser's
    place: bytes = b""  # a log's
    unparsed: Unparsed = Unparsed()

    @classmethod
    def unpack(cls, packed: bytes) -> "Bookmark":
        if not packed:
            return cls()
        learnt, place, unparsed = msgpack.unpackb(packed)
        return cls(learnt, place, Unparsed(*unparsed))


class Feed:
    def __init__(
        self, options: FeedOptions, source: Plain, queue: RowQueue, state_is_lost: bool, warn: Say
    ) -> None:
        """If the `state_is_lost`, an earlier process may have counted what a log holds."""
        self._queue, self._warn, self._gate = queue, warn, Gate()
        self._complaints = Complaints(warn)
        saved = Bookmark.unpack(queue.bookmark)
        self._lines = LineReader(source, saved.learnt, saved.unparsed)
        self._device = self._open(options, saved.place)
        was_no_log = bool(queue.bookmark) and not saved.place
        if isinstance(self._device, Log) and (state_is_lost or was_no_log):
            self._skip_old_rows(self._device, options.path)
        # Even without rows: a bookmark tells the next process that no state was lost.
        self._save(self._lines.take())
        if not self._device.can_reread:
            self._lines.doubt_sequel()

    def start(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self) -> None:
        """Return once all that was read is saved. Nothing more is read."""
        self._gate.close()
        if not self._queue.closed:
            self._complaints.finish()

    def _open(self, options: FeedOptions, place: bytes) -> Device:
        path = options.path
        if options.is_serial():
            from dremnet.node.feeds.ports import SerialPort

            return SerialPort(path, options.baud, self._gate, self._warn)
        if is_live(path):
            return Pipe(path, options.follow and Path(path).is_fifo(), self._gate)
        return Log(path, place, self._gate, self._warn)

    def _skip_old_rows(self, log: Log, path: str) -> None:
        try:
            samples = log.skip_to_end()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
        for index, sample in enumerate(samples):
            self._lines.interrupt(Gap.ANYWHERE if index else Gap.AT_LINE_START)
            self._lines.add(sample)
            self._lines.take()
        self._warn(
            f"This sensor has lost its place in {path}. So that no row counts twice, it goes on "
            "from the log's present end. Rows that were written while it was down, or that "
            "waited their turn when it stopped, are skipped."
        )

    def _run(self) -> None:
        try:
            for piece in self._device.pieces():
                self._take(piece)
                with self._gate.waiting():
                    self._queue.await_room()
            self._complaints.finish()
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
        if len(piece) > _SLOW_TO_PARSE and not self._device.can_reread:
            self._save(lines.nothing())  # these bytes are nowhere else
        self._save(lines.take())

    def _save(self, parsed: Parsed) -> None:
        bookmark = Bookmark(self._lines.parser.saved(), self._device.place(), self._lines.unparsed)
        self._queue.add(Batch(parsed.rows, len(parsed.bad), msgpack.packb(bookmark)))
        self._complaints.note(parsed)
