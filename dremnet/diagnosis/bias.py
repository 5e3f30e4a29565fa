"""Bias: from false sensors, and from feedback and noisy regressors, despite Remarks 1 and 2."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Arx, Synthetic
from dremnet.diagnosis.findings import Diagnosis
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.signals import Signals
from dremnet.node.common.output import name_sensors

_MOST_SHOWN = 6


def check_bias(
    diagnosis: Diagnosis, scenario: Scenario, method: Method, signals: Signals | None
) -> None:
    source, before = scenario.source, len(diagnosis.findings)
    if faulty := sorted(scenario.faulty_sensors):
        who = f"Wrong numbers come from {name_sensors(faulty)}"
        if method.trim >= len(faulty):
            diagnosis.confirm("bias", f"{who}, which trim = {method.trim} covers.")
        else:
            diagnosis.warn("bias", f"{who}, and can pull the others' estimates away.")
    if isinstance(source, Synthetic):
        _check_regressor_noise(diagnosis, scenario, method, signals, source)
    if isinstance(source, Arx) and np.any(source.noise_variance) and method.is_known:
        _check_feedback(diagnosis, method)
    if any(finding.severity != "ok" for finding in diagnosis.findings[before:]):
        diagnosis.decay_exponent = 0.0


def check_messages(diagnosis: Diagnosis, scenario: Scenario) -> None:
    """Note link noise and triggers, under which theory gives no rate for the error."""
    if any(fault.kind == "noise" for fault in scenario.faults):
        diagnosis.decay_exponent = None
        diagnosis.warn(
            "noise",
            "Noise on links enters each round's average, however small the step. It leaves a "
            "floor with a constant step, and an error that grows with one that falls.",
        )
    if scenario.estimator.trigger:
        diagnosis.decay_exponent = None


def _check_regressor_noise(
    diagnosis: Diagnosis,
    scenario: Scenario,
    method: Method,
    signals: Signals | None,
    source: Synthetic,
) -> None:
    variance, undone = float(np.mean(source.regressor_noise_variance)), method.compensation
    if np.isclose(variance, undone, rtol=1e-3, atol=0):
        if variance:
            diagnosis.confirm("bias", "The compensation undoes the bias from regressor noise.")
    elif method.is_known:
        cause = "Noise in the regressors" if variance > undone else "Too much compensation"
        limit = _describe_limit(scenario, signals, variance - undone)
        message = f"{cause} biases the estimate, and more rounds do not help.{limit}"
        diagnosis.warn("bias", message, serious=True)
    else:
        diagnosis.warn("bias", "Noise in the regressors biases an estimator that does not undo it.")


def _check_feedback(diagnosis: Diagnosis, method: Method) -> None:
    if method.has_window:
        diagnosis.warn(
            "bias",
            "Feedback biases the estimate: the regressors hold past outputs, so the window "
            "correlates with its own noise. More rounds do not help.",
            serious=True,
        )
    elif (method.forgetting or 1) < 1:
        diagnosis.warn("bias", "With feedback, forgetting leaves a bias of the order of 1 - λ.")
    else:
        diagnosis.confirm(
            "bias", "The regressors hold past outputs, which this estimator tolerates."
        )


def _describe_limit(scenario: Scenario, signals: Signals | None, variance: float) -> str:
    if signals is None or scenario.dimension > _MOST_SHOWN or np.ndim(scenario.theta or 0) != 1:
        return ""
    theta = np.array(scenario.theta)
    r = signals.pooled()[:-1, :-1]
    gram = r.T @ r / signals.counts.sum()
    if not np.isfinite(gram).all():
        return ""
    # Least squares tends to (E φφ' + σ²I)⁻¹ E φφ' θ, and the other estimators to much the same.
    limit = np.linalg.pinv(gram + variance * np.eye(len(gram))) @ gram @ theta
    found, truth = (", ".join(f"{value:.2g}" for value in row) for row in (limit, theta))
    return f" Expect about ({found}) in place of ({truth})."
