"""Where batches of trials run, if not in this process: on other cores, or on a Dask cluster."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from dremnet.node.common.errors import InputError, RunError


class Pending(Protocol):
    def result(self, timeout: float) -> Any:
        """Raises TimeoutError while the call is going on."""


class Workers(NamedTuple):
    submit: Callable[..., Pending]  # takes a function and its arguments
    size: int


class WorkersLostError(RunError):
    """No more trials can be done, through no fault of the scenario."""


@contextmanager
def worker_pool(jobs: int = 1, scheduler: str | None = None) -> Iterator[Workers | None]:
    """None stands for this process alone."""
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}.")
    if scheduler and jobs > 1:
        raise InputError("Give --jobs or --scheduler, not both.")
    if scheduler:
        from dremnet.simulator.cluster import cluster_workers

        with cluster_workers(scheduler) as workers:
            yield workers
    elif jobs > 1:
        from dremnet.simulator.cores import local_workers

        with local_workers(jobs) as workers:
            yield workers
    else:
        yield None


def attempt(call: bytes) -> bytes:
    """A worker's part: from a pickled function with its arguments to the pickled outcome."""
    try:
        function, *arguments = pickle.loads(call)
        return pickle.dumps(function(*arguments))
    except Exception as error:
        return pickle.dumps(error)


def unwrap(outcome: bytes) -> Any:
    value = pickle.loads(outcome)
    if isinstance(value, Exception):
        raise value
    return value
