"""How the error falls in the long run, by theory: the step size, and what leaves a floor.

Part 4 of Assumption 1 asks for 0 < α ≤ 1, Σα = ∞ and Σα² < ∞, from which a rate follows. A bias or
noise on the links overrules that rate, so those are checked after the step.
"""

from collections.abc import Iterator

import numpy as np

from dremnet.coordinator.scenario.drift import Walk
from dremnet.coordinator.scenario.source import Arx, Synthetic
from dremnet.diagnosis.examination import Examination
from dremnet.diagnosis.findings import Finding, ok, warning
from dremnet.node.common.output import name_sensors
from dremnet.node.protocol.estimator_settings import StepSize

_MOST_SHOWN = 6


def check_step(exam: Examination) -> Iterator[Finding]:
    scenario, method = exam.scenario, exam.method
    if not exam.is_linear:
        return
    if exam.is_tracking and method.is_known and not method.predicts:
        yield warning(
            f"θ follows linear dynamics, which '{scenario.estimator.kind}' does not know, so it "
            "lags behind. There is no theory for its rate."
        )
    elif exam.is_tracking:
        yield ok("There is no theory for the rate here, so the simulation decides.")
    elif not scenario.has_theta_for_each:
        yield _check_rate(exam)
    if scenario.has_theta_for_each:
        yield ok("The theory is for one shared θ, so it gives no rate here.")


def _check_rate(exam: Examination) -> Finding:
    scenario, method, diagnosis, step = exam.scenario, exam.method, exam.diagnosis, exam.method.step
    if not method.is_known:
        return ok("The theory does not cover a plug-in, so the simulation decides.")
    source, forgetting = scenario.source, method.forgetting or 1
    noisy = not isinstance(source, Synthetic) or bool(np.any(source.noise_variance))
    diagnosis.decay_exponent = 1.0
    summary, flaws = "This estimator has no step size.", list[str]()
    if step:
        summary, flaws = _examine_step(exam, step, noisy)
    keeps_moving = not (step and np.any(step.power))
    if forgetting < 1 and noisy and keeps_moving:
        diagnosis.decay_exponent = 0.0
        flaws.append(
            f"Forgetting keeps about {1 / (1 - forgetting):,.0f} rounds in mind, so noise leaves "
            "an error that never dies away."
        )
    if scenario.drift:
        tracks = keeps_moving and method.forgetting != 1
        if method.predicts:  # A Kalman filter treats a θ that jumps as if it stood still.
            tracks = scenario.dynamics.is_random
        # Only an estimator that tracks a random walk has an error that settles at a level.
        diagnosis.decay_exponent = 0.0 if tracks and isinstance(scenario.drift, Walk) else None
        if not tracks:
            flaws.append("θ drifts, but the estimator gives new measurements ever less weight.")
    stops = bool(step and np.min(step.power) > 1)
    return warning(" ".join(flaws), serious=stops) if flaws else ok(summary)


def _examine_step(exam: Examination, step: StepSize, noisy: bool) -> tuple[str, list[str]]:
    """Note how fast the MSE falls. Return what to say if all is well, and the flaws if not."""
    diagnosis, flaws = exam.diagnosis, []
    # Of steps that differ by sensor, the one that falls most slowly soon outweighs the rest.
    first, power = float(np.max(step.at(range(1, 2)))), float(np.min(step.power))
    diagnosis.decay_exponent = power if power < 1 else None
    summary = f"α(1) = {first:.3g}, α never increases, Σα = ∞ and Σα² < ∞."
    if first > 1 and exam.method.mixes:
        flaws.append(
            f"α(1) = {first:g} > 1, against the paper's condition α ≤ 1. Steps above 1 overshoot"
            + (", and those above 2 can enlarge the error." if first > 2 else ".")
        )
    if power > 1:
        flaws.append(f"The step falls as k^-{power:g}, so Σα is finite and the estimates stop.")
    elif power == 1:
        if exam.pull:
            # The network mean's error ν obeys ν(k) = (1 - α(k)·pull) ν(k-1) + α(k)·noise.
            diagnosis.rho = rho = exam.pull * float(np.mean(step.gain))
            diagnosis.decay_exponent = exponent = min(1.0, 2 * rho)
            rate = f"With ρ = {rho:.3g}, the MSE falls as k^-{exponent:.3g} in the long run."
            summary += f" {rate}"
            if exponent < 0.8:
                flaws.append(f"The gain is too small for the full rate of 1/k. {rate}")
    elif exam.method.forgetting == 1 or not noisy:
        diagnosis.decay_exponent = 1.0 if noisy else None
        summary = f"α(1) = {first:.3g}, and Σα = ∞."
    elif power == 0:
        flaws.append(f"The step size is constant ({first:g}), so Σα² = ∞ and noise leaves a floor.")
    elif power <= 0.5:
        flaws.append(f"With the power {power:g}, Σα² = ∞, which the paper's proof does not cover.")
    return summary, flaws


def check_bias(exam: Examination) -> Iterator[Finding]:
    scenario = exam.scenario
    if not exam.is_linear:
        if exam.method.is_known:
            yield warning(
                f"'{scenario.estimator.kind}' takes each y for Hθ plus noise, which may not hold "
                "here.",
                "For a y that is not linear in θ, write a dremnet.Algorithm that knows the source.",
                serious=True,
            )
        return
    if scenario.has_theta_for_each:
        yield warning(
            "Each sensor has a θ of its own, and neighbours with another θ pull its estimate away. "
            "There is no theory for this model, so the simulation decides."
        )
    for finding in _check_measurements(exam):
        if finding.severity != "ok":
            exam.diagnosis.decay_exponent = 0.0
        yield finding


def _check_measurements(exam: Examination) -> Iterator[Finding]:
    """Check for bias from faulty sensors, feedback and noisy regressors.

    The last two cause a bias in spite of the paper's Remarks 1 and 2.
    """
    source, method = exam.scenario.source, exam.method
    if faulty := sorted(exam.scenario.faulty_sensors):
        who = f"Wrong numbers come from {name_sensors(faulty)}"
        if method.trim >= len(faulty):
            yield ok(f"{who}, which trim = {method.trim} covers.")
        else:
            yield warning(f"{who}, and can pull the others' estimates away.")
    if not isinstance(source, Synthetic):
        return
    variance, undone = float(np.mean(source.regressor_noise_variance)), method.compensation
    if np.isclose(variance, undone, rtol=1e-3, atol=0):
        if variance:
            yield ok("The compensation undoes the bias from regressor noise.")
    elif method.is_known:
        cause = "Noise in the regressors" if variance > undone else "Too much compensation"
        message = f"{cause} biases the estimate, and more rounds do not help."
        yield warning(message + _describe_limit(exam, variance - undone), serious=True)
    else:
        yield warning("Noise in the regressors biases an estimator that does not undo it.")
    if isinstance(source, Arx) and np.any(source.noise_variance) and method.is_known:
        if method.has_window:
            yield warning(
                "Feedback biases the estimate: the regressors hold past outputs, so the window "
                "correlates with its own noise. More rounds do not help.",
                serious=True,
            )
        elif (method.forgetting or 1) < 1:
            yield warning("With feedback, forgetting leaves a bias of the order of 1 - λ.")
        else:
            yield ok("The regressors hold past outputs, which this estimator tolerates.")


def _describe_limit(exam: Examination, variance: float) -> str:
    signals, theta = exam.signals, np.array(exam.scenario.theta)
    if signals is None or theta.ndim != 1 or len(theta) > _MOST_SHOWN:
        return ""
    r = signals.pooled()[:-1, :-1]
    gram = r.T @ r / signals.counts.sum()
    if not np.isfinite(gram).all():
        return ""
    # Least squares tends to (E φφ' + σ²I)⁻¹ E φφ' θ, and the other estimators to much the same.
    limit = np.linalg.pinv(gram + variance * np.eye(len(gram))) @ gram @ theta
    found, truth = (", ".join(f"{value:.2g}" for value in row) for row in (limit, theta))
    return f" Expect about ({found}) in place of ({truth})."


def check_noise(exam: Examination) -> Iterator[Finding]:
    """Note link noise and triggers, under which theory gives no rate for the error."""
    has_noisy_links = any(fault.kind == "noise" for fault in exam.scenario.faults)
    if has_noisy_links or exam.scenario.estimator.trigger:
        exam.diagnosis.decay_exponent = None
    if has_noisy_links and exam.is_linear:
        yield warning(
            "Noise on links enters each round's average, however small the step. It leaves a "
            "floor with a constant step, and an error that grows with one that falls."
        )
