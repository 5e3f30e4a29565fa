"""Lays figures out and turns them into PNG and PDF, on several cores where forking is safe."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from io import BytesIO
from multiprocessing.connection import Connection
from typing import NamedTuple

import matplotlib.backends.backend_pdf  # noqa: F401  # Forked children need not load it again.
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import FixedLocator

_MOST_PROCESSES = 4
_PAD = 0.55  # around the panels, in font sizes; twice that between them


class Rendered(NamedTuple):
    png: bytes
    pdf: bytes


def render_all(figures: Sequence[Figure]) -> list[Rendered]:
    """Render in parallel. If a child fails, its figures are redone here, so the error is raised."""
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


def png_of(figure: Figure) -> bytes:
    """The figure as PNG without a text chunk, so that `is_ours` can tell it from a user's own."""
    png = BytesIO()
    figure.savefig(png, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return png.getvalue()


def settle(figure: Figure) -> None:
    """Fit the panels between the legend and the notes, once for every format."""
    # The ticks are fixed, or a resized panel would get other labels than those measured.
    for panel in figure.axes:
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(FixedLocator(list(axis.get_majorticklocs())))
    top = min(
        (key.get_window_extent().y0 / figure.bbox.height for key in figure.legends), default=1
    )
    aspects = [panel.get_aspect() for panel in figure.axes]
    for panel in figure.axes:
        panel.set_aspect("auto")  # Otherwise the room beside a square panel would count as margin.
        panel.apply_aspect()
    TightLayoutEngine(pad=_PAD, h_pad=2 * _PAD, w_pad=2 * _PAD, rect=(0, 0, 1, top)).execute(figure)
    for panel, aspect in zip(figure.axes, aspects, strict=True):
        panel.set_aspect(aspect)
        panel.apply_aspect()
