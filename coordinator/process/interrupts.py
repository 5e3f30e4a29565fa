"""Turns Ctrl-C and SIGTERM into a request to stop, so that a run ends with its files whole."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from dremnet.node.common.errors import RunError


class InterruptedRunError(RunError):
    """The run was stopped on request. Its folder holds the rounds done until then.

    Example:
        try:
            run = dremnet.simulate("example1", out="long")
        except dremnet.InterruptedRunError:  # Ctrl-C
            run = dremnet.load_run("long")
    """


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    requested = threading.Event()
    # Only the main thread may set signal handlers, so in any other thread none is set.
    ours = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if ours else ()
    before = [signal.signal(number, lambda *_: requested.set()) for number in numbers]
    try:
        yield requested
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
