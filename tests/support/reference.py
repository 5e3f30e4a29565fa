"""The paper's two algorithms in matrix form. Only the measurements come from the product."""

import numpy as np

from dremnet.node.model import make_source


def adjugate(matrix):
    d = len(matrix)
    cofactors = np.empty((d, d))
    for i in range(d):
        for j in range(d):
            minor = np.delete(np.delete(matrix, i, axis=0), j, axis=1)
            cofactors[i, j] = (-1) ** (i + j) * np.linalg.det(minor)
    return cofactors.T


def reference(scenario, weights_of_round):
    """Every estimate, as [round, sensor, d]."""
    n, d, settings = scenario.sensors, scenario.dimension, scenario.resolved["estimator"]
    measured = make_source(scenario.setup()).measure(range(scenario.rounds + 1))
    phi, y = measured.phi[:, :, 0], measured.y[:, :, 0]
    mu, step = np.broadcast_to(settings["mu"], n)[:, None], settings["step"]
    history = [np.broadcast_to(settings["initial"], (n, d))]
    for k in range(1, scenario.rounds + 1):
        delta, mixed = np.zeros((n, 1)), np.zeros((n, d))
        for i in range(n if k >= d - 1 else 0):
            window = [k - age for age in range(d)]
            delta[i] = np.linalg.det(phi[window, i])
            mixed[i] = adjugate(phi[window, i]) @ y[window, i]
        alpha = min(step["gain"] / (k + step["offset"]) ** step["power"], step.get("max", np.inf))
        gain, a = alpha * delta / (mu + delta**2), np.array(weights_of_round(k))
        if settings["order"] == "cta":
            combined = a @ history[-1]
            history.append(combined + gain * (mixed - delta * combined))
        else:
            history.append(a @ (history[-1] + gain * (mixed - delta * history[-1])))
    return np.array(history)
