"""Several simulations that share the workers."""

from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from dremnet.coordinator.process.interrupts import InterruptedRunError, stop_requests
from dremnet.coordinator.record.observer import Observer
from dremnet.node.common.errors import DivergenceError, RunError
from dremnet.node.rounds.round_step import divergence
from dremnet.results import Run
from dremnet.simulator.simulation import simulate_scenario
from dremnet.simulator.workers import Workers
from dremnet.workflows.variants import Variant

_MOST_AT_ONCE = 16  # each holds its record in this process


def simulate_each(
    variants: Sequence[Variant],
    folders: Sequence[Path | None],
    trials: int,
    observer: Observer,
    workers: Workers | None,
    overwrite: bool,
) -> Generator[tuple[str, Run | RunError], None, None]:
    """Each label in order, with its run or with how it diverged."""

    def simulate(index: int, watcher: Observer) -> Run | RunError:
        if stop.is_set():
            raise InterruptedRunError("Interrupted.")
        scenario, folder = variants[index].scenario, folders[index]
        try:
            run = simulate_scenario(scenario, trials, watcher, workers, folder, overwrite, stop)
        except DivergenceError as error:
            return error
        beyond = run.rounds[np.isinf(run.mse)]
        return divergence(beyond[0]) if np.isinf(run.mse[-1]) else run

    # Few trials make a single batch, so it takes several variants at once to occupy the workers.
    at_once = min(workers.size, _MOST_AT_ONCE) if workers else 1
    with stop_requests() as stop, ThreadPoolExecutor(at_once) as threads:
        ahead = range(len(variants)) if workers else ()
        futures = [threads.submit(simulate, index, Observer()) for index in ahead]
        try:
            for index, (label, _) in enumerate(variants):
                observer.notice(f"Simulating {label} ({index + 1} of {len(variants)}).")
                yield label, futures[index].result() if futures else simulate(index, observer)
        finally:
            stop.set()
