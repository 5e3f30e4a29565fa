"""Turns figures into PNG and PDF, on several cores where a process can be forked safely."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from io import BytesIO
from multiprocessing.connection import Connection
from typing import NamedTuple

import matplotlib.backends.backend_pdf  # noqa: F401  # once, and not in each process
from matplotlib.figure import Figure

from dremnet.display.report.layout import settle
from dremnet.display.report.png import png_of

_MOST_PROCESSES = 4


class Rendered(NamedTuple):
    png: bytes
    pdf: bytes


def render_all(figures: Sequence[Figure]) -> list[Rendered]:
    """What a child process does not deliver is rendered here, so its errors are raised here."""
    step = min(_processes(), len(figures))
    done: dict[int, Rendered] = {}
    with ExitStack() as stack:
        pipes: list[Connection] = []
        with suppress(OSError):  # there is no room for another process
            for first in range(1, step):
                pipes.append(_start_child(figures, range(first, len(figures), step), stack))
        done |= {index: _render(figures[index]) for index in range(0, len(figures), step or 1)}
        for pipe in pipes:
            with suppress(EOFError, OSError):
                done |= pipe.recv()
    return [done.get(index) or _render(figure) for index, figure in enumerate(figures)]


def _processes() -> int:
    if sys.platform != "linux" or threading.active_count() > 1:
        return 1
    return min(len(os.sched_getaffinity(0)), _MOST_PROCESSES)


def _start_child(figures: Sequence[Figure], share: range, stack: ExitStack) -> Connection:
    def work() -> None:
        ours.close()  # so that sending fails, rather than waits, if the parent was killed
        with suppress(Exception, KeyboardInterrupt):
            theirs.send({index: _render(figures[index]) for index in share})

    ours, theirs = multiprocessing.Pipe(duplex=False)
    stack.enter_context(ours)
    child = multiprocessing.get_context("fork").Process(target=work)
    with theirs:
        child.start()
    stack.callback(child.join)
    stack.callback(child.kill)
    return ours


def _render(figure: Figure) -> Rendered:
    settle(figure)
    png, pdf = png_of(figure), BytesIO()
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})  # the same bytes each time
    return Rendered(png, pdf.getvalue())
