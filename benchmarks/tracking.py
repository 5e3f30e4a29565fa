"""`kalman` on a moving target, against the same filter as a plain NumPy script."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

import dremnet
from benchmarks.measuring import Figure, medians, ratio

_TRIALS, _STEPS, _SETTLING = 100, 500, 100
_LOSS = [{"kind": "loss", "probability": 0.3}]


def figures(repeats: int) -> Iterator[Figure]:
    for what, most, exchanges, changes in (
        ("complete graph", 1.05, 1, {"topology.kind": "complete"}),
        ("ring, 1 exchange", 1.8, 1, {}),
        ("ring, 5 exchanges", 1.2, 5, {}),
        ("ring, 5 exchanges, 30% loss", 1.5, 5, {"faults": _LOSS}),
    ):
        run = _simulate(exchanges, changes)
        mse, bound = (curve[_SETTLING:].mean() for curve in (run.mse, run.cramer_rao))
        yield ratio(f"kalman, {what}: MSE / central filter's", mse, bound, "", at_most=most)
    for exchanges in (1, 5):
        both: dict[str, Callable[[], object]] = {
            "script": partial(_script, exchanges),
            "product": partial(_simulate, exchanges, {}),
        }
        seconds = medians({name: partial(_seconds, work) for name, work in both.items()}, repeats)
        what = f"kalman, exchanges = {exchanges}, 100 trials: simulate / script"
        yield ratio(what, seconds["product"], seconds["script"], "s", at_most=2)


def _seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def _simulate(exchanges: int, changes: Mapping[str, object]) -> dremnet.Run:
    timing = {"exchanges": exchanges, "record_every": exchanges, "rounds": exchanges * _STEPS}
    return dremnet.simulate(dremnet.load_scenario("moving-target", {**changes, **timing}), _TRIALS)


def _script(exchanges: int) -> list[float]:
    """The MSE after each time step, with all sensors and trials in each array."""
    scenario, random = dremnet.load_scenario("moving-target").resolved, np.random.default_rng(0)
    f, q = (np.array(scenario["drift"][key]) for key in ("transition", "covariance"))
    h, n = np.array(scenario["source"]["matrices"])[:, 0], scenario["sensors"]
    weights = (np.eye(n) + np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) / 3
    theta, root = np.tile(scenario["theta"], (_TRIALS, 1)), np.linalg.cholesky(q)
    mean, covariance = np.zeros((n, _TRIALS, 4)), np.tile(1e6 * np.eye(4), (n, _TRIALS, 1, 1))
    gained, mse = n * h[:, None, :, None] * h[:, None, None, :], []
    for _ in range(_STEPS):
        theta = theta @ f.T + random.normal(size=theta.shape) @ root.T
        y = h @ theta.T + random.normal(size=(n, _TRIALS))
        matrix = np.linalg.inv(f @ covariance @ f.T + q)
        vector = (matrix @ (mean @ f.T)[..., None])[..., 0] + n * h[:, None] * y[..., None]
        matrix = matrix + gained
        for _ in range(exchanges):
            matrix, vector = np.tensordot(weights, matrix, 1), np.tensordot(weights, vector, 1)
        covariance = np.linalg.inv(matrix)
        mean = (covariance @ vector[..., None])[..., 0]
        mse.append(float(np.square(mean - theta).sum(axis=-1).mean()))
    return mse
