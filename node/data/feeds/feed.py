"""Reads a live feed into a sensor's queue, in a thread, so that a silent feed delays no round.

Each read is saved before the next: its whole lines as rows, and the rest in the bookmark.
"""

import os
import re
import threading
from collections.abc import Sequence
from pathlib import Path

import msgpack

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.data.feeds.bookmark import Bookmark
from dremnet.node.data.feeds.caveats import BadLineSpells, BadLineWarnings, FeedCaveats
from dremnet.node.data.feeds.device import Break, Say, StopGate, StoppedError, read_pipe
from dremnet.node.data.feeds.lines import LineReader
from dremnet.node.data.feeds.log_files import PACKINGS, is_pattern
from dremnet.node.data.feeds.logs import FollowedLog, LogPlace
from dremnet.node.data.feeds.queue import Past, RowBatch, RowQueue
from dremnet.node.data.pipe import STANDARD_INPUT, is_live
from dremnet.node.data.rows.feed import FeedParser, Parsed
from dremnet.node.data.rows.screen import Screen
from dremnet.node.data.rows.stage import Description
from dremnet.node.data.tables.text import reading
from dremnet.node.protocol.data_settings import DataOptions, Request
from dremnet.node.protocol.messages import FileRead

_OWN_STREAM = re.compile(r"/dev/stdin|/dev/tty|/dev/fd/.*|/proc/self/fd/.*")
_SLOW_TO_PARSE = 1024  # bytes


def _is_terminal(path: str) -> bool:
    """Whether the path is a serial port. This detects one for which no --baud was given."""
    if not Path(path).is_char_device() or _OWN_STREAM.fullmatch(path):
        return False
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
    except OSError:
        return True  # Opening it as a port will say what is wrong.
    try:
        return os.isatty(descriptor)
    finally:
        os.close(descriptor)


def is_feed(given: DataOptions) -> bool:
    """Whether the data is a live feed, not a saved file. A log or a port need not exist yet."""
    path, follow, baud = given.path, given.follow, given.baud
    is_there = path == STANDARD_INPUT or Path(path).exists()
    if baud and is_there and (path == STANDARD_INPUT or not Path(path).is_char_device()):
        raise InputError(f"--baud is for a serial port, and --data {path} is not one.")
    is_packed = path.endswith(tuple(PACKINGS)) and not is_pattern(path)
    if follow and (path == STANDARD_INPUT or Path(path).is_dir() or is_packed):
        raise InputError(f"--follow is for a plain log or a named pipe, not for --data {path}.")
    if not (is_there or follow or baud):
        hint = " A pattern of files needs --follow." * is_pattern(path)
        raise InputError(f"--data {path}: no such file.{hint}")
    return bool(follow or baud or is_live(path))


class Feed:
    def __init__(
        self, options: DataOptions, request: Request, queue: RowQueue, past: Past, warn: Say
    ) -> None:
        self._options, self._queue, self._gate = options, queue, StopGate()
        self._bad_lines, self._spells = BadLineWarnings(warn), BadLineSpells()
        self._parsing, path = threading.RLock(), options.path
        self._path = os.fsencode(Path(path).absolute())
        self._saved = saved = Bookmark.of(self.so_far, path)
        self._caveats = FeedCaveats(saved.events, saved.of_rows, warn)
        self._screen = Screen(request.accept, saved.screen, queue.keys)
        self._parser = FeedParser(request, saved.parser_state, self._screen)
        self._lines = LineReader(self._parser, saved.unparsed)
        self._log: FollowedLog | None = None
        if options.baud or _is_terminal(path):
            from dremnet.node.data.feeds.ports import SerialPort

            self._pieces = SerialPort(path, options.baud, self._gate, warn).pieces()
        elif is_live(path):
            self._pieces = read_pipe(path, options.follow and Path(path).is_fifo(), self._gate)
        else:
            log = FollowedLog(path, self._gate, self._caveats.add, "repeat" in request.accept)
            self._log, self._pieces = log, log.pieces()
            if not (Path(path).exists() or (is_pattern(path) and log.folder.files())):
                warn(f"{path} is not there. Waiting for it.")
            with reading(path):
                self._find_place(log, past)
        self.can_reread = self._log is not None
        if not (self._log or queue.bookmark):
            self._take_over(past.former_runs)
        # A bookmark is saved even without rows, to tell the next process that no state was lost.
        self._save(self._lines.take())
        if not self._log:
            self._lines.note_restart()

    def start(self) -> None:
        threading.Thread(target=self._run, daemon=True).start()

    def stop(self) -> None:
        """Return once all that was read is saved. Nothing more is read."""
        self._gate.close()
        if not self._queue.closed:
            self._bad_lines.finish()

    @property
    def so_far(self) -> RowBatch:
        """The count of rows and the bookmark, which a later run gets in `Past.former_runs`."""
        return self._queue.since(self._queue.arrived)

    def note_other_run(self, rows: int, is_new: bool) -> None:
        """Note that a pipe or a port now serves another run, and that the last one took `rows`."""
        with self._parsing:
            if not is_new:  # The sensor has returned to an earlier run, whose rows were kept.
                self._caveats.replace("former-run", [])
            self._note_lost_with_run(rows)
            self._save(self._parser.parse([]))

    def description(self) -> Description:
        with self._parsing:
            found, columns = self._parser.description()
            return Description([*self._caveats.events, *self._caveats.with_earlier(found)], columns)

    def files_read(self) -> tuple[FileRead, ...]:
        """The log's files that were read, or none if they may lack rows that were counted."""
        saved = self._saved
        if not saved.place or any(each.kind == "place" for each in saved.events):
            return ()
        return LogPlace.unpack(saved.place).files_read()

    def _find_place(self, log: FollowedLog, past: Past) -> None:
        if self._saved.place:
            log.resume(LogPlace.unpack(self._saved.place))
            if not self._parser.is_restored:  # The sensor has other flags now.
                self._lines.begin_file(log.sample())
        elif past.state_is_lost or self._queue.bookmark:
            log.skip_to_end()
            self._lines.interrupt(Break(sample=log.sample()))
            text = (
                f"This sensor has lost its place in {self._options.path}, which may lack older "
                "rows. So that no row counts twice, it goes on from the log's present end. Rows "
                "that were written while it was down, or that waited their turn when it stopped, "
                "are skipped. --start-over reads it all again."
            )
            self._caveats.add("place", 1, text)
        elif past.starts_over:
            log.begin_again(past.log)
        elif not self._take_over(past.former_runs):
            log.begin()

    def _take_over(self, former_runs: Sequence[RowBatch]) -> bool:
        """Find the latest run on this feed, to read its rows again or else count them as lost."""
        for last in former_runs:
            former = Bookmark.of(last, self._options.path)
            if self._log and former.place:
                gone = self._log.repeat(LogPlace.unpack(former.place), former.path == self._path)
            else:
                is_same = not (self._log or former.place) and former.path in (self._path, b"")
                gone = last.end if is_same else None
            if gone is None:
                continue
            # If that run had trouble with the log, its place may not cover all that it read.
            if not gone and any(each.kind in ("log", "place") for each in former.events):
                self._caveats.add("former-run", 0, "The former run had warnings about this log.")
            gone += sum(each.cases for each in former.events if each.kind == "former-run")
            self._note_lost_with_run(gone)
            return True
        return False

    def _note_lost_with_run(self, rows: int) -> None:
        if rows:
            text = f"The former run took {rows:,} rows from this feed that cannot be read again."
            self._caveats.add("former-run", rows, text)

    def _run(self) -> None:
        try:
            for piece in self._pieces:
                with self._parsing:
                    self._take(piece)
                with self._gate.waiting():
                    self._queue.await_room()
            with self._parsing:
                self._save(self._parser.parse([], is_last=True), is_last=True)
            self._bad_lines.finish()
            self._queue.close()
        except StoppedError:
            pass
        except Exception as error:
            self._queue.close(error)
        finally:
            self._gate.leave()

    def _take(self, piece: bytes | Break) -> None:
        lines = self._lines
        if isinstance(piece, Break):
            before, parsed = lines.unparsed, lines.interrupt(piece)
            if self._log or lines.unparsed != before:
                self._save(parsed)
            return
        lines.add(piece)
        if len(piece) > _SLOW_TO_PARSE and not self._log:
            # This saves the raw bytes, in case of a kill while they are parsed.
            self._save(self._parser.parse([]))
        waiting, parsed = len(self._parser.waiting), lines.take()
        if self._log:  # Rows that the parser holds back to learn the clock's step count too.
            count = len(parsed.rows) + len(self._parser.waiting) - waiting
            self._log.note_rows(piece, max(count, 0))
        self._save(parsed)

    def _save(self, parsed: Parsed, is_last: bool = False) -> None:
        screen, caveats = self._screen, self._caveats
        found, screen.found = [*self._parser.take_caveats(), *screen.found], []
        unexplained = len(parsed.bad) - sum(each.cases for each in found if each.kind == "header")
        if count := self._spells.count(max(unexplained, 0), len(parsed.rows)):
            text = "Bad lines are so many that rows may be missing."
            found.append(Caveat("bad-lines", count, text))
        for caveat in found:
            caveats.add(*caveat)
        rows = self._queue.arrived + len(parsed.rows)
        caveats.look(rows, lambda: self._parser.description().caveats, is_last)
        bookmark = Bookmark(
            self._parser.saved(),
            self._log.place.pack() if self._log else b"",
            self._lines.unparsed,
            caveats.events,
            caveats.of_rows,
            screen.saved(),
            self._path,
            self._options.starts_over,
        )
        packed = msgpack.packb(bookmark, unicode_errors="replace")
        keys = screen.repeats.take_keys()
        with self._queue.lock:
            self._queue.held_back = len(self._parser.waiting)
            self._queue.add(RowBatch(parsed.rows, len(parsed.bad), packed, keys, parsed.moments))
        self._saved = bookmark
        self._bad_lines.note(parsed)
