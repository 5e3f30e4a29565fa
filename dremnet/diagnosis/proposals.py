"""Changes that theory thinks worth a try, by topic and with the likeliest first."""

from typing import Any

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Arx, Synthetic
from dremnet.diagnosis.findings import Changes, Diagnosis
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.signals import Signals

ALONE: Changes = {"topology.kind": "isolated"}
_LEAST_SQUARES: Changes = {"estimator.kind": "least-squares"}
_KREISSELMEIER: Changes = {"estimator.extension": "kreisselmeier"}
_FULL_STEP: Changes = {"estimator.step": {"gain": 20, "max": 1}}


def propose(
    diagnosis: Diagnosis,
    scenario: Scenario,
    method: Method,
    signals: Signals,
    pull: float | None,
    last_round: int,
) -> dict[str, list[Changes]]:
    """Changes to try, by topic. `pull` is the share of the error that a step of 1 corrects."""
    troubled = {finding.topic for finding in diagnosis.findings if finding.severity != "ok"}
    proposals: dict[str, list[Changes]] = {
        "bias": _against_bias(scenario, method, signals, last_round),
        "step": _steps(scenario, method, signals, pull, last_round),
        "noise": _against_noise(scenario, method),
    }
    if "excitation" in troubled:
        cures: list[Changes] = [_KREISSELMEIER, _KREISSELMEIER | _FULL_STEP] * method.has_window
        cures *= bool(signals.full_rank.any())
        proposals["excitation"] = [{"estimator.kind": "drem"}] * (not method.relays) + cures
        proposals["step"] *= pull != 0
    if "rate" in troubled:
        proposals["rate"] = _other_estimators(scenario, method, last_round)
    if "connectivity" in troubled:
        links: list[Changes] = [{"topology.among": "present"}] * bool(scenario.faults)
        if method.trim:
            links.append({"topology.reach": method.trim + 1})
        proposals["connectivity"] = links
    if scenario.has_theta_for_each:
        proposals["bias"].append(ALONE)
    if scenario.model.dynamics.kind == "linear" and not method.predicts:
        proposals["step"] = [{"estimator.kind": "kalman"}]
    if "weights" in troubled and not method.step:
        proposals["weights"] = [{"topology.weights": "push"}, {"estimator.kind": "pooled"}]
    return proposals


def _steps(
    scenario: Scenario, method: Method, signals: Signals, pull: float | None, last_round: int
) -> list[Changes]:
    forgetting, most = method.forgetting, _largest_step(signals) if method.step_has_units else 1.0
    if scenario.drift and forgetting:
        # A falling step would stop following what the sums know.
        steady = {"estimator.step": {"gain": 0.5, "power": 0}} if method.step else {}
        return [change | steady for change in _forgettings(last_round)]
    changes: list[Changes] = [{"estimator.forgetting": 1}] if (forgetting or 1) < 1 else []
    if not method.step:
        return changes
    if scenario.drift:
        steps = [{"gain": _round(most * share), "power": 0} for share in (0.3, 0.1, 1, 0.03)]
    else:
        # With α = c/k the error falls at the full rate if c·pull > 1/2. Slow mixing needs more.
        gains = [rho / (pull or _guess_pull(signals)) for rho in (1.5, 5, 20)]
        steps = [{"gain": _round(gain), "offset": _round(gain / most)} for gain in gains]
    return changes + [{"estimator.step": step} for step in steps]


def _forgettings(last_round: int) -> list[Changes]:
    memories = np.geomspace(3, max(last_round / 3, 4), 5)[[2, 1, 3, 0, 4]]
    return [{"estimator.forgetting": round(1 - _round(1 / memory), 12)} for memory in memories]


def _other_estimators(scenario: Scenario, method: Method, last_round: int) -> list[Changes]:
    if not method.step:
        return [{"estimator.bits": 64}] * (method.settings.bits < 64)
    if scenario.drift:
        return [_LEAST_SQUARES | change for change in _forgettings(last_round)[:3]]
    forgets = method.forgetting not in (None, 1)
    return [_LEAST_SQUARES | {"estimator.forgetting": 1} if forgets else _LEAST_SQUARES]


def _against_bias(
    scenario: Scenario, method: Method, signals: Signals, last_round: int
) -> list[Changes]:
    source, changes = scenario.source, list[Changes]()
    if trim := len(scenario.faulty_sensors):
        trimmed: Changes = {"estimator.combine": "trimmed", "estimator.trim": trim}
        sturdy = {"estimator.kind": "drem"} | _KREISSELMEIER | _FULL_STEP | trimmed
        changes += [trimmed] * method.settings.uses("combine")
        changes += [sturdy, sturdy | {"topology.reach": trim + 1}]
    if not isinstance(source, Synthetic):
        return changes
    variance = float(np.mean(source.regressor_noise_variance))
    if variance != method.compensation:
        gain = 1.5 / _guess_pull(signals)
        step = {"gain": _round(gain), "offset": _round(gain / _largest_step(signals))}
        lms: Changes = {"estimator.kind": "lms", "estimator.compensation": variance}
        changes.append(lms | {"estimator.step": step})
    if isinstance(source, Arx) and method.has_window:
        changes += [_KREISSELMEIER, _LEAST_SQUARES]
    return changes


def _against_noise(scenario: Scenario, method: Method) -> list[Changes]:
    source, changes = scenario.source, list[Changes]()
    if isinstance(source, Synthetic) and method.is_known:
        if method.settings.uses("weighting") and np.ptp(source.noise_variance):
            changes.append({"estimator.weighting": "known"})
        if method.settings.uses("huber") and source.noise:
            changes.append({"estimator.huber": 1.345})
    return changes


def _guess_pull(signals: Signals) -> float:
    """The share of the error that a plain gradient step of 1 corrects in a round."""
    return signals.least_power() or 1.0


def _largest_step(signals: Signals) -> float:
    """The largest plain gradient step that is safely stable."""
    return 0.5 / (signals.most_power or 1.0)


def _round(value: Any) -> float:
    return float(f"{value:.2g}")
