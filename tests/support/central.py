"""Central estimators in plain NumPy, which share no code with the product."""

import numpy as np

from dremnet.node.model import make_source


def measurements(scenario, trials=1):
    """Each sensor's y in each time step from 0, as a list of [time step, trial, row]."""
    steps = scenario.rounds + 1
    y = make_source(scenario.setup(range(trials))).measure(range(steps)).by_round(steps).y
    return [y[:, i, :, : len(h)] for i, h in enumerate(scenario.source.matrices)]


def stacked(scenario):
    """All sensors' rows, and the variance of each."""
    matrices, variances = scenario.source.matrices, scenario.source.noise_variance
    return np.vstack(matrices), np.repeat(
        np.broadcast_to(variances, len(matrices)), [len(h) for h in matrices]
    )


def weighted_least_squares(scenario):
    """The first trial's estimate from rounds 1 to the last, and its covariance."""
    h, variances = stacked(scenario)
    mean_y = np.concatenate(measurements(scenario), axis=-1)[1:, 0].mean(axis=0)
    information = h.T @ (h / variances[:, None])
    return np.linalg.solve(information, h.T @ (mean_y / variances)), np.linalg.inv(
        scenario.rounds * information
    )


def kalman_filter(scenario, prior_variance=1e6):
    """The first trial's estimates and the traces of their covariances, from time step 1 on."""
    f, q = np.array(scenario.drift.transition), np.array(scenario.drift.covariance)
    h, variances = stacked(scenario)
    mean, covariance, means, traces = np.zeros(len(f)), prior_variance * np.eye(len(f)), [], []
    for y in np.concatenate(measurements(scenario), axis=-1)[1:, 0]:
        mean, covariance = f @ mean, f @ covariance @ f.T + q
        gain = np.linalg.solve(h @ covariance @ h.T + np.diag(variances), h @ covariance).T
        kept = np.eye(len(f)) - gain @ h
        mean = mean + gain @ (y - h @ mean)
        covariance = kept @ covariance @ kept.T + gain * variances @ gain.T
        means.append(mean)
        traces.append(np.trace(covariance))
    return np.array(means), np.array(traces)
