"""Proposals are simulated, and only those that do clearly better are offered."""

from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.diagnosis.findings import Changes, Diagnosis, Finding, Remedy, in_order
from dremnet.diagnosis.forecast import Forecast, last_event, simulate_briefly
from dremnet.diagnosis.proposals import ALONE
from dremnet.diagnosis.work import affordable
from dremnet.node.common.errors import InputError

_BETTER = 0.5  # A remedy must bring the MSE under this share of what it was.
_WORTH_A_WARNING = 1 / 3  # It must reach this share if nothing else is wrong.
_COMBINING = {"estimator.combine", "estimator.trim"}
_COOPERATING = 0.8  # A rule for combining must reach this share of the MSE without links.
_LEAST_ROUNDS, _MOST_TRIALS = 20, 48
_UNPROMPTED = {
    "step": "Another step size or forgetting factor does better.",
    "noise": "The noise is unequal or has outliers, but the estimator weighs all rows alike.",
    "bias": "The estimate has a bias.",
}


def offer_remedies(
    diagnosis: Diagnosis,
    scenario: Scenario,
    baseline: Forecast,
    proposals: dict[str, list[Changes]],
    budget: float,
) -> None:
    """Each finding gets the best remedy of its topic, and the verdict gets the best of all."""
    tried = list(_try(scenario, baseline, proposals, budget))
    better = [remedy for remedy, is_better in tried if is_better]
    diagnosis.remedies = sorted(better, key=lambda remedy: remedy.mse)
    best = {remedy.topic: remedy for remedy in reversed(diagnosis.remedies)}
    for topic, message in _UNPROMPTED.items():
        is_new = all(f.severity == "ok" for f in diagnosis.findings if f.topic == topic)
        if is_new and topic in best and best[topic].mse < _WORTH_A_WARNING * baseline.final:
            diagnosis.warn(topic, message)
    if better:
        best["rate"] = diagnosis.remedies[0]
        best.setdefault("excitation", best["rate"])

    given: dict[str, Finding] = {}  # where each remedy is spelt out

    def advise(finding: Finding) -> Finding:
        if finding.severity == "ok" or finding.remedy:
            return finding
        if remedy := best.get(finding.topic):
            first = given.setdefault(str(remedy), finding)
            if first is not finding:
                return finding._replace(remedy=f"The remedy under '{first.topic}' is the best.")
            is_alone = ALONE.items() <= remedy.changes.items()
            lead = "The sound sensors are better off alone. " * is_alone
            return finding._replace(remedy=f"{lead}{remedy}")
        if any(finding.topic in (remedy.topic, "rate") for remedy, _ in tried):
            return finding._replace(remedy="No change that was tried for this did clearly better.")
        return finding

    diagnosis.findings = [advise(finding) for finding in in_order(diagnosis.findings)]
    for remedy in reversed(diagnosis.remedies):
        if list(remedy.changes) == ["estimator.step"]:
            step = remedy.changes["estimator.step"]
            diagnosis.suggested_step = {"offset": 0.0, "power": 1.0} | step
            diagnosis.suggested_mse = remedy.mse if remedy.round == baseline.last_round else None


def _try(
    scenario: Scenario, baseline: Forecast, proposals: dict[str, list[Changes]], budget: float
) -> Iterator[tuple[Remedy, bool]]:
    """Simulate the proposals, topics in turn. Yield each with whether it did clearly better."""
    last, variants = baseline.last_round, list(_variants(scenario, proposals))
    to_finish = 2 * budget
    topics, served = len({topic for topic, _, _ in variants}), set[str]()
    for index, (topic, changes, variant) in enumerate(variants):
        left = len(variants) - index
        extent = affordable(variant, last, budget / left, _MOST_TRIALS)
        # Early rounds favour large steps. So if the budget is short, a topic's first choice gets
        # most of it, and runs for longer.
        if extent.rounds < last and not scenario.drift:
            if topic in served:
                continue
            share = budget / min(left, max(topics - index, 1))
            extent = affordable(variant, last, share, _MOST_TRIALS)
        if extent.rounds < last and not _can_tell_early(scenario, baseline, extent.rounds):
            continue
        budget -= extent.cost
        outcome = simulate_briefly(variant, extent, last)
        # A simulation that was cut short must already beat the scenario's final MSE.
        is_better = outcome.final < _BETTER * baseline.final and outcome.high < baseline.final
        # To beat a run that diverges is not enough.
        is_better &= not outcome.diverged and not outcome.final > outcome.mse[0] > 0
        if is_better and changes.keys() & _COMBINING:
            # A rule that does no better than having no links has only switched them off.
            dropped = _COMBINING | {"topology.reach"}
            unlinked = {key: changes[key] for key in changes if key not in dropped} | ALONE
            alone = simulate_briefly(isolated := load_scenario(scenario, unlinked), extent, last)
            if outcome.final > _COOPERATING * alone.final:
                changes, variant, outcome = unlinked, isolated, alone
        whole = affordable(variant, last, 0, _MOST_TRIALS, stretch=np.inf)
        if is_better and extent.rounds < last and whole.cost <= to_finish:
            # The user asked about the last round, so a winner is followed there if it can be.
            to_finish, outcome = to_finish - whole.cost, simulate_briefly(variant, whole, last)
            is_better = outcome.final < _BETTER * baseline.final and not outcome.diverged
        served |= {topic} if is_better else set()
        yield Remedy(topic, changes, outcome.final, outcome.extent.rounds), is_better


def _can_tell_early(scenario: Scenario, baseline: Forecast, rounds: int) -> bool:
    """Whether so few `rounds` can judge a remedy: the end to beat is known, and no event is due."""
    is_known = baseline.is_whole or baseline.final > baseline.mse[0] / 2
    return is_known and rounds >= max(_LEAST_ROUNDS, 2 * last_event(scenario, baseline.last_round))


def _variants(
    scenario: Scenario, proposals: dict[str, list[Changes]]
) -> Iterator[tuple[str, Changes, Scenario]]:
    seen = [scenario.resolved]
    for turn in zip_longest(*proposals.values()):
        for topic, changes in zip(proposals, turn, strict=True):
            try:
                variant = load_scenario(scenario, changes)
            except InputError:
                continue  # The scenario does not take this change, as a star takes no reach.
            if variant.resolved not in seen:
                seen.append(variant.resolved)
                yield topic, changes, variant
