"""Chooses local or remote workers for a simulation, and runs the remote ones on a Dask cluster.

Dask shuts down a worker that cannot unpickle a task. So calls and outcomes travel as bytes, which
only a worker with the right dremnet opens, and the scheduler needs no dremnet at all.
"""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import metadata
from typing import Any

from dremnet.node.common.errors import InputError, RunError
from dremnet.simulator.workers import Pending, Workers, WorkersLostError, local_workers, unwrap

_PATIENCE_SECONDS = 10  # for the scheduler to answer, and for a worker to join
_TRANSFER_SECONDS = 120
_LOOK_SECONDS = 1


@contextmanager
def worker_pool(
    jobs: int = 1, scheduler: str | None = None, tasks: int = sys.maxsize
) -> Iterator[Workers | None]:
    """The workers, or None to work in this process. Local ones are limited by cores and `tasks`."""
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}.")
    if scheduler and jobs > 1:
        raise InputError("Give --jobs or --scheduler, not both.")
    if scheduler:
        with cluster_workers(scheduler) as workers:
            yield workers
    elif (jobs := min(jobs, tasks, max(os.cpu_count() or 1, 2))) > 1:
        with local_workers(jobs) as workers:
            yield workers
    else:
        yield None


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: pip install 'distributed>=2024.8'.") from error
    with _without_dask_logs():
        try:
            client = Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise RunError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
        with client:
            cluster = _Cluster(client, address)
            yield Workers(cluster.submit, cluster.check())


class _Cluster:
    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address, self._guarded = client, address, _guarded()
        self._looked = self._had_workers = time.monotonic()

    def check(self) -> int:
        """Refuse a cluster that cannot do the work, or else count its threads."""
        with self._explaining():
            while not (threads := self._count_threads()):
                time.sleep(0.1)
            versions = self._client.get_versions()
            ours = ".".join(map(str, sys.version_info[:2]))
            members = {self._address: versions["scheduler"], **versions["workers"]}
            for name, found in members.items():
                if not (theirs := found["packages"]["python"]).startswith(f"{ours}."):
                    raise RunError(f"Dask at {name} runs on Python {theirs}, but {ours} is needed.")
            for name, outcome in self._client.run(self._guarded, pickle.dumps((int,))).items():
                if isinstance(outcome, str):
                    raise RunError(f"The Dask worker at {name} {outcome}")
        return threads

    def submit(self, *call: Any) -> Pending:
        with self._explaining():
            future = self._client.submit(self._guarded, pickle.dumps(call), pure=False)
        return partial(self._outcome, future)

    def _outcome(self, future: Any, timeout: float) -> Any:
        with self._explaining():
            try:
                future.exception(timeout)  # waits for the work, but not for its transfer
                outcome = future.result(_TRANSFER_SECONDS)
            except TimeoutError:
                outcome = None
                if time.monotonic() > self._looked + _LOOK_SECONDS:
                    self._count_threads()
        if outcome is None:
            raise TimeoutError
        if isinstance(outcome, str):
            raise WorkersLostError(f"A Dask worker that joined later {outcome}")
        return unwrap(outcome)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            yield
        except RunError:
            raise
        except KilledWorker as error:
            raise WorkersLostError(
                "Each Dask worker that took a batch of trials died. Memory may have run out."
            ) from error
        except Exception as error:
            if self._client.status == "running" and not isinstance(error, OSError | CancelledError):
                raise WorkersLostError(f"Dask at {self._address} failed: {error}") from error
            raise WorkersLostError(f"Lost the Dask scheduler at {self._address}.") from error

    def _count_threads(self) -> int:
        """Count the threads. Raise if there have long been none, as Dask would wait for ever."""
        threads: int = sum(self._client.nthreads(callback_timeout=_PATIENCE_SECONDS).values())
        self._looked = time.monotonic()
        if threads:
            self._had_workers = self._looked
        elif self._looked > self._had_workers + _PATIENCE_SECONDS:
            raise WorkersLostError(f"The Dask scheduler at {self._address} has no workers.")
        return threads


def _guarded() -> Callable[[bytes], bytes | str]:
    """The function that workers run. It is nested, so Dask sends its code and needs no dremnet."""
    version = metadata.version("dremnet")

    def guarded(call: bytes) -> bytes | str:
        """The outcome, or what is wrong with this worker."""
        remedy = f"Install dremnet {version} on every worker."
        try:
            if (theirs := metadata.version("dremnet")) != version:
                return f"has dremnet {theirs}. {remedy}"
            from dremnet.simulator.workers import attempt
        except ImportError as error:
            return f"cannot load dremnet ({error}). {remedy}"
        return attempt(call)

    return guarded


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Silence Dask's logs, which are tracebacks of the faults that this module explains."""
    import logging  # slow to load

    loggers = map(logging.getLogger, ("distributed", "distributed.client"))
    levels = {logger: logger.level for logger in loggers}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
