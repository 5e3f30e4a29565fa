"""Recomputes a recorded run in one process, faults included, and verifies every estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import DamagedRecordError, read_estimates
from dremnet.coordinator.record.observer import Observer
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.arrays import Floats
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.estimators import first_release
from dremnet.simulator.engine import Engine
from dremnet.simulator.monte_carlo import monte_carlo

TOLERANCE = 1e-9  # relative, and absolute for numbers under 1


@dataclass(frozen=True)
class Replay:
    """The verdict of `replay`.

    Attributes:
        rounds: How many were verified.
        largest_difference: Between a recorded and a recomputed estimate; relative, above size 1.
        problem: The first thing that is wrong with the record, or None.

    Example:
        dremnet.simulate("loss", out="lossy")
        verdict = dremnet.replay("lossy")
        assert verdict.ok, verdict.problem
    """

    rounds: int  # verified
    largest_difference: float
    problem: str | None = None

    @property
    def ok(self) -> bool:
        """Every recorded estimate was recomputed."""
        return self.problem is None


def replay_folder(folder: Path, scenario: Scenario, observer: Observer) -> Replay:
    summary = files.read_summary(folder) or {}
    scenario = _as_computed(folder, scenario)
    recomputed = _recompute(folder, scenario, summary.get("trials", 1))
    verified, largest, estimates = -1, 0.0, None

    def verdict(problem: str | None) -> Replay:
        return Replay(max(verified, 0), largest, problem)

    try:
        with wrap_errors("The replay"), np.errstate(all="ignore"):
            for k, estimates in _recorded(folder, scenario):
                due = verified + scenario.record_every - verified % scenario.record_every
                expected = next((values for t, values in recomputed if t == k), None)
                if k > due or expected is None:
                    return verdict(f"Round {min(k, due)} is missing from the record.")
                gaps = np.abs(estimates - expected) / np.maximum(np.abs(expected), 1)
                if (wrong := np.argwhere(~(gaps <= TOLERANCE))).size:
                    i, j = wrong[0]
                    return verdict(
                        f"Round {k}, sensor {i + 1} is the first to differ: theta_{j + 1} is "
                        f"recorded as {float(estimates[i, j])!r}, but comes out as "
                        f"{float(expected[i, j])!r}."
                    )
                verified, largest = k, max(largest, float(gaps.max()))
                observer.progress(k, summary.get("rounds"))
    except DamagedRecordError as error:
        return verdict(str(error))
    if estimates is None or verified != summary.get("rounds", verified):
        return verdict(
            f"{files.ESTIMATES} ends after round {verified}, "
            f"but the run had {summary.get('rounds', 0)} rounds."
        )
    if summary and list(summary.get("estimates", {}).values()) != estimates.tolist():
        return verdict(f"The estimates in {files.SUMMARY} are not those of round {verified}.")
    return verdict(None)


def _as_computed(folder: Path, scenario: Scenario) -> Scenario:
    """The scenario, with least squares solved as in the first release for that release's rounds."""
    if not scenario.estimator.settings.differs_from_first_release:
        return scenario
    until = 0
    for event, _ in files.read_objects(folder / files.EVENTS):
        until = event.get("corrected_from", MAX_ROUNDS + 1) - 1
        if "corrected_from" in event:
            break
    return load_scenario(scenario, {f"estimator.options.{first_release.UNTIL}": until})


def _recorded(folder: Path, scenario: Scenario) -> Iterator[tuple[int, Floats]]:
    for rounds, estimates in read_estimates(folder, scenario):
        yield from zip(rounds.tolist(), estimates, strict=True)


def _recompute(folder: Path, scenario: Scenario, trials: int) -> Iterator[tuple[int, Floats]]:
    """Each round's estimates, as far as the record says what happened."""
    yield 0, scenario.initial_estimates()
    if trials > 1:
        *_, (last, _) = files.read_objects(folder / files.ROUNDS)
        done = load_scenario(scenario, {"rounds": last["round"]})
        totals = monte_carlo(done, trials)
        yield from zip(totals.rounds.tolist(), totals.estimates / trials, strict=True)
        return
    engine, planner, rounds = Engine(scenario), Planner(scenario), count(1)
    for entry, _ in files.read_objects(folder / files.ROUNDS):
        # A thinned record leaves out rounds that went as scheduled.
        for k in rounds:
            engine.step(planner.recall(k, entry if k >= entry["round"] else {}))
            yield k, engine.estimates[:, 0]
            if k >= entry["round"]:
                break
