"""Starts the fork server. This module imports little, so the server loads while dremnet does."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from dremnet.node.common.platforms import ONE_BLAS_THREAD


@contextmanager
def _batch_scheduling() -> Iterator[None]:
    """Keep this thread and its children from being preempted by the receivers that they wake.

    That is Linux's batch policy, which changes nobody's share of the cores.
    """
    with ExitStack() as stack:
        if sys.platform == "linux":
            with suppress(OSError):
                # any other policy is the user's choice
                if os.sched_getscheduler(0) == os.SCHED_OTHER:
                    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                    stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


@contextmanager
def start_fork_server() -> Iterator[subprocess.Popen[bytes]]:
    """Start the fork server. It is slow to load, so call this before preparing the run."""
    search_path = filter(None, sys.path)
    with (
        _batch_scheduling(),
        subprocess.Popen(
            # -P, or a user's own queue.py in the working directory would hide the library's.
            [sys.executable, "-P", "-m", "dremnet.node.process.fork_server"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_BLAS_THREAD | {"PYTHONPATH": os.pathsep.join(search_path)},
            process_group=0,  # Ctrl-C is for the coordinator, which ends the run in order
        ) as process,
    ):
        yield process
