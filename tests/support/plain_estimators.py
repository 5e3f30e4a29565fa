"""The other estimators as textbooks write them. Only the measurements come from the product."""

import numpy as np

from dremnet.node.model import make_source

from support.reference import adjugate


def _measurements(scenario):
    measured = make_source(scenario.setup()).measure(range(scenario.rounds + 1))
    return measured.phi[:, :, 0], measured.y[:, :, 0]


def _rounds(scenario):
    """Each round's number, weights and step size."""
    matrices, step = scenario.topology.matrices, scenario.resolved["estimator"]["step"]
    for k in range(1, scenario.rounds + 1):
        alpha = min(step["gain"] / (k + step["offset"]) ** step["power"], step.get("max", np.inf))
        yield k, np.array(matrices[(k - 1) % len(matrices)]), alpha


def _diffuse(scenario, adapt):
    """Every estimate, as [round, sensor, d]."""
    history = [scenario.initial_estimates()]
    for k, a, alpha in _rounds(scenario):
        atc = scenario.resolved["estimator"]["order"] == "atc"
        before = history[-1] if atc else a @ history[-1]
        after = np.array([adapt(theta, k, i, alpha) for i, theta in enumerate(before)])
        history.append(a @ after if atc else after)
    return np.array(history)


def lms(scenario):
    (phi, y), variance = _measurements(scenario), scenario.estimator.compensation

    def adapt(theta, k, i, alpha):
        return theta + alpha * (phi[k, i] * (y[k, i] - phi[k, i] @ theta) + variance * theta)

    return _diffuse(scenario, adapt)


def nlms(scenario):
    phi, y = _measurements(scenario)

    def adapt(theta, k, i, alpha):
        error = y[k, i] - phi[k, i] @ theta
        return theta + alpha * phi[k, i] * error / (1 + phi[k, i] @ phi[k, i])

    return _diffuse(scenario, adapt)


def kreisselmeier(scenario):
    (phi, y), settings = _measurements(scenario), scenario.resolved["estimator"]

    def adapt(theta, k, i, alpha):
        if k + 1 < scenario.dimension:
            return theta
        faded = phi[: k + 1, i].T * settings["forgetting"] ** np.arange(k, -1, -1)
        omega, outputs = faded @ phi[: k + 1, i], faded @ y[: k + 1, i]
        delta, mixed = np.linalg.det(omega), adjugate(omega) @ outputs
        return theta + alpha * delta * (mixed - delta * theta) / (settings["mu"] + delta**2)

    return _diffuse(scenario, adapt)


def local_pe(scenario):
    (phi, y), n, d = _measurements(scenario), scenario.sensors, scenario.dimension
    history, last_update = [scenario.initial_estimates()], [-d] * n
    for k, a, alpha in _rounds(scenario):
        theta, window = history[-1].copy(), [k - age for age in range(d)]
        for i in range(n if k >= d - 1 else 0):
            heard = [j for j in range(n) if a[i, j] > 0]
            delta = np.array([np.linalg.det(phi[window, j]) for j in heard])
            mixed = np.array([adjugate(phi[window, j]) @ y[window, j] for j in heard])
            if k - last_update[i] >= d and delta.any():
                innovation = delta @ (mixed - np.outer(delta, theta[i]))
                theta[i] += alpha * innovation / (scenario.estimator.mu + delta @ delta)
                last_update[i] = k
        history.append(theta)
    return np.array(history)


def least_squares(scenario):
    """By the normal equations. NaN until a sensor's information has full rank."""
    (phi, y), n, d = _measurements(scenario), scenario.sensors, scenario.dimension
    settings = scenario.resolved["estimator"]
    information, history = np.zeros((n, d, d + 1)), [np.full((n, d), np.nan)]
    for k, a, _ in _rounds(scenario):
        new = phi[k, :, :, None] * np.column_stack([phi[k], y[k]])[:, None, :]
        if settings["order"] == "atc":
            information = np.tensordot(a, settings["forgetting"] * information + new, 1)
        else:
            information = settings["forgetting"] * np.tensordot(a, information, 1) + new
        history.append(
            [
                np.linalg.solve(own[:, :d], own[:, d])
                if np.linalg.cond(own[:, :d]) < 1e5
                else np.full(d, np.nan)
                for own in information
            ]
        )
    return np.array(history)
