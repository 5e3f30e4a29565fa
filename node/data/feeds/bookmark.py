"""The bookmark from which a new process resumes a feed, and the upgrade of older bookmarks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgpack

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.data.feeds.lines import Unparsed
from dremnet.node.data.feeds.log_files import LogFolder, Mark
from dremnet.node.data.feeds.logs import Known, LogPlace
from dremnet.node.data.feeds.queue import RowBatch
from dremnet.node.data.rows.feed_table import Shape


class Bookmark(NamedTuple):
    parser_state: bytes = b""
    place: bytes = b""  # a packed `LogPlace`, if the feed is a log
    unparsed: Unparsed = Unparsed()
    events: Sequence[Caveat] = ()
    of_rows: Sequence[Caveat] = ()
    screen: bytes = b""
    path: bytes = b""
    has_started_over: bool = False  # whether the process that wrote it had --start-over

    @classmethod
    def of(cls, last: RowBatch, path: str) -> "Bookmark":
        """The bookmark after the `last` batch. An older form is completed from the log's `path`."""
        if not last.bookmark:
            return cls()
        saved = cls(*(fields := msgpack.unpackb(last.bookmark)))
        if len(fields) < len(saved):
            saved = _upgraded(saved, last.end, path)
        return saved._replace(
            unparsed=Unparsed(*saved.unparsed),
            events=[Caveat(*each) for each in saved.events],
            of_rows=[Caveat(*each) for each in saved.of_rows],
        )


def require_meant(path: str, last: RowBatch) -> None:
    """Refuse a `--start-over` that was left on from the last start, if it would cost rows."""
    saved, rows = Bookmark.of(last, path), last.end
    if not saved.has_started_over:
        return
    if saved.place:
        rows = LogPlace.unpack(saved.place).rows_lacking(LogFolder(path).files(), allows_edits=True)
    if rows:
        raise InputError(
            f"--start-over would lose {rows:,} rows that cannot be read again, and may have been "
            "left on from the last start. Start the sensor without it. If those rows are meant to "
            "go, stop it after that, and start it with the flag once more."
        )


def _upgraded(old: Bookmark, rows: int, path: str) -> Bookmark:
    """Convert a bookmark of release dd3f604 or d8a28d1 to the present form."""
    events = tuple(Caveat("log", 1, each) if isinstance(each, str) else each for each in old.events)
    # Those releases did not record --start-over, so it is assumed to have been given.
    new = old._replace(events=events, has_started_over=True)
    if old.parser_state:
        state = _padded(msgpack.unpackb(old.parser_state), [None] * 5 + [0, [], False])
        state[3] = _padded(state[3], [*Shape("", (), 0), False, False, [], [], [], [[], []]])
        new = new._replace(parser_state=msgpack.packb(state))
    if old.screen:
        sizes, counts, held = msgpack.unpackb(old.screen)
        columns = [(-size, size, count) for size, count in zip(sizes, counts, strict=True)]
        new = new._replace(screen=msgpack.packb((columns, held, [], {}, ())))
    place = old.place and msgpack.unpackb(old.place, unicode_errors="surrogateescape")
    if isinstance(place, list):
        new = new._replace(place=_log_place(place, rows, path).pack())
    return new


def _padded(values: list[Any], defaults: list[Any]) -> list[Any]:
    return values + defaults[len(values) :]


def _log_place(old: list[Any], rows: int, path: str) -> LogPlace:
    """Convert a place of release dd3f604, which knew only the last few files of a log."""
    place, files = LogPlace(inode=old[1]), LogFolder(path).files()
    mark, finished = Mark(*old[0]), {Mark(*each) for each in old[4]}
    ends = [index + 1 for index, file in enumerate(files) if file.whole in finished]
    fitting = [file for file in files[max(ends, default=0) :] if file.has(mark)]
    same = [file for file in fitting if file.inode == place.inode and not ends]
    own = next(iter(same or (fitting if ends else fitting[::-1])), None)
    before = files.index(own) if own else max(ends, default=len(files) - 1)
    place.pass_over(file for file in files[:before] if file.number != 0)
    place.current = Known(mark, own.rows_before(mark.offset) if own else int(mark.offset > 0))
    place.rows_forgotten = max(rows - sum(known.rows for known in place.every), 0)
    return place
