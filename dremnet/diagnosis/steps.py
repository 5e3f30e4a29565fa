"""Assumption 1, part 4: 0 < α ≤ 1, Σα = ∞ and Σα² < ∞. No step size can increase."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import Diagnosis
from dremnet.node.estimators.settings import StepSize

_VANISH = "Use a step that falls as 1/k, such as --set 'estimator.step={gain=20, offset=20}'."


def check_steps(diagnosis: Diagnosis, scenario: Scenario) -> None:
    settings = scenario.resolved["estimator"]
    kind, step, forgetting = settings["kind"], settings["step"], settings["forgetting"]
    noisy = bool(np.any(scenario.resolved["source"].get("noise_variance", 1)))
    if kind == "least-squares":
        if forgetting < 1 and noisy:
            diagnosis.warn(
                "step",
                f"Forgetting keeps about {1 / (1 - forgetting):,.0f} rounds in mind, so the error "
                "settles at a floor.",
                "If θ is constant, use --set estimator.forgetting=1.",
            )
        else:
            diagnosis.note("step", "Least squares has no step size.")
        return
    before, power, first = len(diagnosis.findings), step["power"], first_step(scenario)
    mixes = kind in ("drem", "local-pe")
    # With a memory that never fades, ȳ/δ itself converges, whatever the step.
    averages = mixes and settings["extension"] == "kreisselmeier" and forgetting == 1
    if power > 1:
        diagnosis.fail(
            "step",
            f"The step size falls as k^-{power:g}, so Σα is finite and the estimates stop short.",
            "Use --set estimator.step.power=1, or any power above 0.5 and up to 1.",
        )
    elif power == 0 and noisy and not averages:
        # The LMS filters are meant to have a constant step.
        report = diagnosis.fail if mixes else diagnosis.warn
        message = f"The step size is constant ({first:g}), so Σα² = ∞ and noise leaves an error "
        report("step", f"{message}that never dies away.", _VANISH)
    elif power <= 0.5:
        diagnosis.warn(
            "step",
            f"With the power {power:g}, Σα² = ∞, which the paper's proof does not cover.",
            _VANISH,
        )
    if first > 1 and mixes:
        diagnosis.warn(
            "step",
            f"α(1) = {first:g} > 1, against the paper's condition α ≤ 1. Steps above 1 overshoot"
            + (", and those above 2 can enlarge the error." if first > 2 else "."),
            "Clip it with --set estimator.step.max=1.",
        )
    if len(diagnosis.findings) == before:
        diagnosis.note("step", f"α(1) = {first:.3g}, α never increases, Σα = ∞ and Σα² < ∞.")


def first_step(scenario: Scenario) -> float:
    return float(StepSize(**scenario.resolved["estimator"]["step"]).at(range(1, 2))[0])
