"""Theory proposes changes, these are simulated, and those that do clearly better are offered."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.source import Arx, Synthetic
from dremnet.diagnosis.examination import Examination
from dremnet.diagnosis.findings import Changes, Remedy, warning
from dremnet.diagnosis.forecast import Forecast, simulate_briefly
from dremnet.diagnosis.signals import Signals
from dremnet.diagnosis.work import affordable
from dremnet.node.common.errors import InputError

_BETTER = 0.5  # A remedy must bring the MSE under this share of what it was.
_WORTH_A_WARNING = 1 / 3  # A remedy must reach this share if its topic has no other warning.
_COMBINING = {"estimator.combine", "estimator.trim"}
_COOPERATING = 0.8  # A rule for combining must reach this share of the MSE without links.
_LEAST_ROUNDS, _MOST_TRIALS = 20, 48
_UNPROMPTED = {
    "step": "Another step size or forgetting factor does better.",
    "noise": "The noise is unequal or has outliers, but the estimator weighs all rows alike.",
    "bias": "The estimate has a bias.",
}
_ALONE: Changes = {"topology.kind": "isolated"}
_LEAST_SQUARES: Changes = {"estimator.kind": "least-squares"}
_KREISSELMEIER: Changes = {"estimator.extension": "kreisselmeier"}
_FULL_STEP: Changes = {"estimator.step": {"gain": 20, "max": 1}}


def offer_remedies(exam: Examination, signals: Signals, baseline: Forecast) -> None:
    """Each finding gets the best remedy of its topic, and the verdict gets the best of all."""
    diagnosis = exam.diagnosis
    proposals = _propose(exam, signals, baseline.last_round)
    tried = list(_try(baseline, proposals, exam.budget.remedies))
    better = [remedy for remedy, is_better in tried if is_better]
    diagnosis.remedies = sorted(better, key=lambda remedy: remedy.mse)
    best = {remedy.topic: remedy for remedy in reversed(diagnosis.remedies)}
    for topic, message in _UNPROMPTED.items():
        is_worth_it = topic in best and best[topic].mse < _WORTH_A_WARNING * baseline.final
        if is_worth_it and not exam.is_troubled(topic):
            exam.add(topic, warning(message))
    if better:
        best["rate"] = diagnosis.remedies[0]
        best.setdefault("excitation", best["rate"])

    given: dict[str, str] = {}  # the topic under which each remedy is spelt out
    for topic, findings in exam.findings.items():
        for place, finding in enumerate(findings):
            if finding.severity == "ok" or finding.remedy:
                continue
            remedy, advice = best.get(topic), None
            if str(remedy) in given:
                advice = f"The remedy under '{given[str(remedy)]}' is the best."
            elif remedy:
                advice = str(remedy)
                given[advice] = topic
                if _ALONE.items() <= remedy.changes.items():
                    advice = f"The sound sensors are better off alone. {advice}"
            elif any(topic in (each.topic, "rate") for each, _ in tried):
                advice = "No change that was tried for this did clearly better."
            findings[place] = finding._replace(remedy=advice)
    if steps := [each for each in diagnosis.remedies if list(each.changes) == ["estimator.step"]]:
        _, changes, mse, k = steps[0]
        diagnosis.suggested_step = {"offset": 0.0, "power": 1.0} | changes["estimator.step"]
        diagnosis.suggested_mse = mse if k == baseline.last_round else None


def _try(
    baseline: Forecast, proposals: dict[str, list[Changes]], budget: float
) -> Iterator[tuple[Remedy, bool]]:
    """Simulate the proposals, topics in turn. Yield each with whether it did clearly better."""
    scenario, last = baseline.scenario, baseline.last_round
    variants, to_finish = list(_variants(scenario, proposals)), 2 * budget
    topics, served = len({topic for topic, _, _ in variants}), set[str]()
    # A short simulation can judge a remedy only if the final MSE that it must beat is known. It
    # must also run well past the last fault or jump.
    is_end_known = baseline.is_whole or baseline.final > baseline.mse[0] / 2
    telling = max(_LEAST_ROUNDS, 2 * baseline.last_event) if is_end_known else last
    for index, (topic, changes, variant) in enumerate(variants):
        left = len(variants) - index
        extent = affordable(variant, last, budget / left, _MOST_TRIALS)
        # Early rounds favour large steps. So if the budget is short, a topic's first choice gets
        # most of the budget, and runs for longer.
        if extent.rounds < last and not scenario.drift:
            if topic in served:
                continue
            share = budget / min(left, max(topics - index, 1))
            extent = affordable(variant, last, share, _MOST_TRIALS)
        if extent.rounds < min(last, telling):
            continue
        budget -= extent.cost
        outcome = simulate_briefly(variant, extent, last)
        # A simulation that was cut short must already beat the scenario's final MSE.
        is_better = outcome.final < _BETTER * baseline.final and outcome.high < baseline.final
        # Beating a baseline that diverges is not enough: the remedy's own error must not grow.
        is_better &= not outcome.diverged and not outcome.final > outcome.mse[0] > 0
        if is_better and changes.keys() & _COMBINING:
            # If a combining rule does no better than having no links, offer no links instead.
            dropped = _COMBINING | {"topology.reach"}
            unlinked = {key: changes[key] for key in changes if key not in dropped} | _ALONE
            alone = simulate_briefly(load_scenario(scenario, unlinked), extent, last)
            if outcome.final > _COOPERATING * alone.final:
                changes, outcome = unlinked, alone
        if is_better and extent.rounds < last:
            # The user asked about the last round, so a winner is run to it if the budget allows.
            whole = affordable(outcome.scenario, last, 0, _MOST_TRIALS, stretch=np.inf)
            if whole.cost <= to_finish:
                to_finish -= whole.cost
                outcome = simulate_briefly(outcome.scenario, whole, last)
                is_better = outcome.final < _BETTER * baseline.final and not outcome.diverged
        if is_better:
            served.add(topic)
        yield Remedy(topic, changes, outcome.final, outcome.extent.rounds), is_better


def _variants(
    scenario: Scenario, proposals: dict[str, list[Changes]]
) -> Iterator[tuple[str, Changes, Scenario]]:
    seen = [scenario.resolved]
    for turn in zip_longest(*proposals.values()):
        for topic, changes in zip(proposals, turn, strict=True):
            try:
                variant = load_scenario(scenario, changes) if changes else scenario
            except InputError:
                continue  # The scenario does not take this change, as a star takes no reach.
            if variant.resolved not in seen:
                seen.append(variant.resolved)
                yield topic, changes, variant


def _propose(exam: Examination, signals: Signals, last_round: int) -> dict[str, list[Changes]]:
    """The changes that theory suggests, by topic and with the likeliest first."""
    memories = np.geomspace(3, max(last_round / 3, 4), 5)[[2, 1, 3, 0, 4]]
    forgettings = [{"estimator.forgetting": round(1 - _round(1 / each), 12)} for each in memories]
    proposals = {
        "bias": list(_against_bias(exam, signals)),
        "step": list(_other_steps(exam, signals, forgettings)),
        "noise": list(_against_noise(exam)),
    }
    for topic, changes in _for_troubles(exam, signals, forgettings):
        if exam.is_troubled(topic):
            proposals.setdefault(topic, []).append(changes)
    return proposals


def _against_bias(exam: Examination, signals: Signals) -> Iterator[Changes]:
    source, method = exam.scenario.source, exam.method
    if trim := len(exam.scenario.faulty_sensors):
        trimmed: Changes = {"estimator.combine": "trimmed", "estimator.trim": trim}
        sturdy = {"estimator.kind": "drem"} | _KREISSELMEIER | _FULL_STEP | trimmed
        if exam.scenario.estimator.uses("combine"):
            yield trimmed
        yield from (sturdy, sturdy | {"topology.reach": trim + 1})
    if isinstance(source, Synthetic):
        variance = float(np.mean(source.regressor_noise_variance))
        if variance != method.compensation:
            lms: Changes = {"estimator.kind": "lms", "estimator.compensation": variance}
            yield lms | _falling_step(1.5 / _plain_pull(signals), _largest_plain_step(signals))
    if isinstance(source, Arx) and method.has_window:
        yield from (_KREISSELMEIER, _LEAST_SQUARES)
    if exam.scenario.has_theta_for_each:
        yield _ALONE


def _other_steps(
    exam: Examination, signals: Signals, forgettings: list[Changes]
) -> Iterator[Changes]:
    method, drift = exam.method, exam.scenario.drift
    if exam.is_tracking and not method.predicts:
        yield {"estimator.kind": "kalman"}
        return
    if exam.pull == 0 and exam.is_troubled("excitation"):
        return  # No step helps a sensor that cannot adapt.
    if drift and method.forgetting:
        # With a falling step, the estimate would stop following the sums as θ drifts.
        steady = {"estimator.step": {"gain": 0.5, "power": 0}} if method.step else {}
        yield from (change | steady for change in forgettings)
        return
    if (method.forgetting or 1) < 1:
        yield {"estimator.forgetting": 1}
    largest = _largest_plain_step(signals) if method.step_has_units else 1.0
    if method.step and drift:
        for share in (0.3, 0.1, 1, 0.03):
            yield {"estimator.step": {"gain": _round(largest * share), "power": 0}}
    elif method.step:
        # With α = c/k the error falls at the full rate if c·pull > 1/2. Slow mixing needs more.
        for rho in (1.5, 5, 20):
            yield _falling_step(rho / (exam.pull or _plain_pull(signals)), largest)


def _against_noise(exam: Examination) -> Iterator[Changes]:
    source, estimator = exam.scenario.source, exam.scenario.estimator
    if isinstance(source, Synthetic) and exam.method.is_known:
        if estimator.uses("weighting") and np.ptp(source.noise_variance):
            yield {"estimator.weighting": "known"}
        if estimator.uses("huber") and source.noise:
            yield {"estimator.huber": 1.345}


def _for_troubles(
    exam: Examination, signals: Signals, forgettings: list[Changes]
) -> Iterator[tuple[str, Changes]]:
    """The changes that are tried only if something is wrong with their topic."""
    scenario, method = exam.scenario, exam.method
    if not method.relays:
        yield "excitation", {"estimator.kind": "drem"}
    if method.has_window and signals.full_rank.any():
        yield "excitation", _KREISSELMEIER
        yield "excitation", _KREISSELMEIER | _FULL_STEP
    if method.step and scenario.drift:
        yield from (("rate", _LEAST_SQUARES | change) for change in forgettings[:3])
    elif method.step:
        forgets = method.forgetting not in (None, 1)
        yield "rate", _LEAST_SQUARES | {"estimator.forgetting": 1} if forgets else _LEAST_SQUARES
    elif method.settings.bits < 64:
        yield "rate", {"estimator.bits": 64}
    if scenario.faults:
        yield "connectivity", {"topology.among": "present"}
    if method.trim:
        yield "connectivity", {"topology.reach": method.trim + 1}
    if not method.step:
        yield "weights", {"topology.weights": "push"}
        yield "weights", {"estimator.kind": "pooled"}


def _falling_step(gain: float, largest: float) -> Changes:
    """The step gain/(k + offset) that begins at about the `largest` one."""
    return {"estimator.step": {"gain": _round(gain), "offset": _round(gain / largest)}}


def _plain_pull(signals: Signals) -> float:
    """The share of the error that a plain gradient step of 1 corrects in a round."""
    return signals.least_power() or 1.0


def _largest_plain_step(signals: Signals) -> float:
    """The largest plain gradient step that is safely stable."""
    return 0.5 / (signals.most_power or 1.0)


def _round(value: float) -> float:
    return float(f"{value:.2g}")
