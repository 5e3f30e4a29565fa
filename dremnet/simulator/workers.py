"""The interface of workers that run batches of trials, and workers as processes on this machine.

Each process has a pipe of its own, so it can be killed at any moment. The workers of a library's
pool share a queue, which one that dies in mid-message leaves blocked.
"""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple

from dremnet.node.common.errors import RunError

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

# A function that waits the given seconds for a call's outcome, and then raises TimeoutError.
Pending = Callable[[float], Any]


class Workers(NamedTuple):
    submit: Callable[..., Pending]  # takes a function and its arguments
    size: int


class WorkersLostError(RunError):
    """No more trials can be done, through no fault of the scenario."""


def attempt(call: bytes) -> bytes:
    """In a worker, call a pickled function with its arguments, and pickle the result or error."""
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


@contextmanager
def local_workers(jobs: int) -> Iterator[Workers]:
    from concurrent.futures import ThreadPoolExecutor  # slow to load, like multiprocessing

    idle: SimpleQueue[Connection] = SimpleQueue()

    def run(*call: Any) -> Any:
        pipe = idle.get()
        try:
            pipe.send_bytes(pickle.dumps(call))
            outcome = pipe.recv_bytes()
        except (EOFError, OSError) as error:
            raise WorkersLostError(
                "A worker process died. If memory ran out, lower --jobs."
            ) from error
        finally:
            idle.put(pipe)
        return unwrap(outcome)

    context, threads = _context(), ThreadPoolExecutor(jobs)
    with ExitStack() as pipes, ExitStack() as stack:
        stack.callback(threads.shutdown, cancel_futures=True)
        for _ in range(jobs):
            try:
                ours, theirs = context.Pipe()
                idle.put(pipes.enter_context(ours))
                with theirs:
                    process = context.Process(target=_serve, args=(theirs, os.getpid()))
                    process.start()
            except OSError as error:
                cause = f"Cannot start {jobs} worker processes: {error.strerror}."
                raise RunError(f"{cause} Lower --jobs, or raise the limits of `ulimit`.") from error
            stack.callback(_end, process)
        yield Workers(lambda *call: threads.submit(run, *call).result, jobs)


def _context() -> Any:
    """How to start workers: by forking, which is quick, if this process has no other thread."""
    import multiprocessing

    with suppress(OSError):
        if len(list(Path("/proc/self/task").iterdir())) == 1:
            return multiprocessing.get_context("fork")
    # Unlike those of multiprocessing's "spawn", loky's processes do not rerun the caller's script.
    from loky.backend import get_context

    return get_context("loky")


def _end(process: Any) -> None:
    if process.is_alive():
        os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))  # Windows has no SIGKILL
    process.join()


def _serve(pipe: "Connection", parent: int) -> None:
    """A worker's loop. It leaves Ctrl-C to the parent, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send_bytes(attempt(pipe.recv_bytes()))
