"""Reads a saved table as rows of numbers, and refuses one that would likely give a wrong fit."""

import shlex
from collections.abc import Generator, Iterable, Iterator
from io import BytesIO

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.common.files import scratch_file
from dremnet.node.data.rows.clock import fill_moments, first_moment, read_moments, unix_seconds
from dremnet.node.data.rows.selection import Block, Selection
from dremnet.node.data.rows.stage import Description, Stage
from dremnet.node.data.rows.table import TextTable, TypedTable
from dremnet.node.data.rows.terms import names_in
from dremnet.node.data.tables.formats import open_table
from dremnet.node.data.tables.lines import Lines
from dremnet.node.data.tables.values import SECONDS_IN
from dremnet.node.protocol.data_settings import ACCEPTABLE, Request

_ROWS_AT_ONCE = 4096
_REPEATS_IN_A_RUN, _SHARE_OF_REPEATS = 8, 0.3  # Chance gives no run so long and no share so large.
_LEAST_WRAP = 2 * 3600  # The end of summer time sets a clock back by fewer seconds than this.
_WITHOUT_FLAGS = (
    "(In Python, a flag is a keyword of the same name. In a scenario, it is a key of [source].)"
)


class RowReader:
    """Reads a table once, from its start. The first `take` opens it.

    A `glance` at the first rows leaves them in the file's order, and refuses only what cannot be
    read.
    """

    def __init__(self, path: str, request: Request, glance: bool = False) -> None:
        self._path, self._request, self._glance = path, request, glance
        self.stage = Stage(self._request)
        self.selection: Selection | None = None
        self._blocks = self._read()
        self.times: Floats | None = None  # of the rows last taken, if they have a clock
        # The last column is the time.
        self._waiting: Floats = np.empty((0, self._request.width + 1))
        self._latest: float | None = None  # the moment of the last row, if its clock was found
        self._found: list[Caveat] = []
        self._is_judged = glance

    def take(self, most: int) -> Floats:
        """The next rows, as `Stage.evaluate` gives them. There are fewer only at the end."""
        blocks, count = [self._waiting], len(self._waiting)
        while count < most and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            count += len(block)
        rows = np.vstack(blocks) if len(blocks) > 1 else self._waiting
        self._waiting = rows[most:]
        if len(rows) < most and not self._is_judged:
            self.require_sound()
            self._is_judged = True
        is_timed = self._request.time is not None or self._latest is not None
        self.times = rows[:most, -1] if is_timed else None
        return rows[:most, :-1]

    def close(self) -> None:
        self._blocks.close()

    def description(self) -> Description:
        caveats, columns = self.stage.description()
        own = [each for each in self._found if each.kind not in self._request.accept]
        return Description([*own, *caveats], columns)

    def require_sound(self) -> None:
        """Raise InputError if the rows so far would likely give a wrong fit."""
        if texts := [each.text for each in self.description().caveats if each.kind in ACCEPTABLE]:
            raise InputError(f"{self._path}: {' '.join(texts)} {_WITHOUT_FLAGS}")

    def _read(self) -> Generator[Floats, None, None]:
        request, path = self._request, self._path
        # After freeing an array this large, glibc keeps smaller arrays' pages, which is quicker.
        np.empty(1 << 21, np.uint8)
        if not all(str(column).strip() for column in request.chosen):
            raise InputError(f"{path}: name each column to read, or give its number.")
        with open_table(path, request.format, names_in(request.chosen)) as content:
            if isinstance(content, Lines):
                table: TextTable | TypedTable = TextTable(content, request)
            else:
                table = TypedTable(content, request)
            self.selection = selection = table.selection
            self._found = [*table.caveats]
            self.stage = stage = Stage(request, content.origin.unit)
            blocks: Iterable[Block] = (stage.select(block, selection) for block in table.blocks())
            if not self._glance:
                if request.finds_clock:
                    self._latest = first_moment(selection.clock, table.sample, selection.dates)
                if self._latest is not None and selection.time is None:
                    selection.labels.update(selection.clock)
                if selection.clock and "repeat" not in request.accept:
                    blocks = self._once(blocks, selection)
                if "clock" not in request.accept:
                    blocks = self._past_midnight(blocks, selection)
                if selection.time is not None:
                    blocks = _in_order(blocks, selection, selection.time)
            for block in blocks:
                rows = stage.evaluate(block, selection)
                times = rows[:, -1] if self._latest is None else self._moments(block, selection)
                yield np.column_stack([rows, times])

    def _moments(self, block: Block, selection: Selection) -> Floats:
        """When each row was measured, so that standard errors can match the rows of all sites.

        A row without a time gets that of the row before, so an unnamed clock never costs a row.
        """
        assert self._latest is not None
        if selection.time is None:
            found = read_moments([block.labels[i] for i in selection.clock], selection.dates)
        elif selection.kinds[selection.time] == "date":
            found = selection.dates.since_1970(block.values[:, selection.time])
        else:
            found = unix_seconds(block.values[:, selection.time])
        moments = fill_moments(self._latest, found)
        self._latest = moments[-1] if len(moments) else self._latest
        return moments

    def _once(self, blocks: Iterable[Block], selection: Selection) -> Iterator[Block]:
        """Skip the copies of a row, if its time shows that they are not further measurements."""
        is_certain = selection.clock_tells_rows_apart
        seen: list[Ints] = []  # Each array is sorted, and over twice as long as the next.
        rows = repeats = run = longest_run = 0  # A run of copies may go on in the next block.
        for block in blocks:
            at = np.flatnonzero(~np.isnan(block.values).any(axis=1))  # the complete rows
            if block.keys is not None and len(at):
                keys, firsts = np.unique(block.keys[at], return_index=True)
                for old in seen:
                    is_new = old.take(np.searchsorted(old, keys), mode="clip") != keys
                    keys, firsts = keys[is_new], firsts[is_new]
                while seen and len(seen[-1]) <= 2 * len(keys):
                    keys = np.sort(np.append(seen.pop(), keys), kind="stable")
                seen += [keys] if len(keys) else []
                rows, repeats = rows + len(at), repeats + len(at) - len(firsts)
                runs = np.diff(np.sort(firsts), prepend=-1 - run, append=len(at)) - 1
                run, longest_run = runs[-1], max(longest_run, runs.max())
                if is_certain:
                    block.values[np.delete(at, firsts)] = np.nan
            yield block
        are_many = repeats >= max(_SHARE_OF_REPEATS * rows, _REPEATS_IN_A_RUN)
        if (are_many or longest_run >= _REPEATS_IN_A_RUN) and not is_certain:
            title = shlex.quote(selection.title(selection.clock[0]))
            text = (
                f"{repeats:,} rows are the same as earlier ones. If they are copies, give --time "
                f"{title}, and each counts once. If they are further measurements, give --accept "
                "repeat."
            )
            self._found.append(Caveat("repeat", repeats, text))

    def _past_midnight(self, blocks: Iterable[Block], selection: Selection) -> Iterator[Block]:
        """Let a clock that shows only the time of day run on into the next day."""
        unit = SECONDS_IN[self._request.format.time_unit]
        days: dict[int, _Days] = {}
        for block in blocks:
            for place, kind in enumerate(selection.kinds):
                if kind == "clock" and (place == selection.time or place in selection.trends):
                    column = block.values[:, place]
                    passed = days.setdefault(place, _Days()).passed(column * unit)
                    column += passed * (SECONDS_IN["day"] / unit) * (place == selection.time)
            yield block
        for place, each in days.items():
            title = shlex.quote(selection.title(selection.indices[place]))
            if each.count and each.is_running != (place == selection.time):
                text = (
                    f"If time runs on into the next day, give --time {title}."
                    if each.is_running
                    else "As the rows are in no order, their days cannot be told."
                )
                text = f"Column {title} has times of day, and starts again at times. {text}"
                remedy = "If the time of day itself is meant, give --accept clock."
                self._found.append(Caveat("clock", 0, f"{text} {remedy}"))


class _Days:
    """Counts the days in a column of times of day, whose rows may be the newest first."""

    def __init__(self) -> None:
        self.count, self._last = 0, np.empty(0)
        self._rises = self._falls = 0

    @property
    def is_running(self) -> bool:
        return min(self._rises, self._falls) < 0.2 * (self._rises + self._falls)

    def passed(self, seconds: Floats) -> Floats:
        """For each row, the number of days since the first row."""
        known = np.flatnonzero(~np.isnan(seconds))
        times = np.append(self._last, seconds[known])
        steps, self._last = np.diff(times), times[-1:]
        self._rises += int(np.count_nonzero(steps > 0))
        self._falls += int(np.count_nonzero(steps < 0))
        direction, wraps = 1 if self._rises >= self._falls else -1, np.zeros(len(seconds))
        wraps[known[len(known) - len(steps) :]] = direction * (direction * steps < -_LEAST_WRAP)
        passed = self.count + np.cumsum(wraps)
        self.count += int(wraps.sum())
        return passed


def _in_order(blocks: Iterable[Block], selection: Selection, time: int) -> Iterator[Block]:
    """Sort by time. The rows wait on disk, and only shuffled ones need memory, for their order."""
    width, count, last = len(selection.indices) + 1, 0, np.empty(0)
    rises = falls = False
    with scratch_file() as spool:
        for block in blocks:
            is_timed = ~np.isnan(block.values[:, time])
            yield block.only(~is_timed)
            rows = np.column_stack([block.values, block.lines])[is_timed]
            times = np.append(last, rows[:, time])
            rises |= bool((np.diff(times) > 0).any())
            falls |= bool((np.diff(times) < 0).any())
            count, last = count + len(rows), times[-1:]
            spool.write(rows.tobytes())
        spool.flush()
        starts = range(0, count, _ROWS_AT_ONCE)

        def read(start: int) -> Floats:
            spool.seek(8 * width * start)
            return np.frombuffer(spool.read(8 * width * _ROWS_AT_ONCE)).reshape(-1, width)

        if rises and falls:
            if isinstance(spool, BytesIO):
                every = np.frombuffer(spool.getvalue()).reshape(count, width)
            else:
                every = np.memmap(spool, float, "r", shape=(count, width))
            order = np.argsort(every[:, time], kind="stable")
            pieces = (np.array(every[order[start : start + _ROWS_AT_ONCE]]) for start in starts)
        elif falls:
            pieces = (read(start)[::-1] for start in reversed(starts))
        else:
            pieces = (read(start) for start in starts)
        yield from (Block(rows[:, :-1], rows[:, -1].astype(int), {}) for rows in pieces)
