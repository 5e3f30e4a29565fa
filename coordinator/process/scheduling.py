"""How the processes of `dremnet run` share the cores."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress


@contextmanager
def taking_turns() -> Iterator[None]:
    """Let this thread, and all that it starts, finish its sending before those that it wakes run.

    That is Linux's batch policy, which changes nobody's share of the cores.
    """
    with ExitStack() as stack:
        if sys.platform == "linux":
            with suppress(OSError):
                if os.sched_getscheduler(0) == os.SCHED_OTHER:  # or else the user has chosen
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
