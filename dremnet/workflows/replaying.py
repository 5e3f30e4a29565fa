"""Recomputes a recorded run in one process, faults included, and verifies every estimate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dremnet.coordinator.metrics.accuracy import kept_trials
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import DamagedRecordError, read_estimates
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.ledger import implied_entry, plan_from_entry
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.dependencies import plugin_names
from dremnet.coordinator.scenario.stored import as_computed
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors
from dremnet.simulator.batch import TrialBatch
from dremnet.simulator.engine import Engine, Jitter, make_jitter
from dremnet.simulator.monte_carlo import monte_carlo

TOLERANCE = 1e-9  # relative, and absolute for numbers under 1
# A twin is a replay on slightly jittered measurements, which shows how far rounding can move a
# round. An ill-conditioned round may differ by `_MARGIN` times as much as its twins do.
_TWINS, _MARGIN = 4, 100
MOST_ROUNDING = 1e-3  # Allowing a larger difference would make the check meaningless.
_SEEDED_DRAWS = "Seeded ones come from step.normal, step.uniform, self.normal and self.uniform."
_Rounds = Iterator[tuple[int, Floats]]


@dataclass(frozen=True)
class Replay:
    """The verdict of `replay`.

    Attributes:
        rounds: How many were verified.
        largest_difference: Between a recorded and a recomputed estimate; relative, above size 1.
        problem: The first thing that is wrong with the record, or None.
        sensitive_rounds: How many were so ill-conditioned that rounding explains a difference
            above 1e-9, as happens on another processor.

    Example:
        dremnet.simulate("loss", out="lossy")
        verdict = dremnet.replay("lossy")
        assert verdict.ok, verdict.problem
    """

    rounds: int
    largest_difference: float
    problem: str | None = None
    sensitive_rounds: int = 0

    @property
    def ok(self) -> bool:
        """Every recorded estimate was recomputed."""
        return self.problem is None


def replay_folder(folder: Path, scenario: Scenario, observer: Observer) -> Replay:
    if first := files.first_kept_round(folder):
        raise InputError(
            f"{folder} cannot be replayed: --keep-days has removed its rounds before {first:,}."
        )
    summary = files.read_summary(folder) or {}
    events = (event for event, _ in files.read_objects(folder / files.EVENTS))
    scenario = load_scenario(scenario, as_computed(scenario, events))  # refuses a missing plug-in
    recompute = partial(_recompute, folder, scenario, kept_trials(summary))
    # These are generators, so all but the first do no work until a round differs.
    recomputed, repeated = recompute(), recompute()
    twins = [recompute(make_jitter(seed)) for seed in range(_TWINS)]
    verified, largest, sensitive, estimates = -1, 0.0, 0, None

    def verdict(problem: str | None) -> Replay:
        return Replay(max(verified, 0), largest, problem, sensitive)

    try:
        with wrap_errors("The replay"), np.errstate(all="ignore"):
            for k, estimates in _recorded(folder, scenario):
                due = verified + scenario.record_every - verified % scenario.record_every
                expected = _go_to(k, recomputed)
                if k > due or expected is None:
                    return verdict(f"Round {min(k, due)} is missing from the record.")
                sizes = np.maximum(np.abs(expected), 1)
                gaps, allowed = np.abs(estimates - expected) / sizes, np.full_like(sizes, TOLERANCE)
                # If just one number differs in an otherwise exact record, rounding is not why.
                may_be_rounding = largest > 0 or np.count_nonzero(gaps) > 1
                if is_sensitive := not (gaps <= allowed).all():
                    again = _go_to(k, repeated)
                    if again is None or not np.array_equal(expected, again, equal_nan=True):
                        return verdict(_unrepeatable(scenario, k))
                    if may_be_rounding:
                        allowed += _MARGIN * _rounding(k, expected, twins) / sizes
                if (wrong := np.argwhere(~(gaps <= allowed))).size:
                    i, j = wrong[0]
                    return verdict(
                        f"Round {k}, sensor {i + 1} is the first to differ: theta_{j + 1} is "
                        f"recorded as {float(estimates[i, j])!r}, but comes out as "
                        f"{float(expected[i, j])!r}."
                        f"{_unknown_messages(folder, k) or _suspects(scenario)}"
                    )
                if gaps.max() > MOST_ROUNDING:
                    return verdict(
                        f"The run cannot be verified from round {k} on. It differs by "
                        f"{gaps.max():.2g} there, but is so sensitive that rounding alone might "
                        "do that. Replay it with the dremnet and on the machine that made it."
                    )
                verified, largest = k, max(largest, float(gaps.max()))
                sensitive += is_sensitive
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


def _go_to(k: int, rounds: _Rounds) -> Floats | None:
    return next((values for t, values in rounds if t == k), None)


def _rounding(k: int, expected: Floats, twins: list[_Rounds]) -> Floats:
    """How far the jittered `twins` move each sensor's estimate in round k, as [sensor, 1]."""
    moved = np.zeros_like(expected)
    for twin in twins:
        if (estimates := _go_to(k, twin)) is not None:
            moved = np.fmax(moved, np.abs(estimates - expected))
    return moved.max(axis=-1, keepdims=True)


def _unrepeatable(scenario: Scenario, k: int) -> str:
    plugins = " or ".join(plugin_names(scenario).values())
    return (
        f"The run cannot be verified: computed twice, round {k} comes out in two ways. "
        f"The cause is that {plugins or 'something'} draws unseeded random numbers, or reads "
        f"something that changes. {_SEEDED_DRAWS}"
    )


def _unknown_messages(folder: Path, k: int) -> str:
    """A sentence that blames a message which the record lacks by round k, or else ""."""
    for t, entry in each_entry(folder):
        for sender, _, values in entry.get("given", ()) if t <= k else ():
            if values is None:
                return (
                    f" The likely cause is that sensor {sender} never reported round {t:,}, and "
                    "the record has no message of a site that keeps its rows."
                )
    return ""


def _suspects(scenario: Scenario) -> str:
    """A sentence that blames any plug-ins, as one that seldom draws at random seems repeatable."""
    if not (plugins := plugin_names(scenario)):
        return ""
    return (
        f" The likely cause is that {' or '.join(plugins.values())} has been changed, or draws "
        f"unseeded random numbers. {_SEEDED_DRAWS}"
    )


def _recorded(folder: Path, scenario: Scenario) -> _Rounds:
    for rounds, estimates in read_estimates(folder, scenario):
        yield from zip(rounds.tolist(), estimates, strict=True)


def _recompute(
    folder: Path, scenario: Scenario, trials: Sequence[int], jitter: Jitter | None = None
) -> _Rounds:
    """Each round's estimates, as far as the record says what happened."""
    if len(trials) > 1 or trials[0]:
        *_, (last, _) = files.read_objects(folder / files.ROUNDS)
        done = load_scenario(scenario, {"rounds": last["round"]})
        (totals,) = monte_carlo([done], TrialBatch(trials), jitter=jitter)
        yield from zip(totals.rounds.tolist(), totals.estimates / len(trials), strict=True)
        return
    yield 0, scenario.initial_estimates()
    engine, planner = Engine(scenario, jitter=jitter), Planner(scenario)
    for k, entry in each_entry(folder):
        engine.step(plan_from_entry(planner, k, entry))
        yield k, engine.estimates[:, 0]


def each_entry(folder: Path) -> Iterator[tuple[int, Entry]]:
    """Each round with its entry, including the uneventful rounds that a thinned record omits."""
    k, before = 0, Entry()
    for entry, _ in files.read_objects(folder / files.ROUNDS):
        yield from ((t, implied_entry(before)) for t in range(k + 1, entry["round"]))
        k, before = max(k + 1, entry["round"]), entry
        yield k, entry
