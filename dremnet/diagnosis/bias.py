"""The paper's Remarks 1 and 2 claim that feedback and noisy regressors do no harm. They do."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Arx, Synthetic
from dremnet.diagnosis.findings import LEAST_SQUARES, Diagnosis
from dremnet.diagnosis.signals import MIXING_KINDS, Signals

_MOST_SHOWN = 6


def check_bias(diagnosis: Diagnosis, scenario: Scenario, signals: Signals | None) -> None:
    source, estimator = scenario.source, scenario.estimator
    if not isinstance(source, Synthetic):
        return
    variance = float(np.mean(source.regressor_noise_variance))
    undone = estimator.compensation if estimator.kind == "lms" else 0.0
    if not np.isclose(variance, undone, rtol=1e-3, atol=0):
        cause = "Noise in the regressors" if variance > undone else "Too much compensation"
        diagnosis.warn(
            "bias",
            f"{cause} biases the estimate, and more rounds do not help."
            + _describe_limit(scenario, signals, variance - undone),
            "Only LMS can undo regressor noise: --set estimator.kind=lms "
            f"--set estimator.compensation={variance:g}.",
            serious=True,
        )
    elif variance:
        diagnosis.note("bias", "The compensation undoes the bias from regressor noise.")
    if not (isinstance(source, Arx) and np.any(source.noise_variance)):
        return
    if estimator.kind in MIXING_KINDS and estimator.extension == "window":
        diagnosis.warn(
            "bias",
            "Feedback biases the estimate: the regressors hold past outputs, so the window "
            "correlates with its own noise. More rounds do not help.",
            f"Use --set estimator.extension=kreisselmeier or {LEAST_SQUARES}.",
            serious=True,
        )
    elif estimator.forgetting < 1 and estimator.kind in (*MIXING_KINDS, "least-squares"):
        diagnosis.warn(
            "bias",
            "With feedback, forgetting leaves a bias of the order of 1 - λ.",
            "Use --set estimator.forgetting=1.",
        )
    else:
        diagnosis.note("bias", "The regressors hold past outputs, which this estimator tolerates.")


def _describe_limit(scenario: Scenario, signals: Signals | None, variance: float) -> str:
    if signals is None or scenario.dimension > _MOST_SHOWN or scenario.theta is None:
        return ""
    r = signals.pooled()[:-1, :-1]
    gram = r.T @ r / signals.counts.sum()
    if not np.isfinite(gram).all():
        return ""
    # Least squares tends to (E φφ' + σ²I)⁻¹ E φφ' θ, and the other estimators to much the same.
    limit = np.linalg.pinv(gram + variance * np.eye(len(gram))) @ gram @ scenario.theta
    found, truth = (", ".join(f"{value:.2g}" for value in row) for row in (limit, scenario.theta))
    return f" Expect about ({found}) in place of ({truth})."
