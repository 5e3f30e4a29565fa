"""Assumption 1, part 4: 0 < α ≤ 1, Σα = ∞ and Σα² < ∞, and the rate that follows from it."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.drift import Walk
from dremnet.coordinator.scenario.source import Synthetic
from dremnet.diagnosis.findings import Diagnosis
from dremnet.diagnosis.method import Method


def check_steps(
    diagnosis: Diagnosis, scenario: Scenario, method: Method, pull: float | None
) -> None:
    """Check the step size. `pull` is the share of the error that a step of 1 corrects."""
    if not method.is_known:
        diagnosis.confirm("step", "The theory does not cover a plug-in, so the simulation decides.")
        return
    noisy = not isinstance(scenario.source, Synthetic) or bool(
        np.any(scenario.source.noise_variance)
    )
    forgetting, faults = method.forgetting or 1, list[str]()
    exponent: float | None = 1.0
    summary = "This estimator has no step size."
    if method.step:
        exponent, summary = _examine_step(diagnosis, method, pull, noisy, faults)
    keeps_moving = not np.any(method.step.power) if method.step else True
    if forgetting < 1 and noisy and (keeps_moving or not method.step):
        exponent = 0.0
        faults.append(
            f"Forgetting keeps about {1 / (1 - forgetting):,.0f} rounds in mind, so noise leaves "
            "an error that never dies away."
        )
    diagnosis.decay_exponent = exponent
    if scenario.drift:
        tracks = keeps_moving and method.forgetting != 1
        if method.predicts:  # A Kalman filter takes a θ that jumps for one that stands still.
            tracks = scenario.model.dynamics.is_random
        # Only an estimator that tracks a random walk has an error that settles at a level.
        diagnosis.decay_exponent = 0.0 if tracks and isinstance(scenario.drift, Walk) else None
        if not tracks:
            faults.append("θ drifts, but the estimator gives new measurements ever less weight.")
    if faults:
        is_finite = bool(method.step and np.min(method.step.power) > 1)
        diagnosis.warn("step", " ".join(faults), serious=is_finite)
    else:
        diagnosis.confirm("step", summary)


def _examine_step(
    diagnosis: Diagnosis, method: Method, pull: float | None, noisy: bool, faults: list[str]
) -> tuple[float | None, str]:
    """The exponent with which the MSE falls, and what to say if nothing is added to `faults`."""
    assert method.step
    # Of steps that differ by sensor, the one that falls most slowly soon outweighs the rest.
    first, power = method.first_step, float(np.min(method.step.power))
    exponent: float | None = power
    summary = f"α(1) = {first:.3g}, α never increases, Σα = ∞ and Σα² < ∞."
    if first > 1 and method.mixing:
        faults.append(
            f"α(1) = {first:g} > 1, against the paper's condition α ≤ 1. Steps above 1 overshoot"
            + (", and those above 2 can enlarge the error." if first > 2 else ".")
        )
    if power > 1:
        exponent = None
        faults.append(f"The step falls as k^-{power:g}, so Σα is finite and the estimates stop.")
    elif power == 1:
        # The network mean's error ν obeys ν(k) = (1 - α(k)·pull) ν(k-1) + α(k)·noise.
        diagnosis.rho = rho = pull * float(np.mean(method.step.gain)) if pull else None
        exponent = min(1.0, 2 * rho) if rho else None
        if rho:
            rate = f"With ρ = {rho:.3g}, the MSE falls as k^-{exponent:.3g} in the long run."
            summary += f" {rate}"
            faults += [f"The gain is too small for the full rate of 1/k. {rate}"] * (2 * rho < 0.8)
    elif method.forgetting == 1 or not noisy:
        exponent, summary = 1.0 if noisy else None, f"α(1) = {first:.3g}, and Σα = ∞."
    elif power == 0:
        faults.append(
            f"The step size is constant ({first:g}), so Σα² = ∞ and noise leaves a floor."
        )
    elif power <= 0.5:
        faults.append(f"With the power {power:g}, Σα² = ∞, which the paper's proof does not cover.")
    return exponent, summary
