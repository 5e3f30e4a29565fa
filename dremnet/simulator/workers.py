"""Where batches of trials run, if not in this process: on other cores, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from dremnet.node.common.errors import InputError, RunError

_CONNECT_SECONDS = 10


class Workers(NamedTuple):
    submit: Callable[..., Any]  # gives a future
    size: int


@contextmanager
def worker_pool(jobs: int = 1, scheduler: str | None = None) -> Iterator[Workers | None]:
    """None stands for this process alone."""
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}.")
    if scheduler and jobs > 1:
        raise InputError("Give --jobs or --scheduler, not both.")
    if scheduler:
        with _cluster(scheduler) as workers:
            yield workers
    elif jobs > 1:
        # Unlike the standard library's pool, this one does not run the caller's script again.
        from loky import ProcessPoolExecutor

        pool = ProcessPoolExecutor(jobs, initializer=_follow, initargs=(os.getpid(),))
        try:
            yield Workers(pool.submit, jobs)
        finally:
            pool.shutdown(kill_workers=True)
    else:
        yield None


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'distributed>=2024.8'.") from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise RunError(f"The Dask scheduler at {address} has no workers.") from error
        threads = sum(client.nthreads().values())
        yield Workers(lambda *call: client.submit(*call, pure=False), threads)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
