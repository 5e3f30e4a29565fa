"""Which failure hurts a network most: sensors and links are taken out, on the same noise.

An *element* is a sensor, as (id,), or a link in both directions, as (id, id). A *case* is a set of
elements that fail together: `Failures` holds them, sorted, and `Case` their result.
"""

import json
import math
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.process.interrupts import InterruptedRunError
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.coordinator.scenario import Scenario, load_scenario, scenario_toml
from dremnet.diagnosis import serious_findings
from dremnet.display.figures.rendering import render_all
from dremnet.display.figures.style import house_style
from dremnet.display.figures.topology import draw_harm
from dremnet.frames import html_table, json_safe
from dremnet.node.common.errors import InputError, warn
from dremnet.node.common.files import replacing
from dremnet.node.common.plugins import wrap_errors
from dremnet.simulator.batch import TrialBatch
from dremnet.simulator.cluster import worker_pool
from dremnet.simulator.monte_carlo import monte_carlo
from dremnet.simulator.simulation import Study
from dremnet.simulator.totals import Totals
from dremnet.simulator.workers import Workers
from dremnet.workflows.comparing import in_groups, require_comparable
from dremnet.workflows.variants import Variant
from dremnet.workflows.weak_points import Element, Failures, NetworkMap

BUDGET = 1000  # cases
FILES = ("stress.json", "worst.toml", "figure-harm.png", "figure-harm.pdf")
# A cause is sought for this many of the worst cases, if they raise the MSE by this factor.
_EXPLAINED, _NOTABLE = 12, 1.2
_LOSS_RATES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99, 1.0)
# Each absent link is tried on each case if that takes at most this many simulations. Otherwise the
# most promising links are tried on the worst cases.
_LINK_BUDGET = 400
_LINKS_TRIED, _CASES_TRIED = 6, 4
_DOUBLE = 1.6, 2.5  # Another seed confirms that the error doubles if its factor is in this range.
_CLEARLY = 0.95  # An added link must bring the worst MSE under this share of what it was.
_TOPOLOGY_CHARACTERS = 50_000_000  # in all the scenarios that are held at once


class Case(NamedTuple):
    label: str
    faults: list[dict[str, Any]]  # to add to the scenario's
    mse: float  # in the last round, of the sensors that remain; infinite if it overflows
    harm: float  # that MSE divided by the whole network's
    cause: str | None  # where `check` knows one


class Doubling(NamedTuple):
    probability: float
    harm_with_another_seed: float


class AddedLink(NamedTuple):
    """A new link, with the worst case's MSE before and after adding it, for two seeds."""

    link: tuple[int, ...]
    before: float
    after: float
    before_with_another_seed: float
    after_with_another_seed: float


@dataclass(frozen=True, eq=False)
class Stress:
    """What failures do to a network.

    Attributes:
        scenario: What was tested.
        trials, failures: How many trials each case had, and how many parts failed in it.
        mse: The MSE in the last round, with nothing taken out.
        cases: Worst first. Each has a `label`, the `faults` to add to the scenario, the `mse` of
            the sensors that remain, its `harm` as a factor, and its `cause` if that is known.
        possible: How many cases there are. If they are more than `cases`, those came from a search.
        doubling: The `probability` of loss on all links at which the MSE doubles, if any does that.
        added_link: The `link` that most improves the worst case, if another seed confirms it.
        notes: Why either of those two is missing or unsure.

    Example:
        result = dremnet.stress(dremnet.load_scenario("example1", rounds=50), trials=5)
        print(result.cases[0].label, result.cases[0].harm, result.as_dict()["doubling"])
    """

    scenario: Scenario = field(repr=False)
    trials: int
    failures: int
    mse: float
    cases: list[Case] = field(repr=False)
    possible: int
    doubling: Doubling | None
    added_link: AddedLink | None
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        """What `dremnet stress --json` prints. A number that overflowed is None."""
        figures = {key: value for key, value in vars(self).items() if key != "scenario"}
        is_whole = len(self.cases) == self.possible
        return json_safe(
            {"format": 1, "name": self.scenario.name, "exhaustive": is_whole} | figures
        )

    def _repr_html_(self) -> str:
        keys = "label", "mse", "harm", "cause"
        columns = {key: [getattr(case, key) for case in self.cases] for key in keys}
        title = f"{self.scenario.name}: MSE {self.mse:.3g} when whole"
        return html_table(title, columns, self.notes)


def stress_test(
    scenario: Scenario,
    failures: int,
    budget: int,
    study: Study,
    observer: Observer,
    folder: Path | None,
) -> Stress:
    if not (scenario.theta and scenario.rounds):
        raise InputError("stress ranks by the MSE, which needs the scenario's theta and rounds.")
    require_comparable([Variant("", scenario)], study)
    network = NetworkMap(scenario)
    n, elements = scenario.sensors, network.elements
    if budget < 1:
        raise InputError("budget must be at least 1 case.")
    if not 1 <= failures < len(elements):
        raise InputError(
            f"failures must be 1 to {len(elements) - 1}, as the network has {n} sensors and "
            f"{len(elements) - n} links."
        )
    possible = math.comb(len(elements), failures)
    if failures >= n:  # some sensor must remain
        possible -= math.comb(len(elements) - n, failures - n)
    if folder:
        prepare_folder(folder, study.overwrite, FILES)
    # Only the last round matters, so the record is made as thin as a scenario allows.
    thinned = load_scenario(scenario, {"record_every": min(scenario.rounds, 100_000)})
    with worker_pool(study.jobs, study.scheduler) as workers:
        bench = _Bench(thinned, study.trials, workers, observer)
        (whole,) = bench.errors([()])
        if not 0 < whole < math.inf:  # It is infinite too if no sensor is up at the end.
            raise InputError(
                f"The MSE is {whole:g} with nothing taken out, so no failure can be set against it."
            )
        if possible <= budget:
            bench.errors(combinations(elements, failures))
        else:
            _search(bench, network, failures, budget)
        ranked, notes = bench.ranked(failures), list[str]()
        other = bench.changed("another seed", {"seed": scenario.seed ^ 1})
        doubling = _doubling(bench, other, whole, notes)
        link = _best_link(bench, other, network, ranked, notes)
    cases, usual = [], {finding.topic for finding in serious_findings(scenario)}
    for place, case in enumerate(ranked):
        mse, cause = bench.known[case], None
        if place < _EXPLAINED and mse / whole > _NOTABLE:
            cause = _cause(_with_faults(scenario, _faults(case)), usual)
        cases.append(Case(_label(case), _faults(case), mse, mse / whole, cause))
    if len(cases) < possible:
        warn(
            f"A search tried {len(cases):,} of the {possible:,} cases, so there may be a worse "
            "one. --budget allows more."
        )
    result = Stress(scenario, study.trials, failures, whole, cases, possible, doubling, link, notes)
    if folder:
        _write(result, folder)
    return result


def _write(result: Stress, folder: Path) -> None:
    """Write the folder. In the figure, each sensor and link has the harm of its worst case."""
    sensors, links = np.full(result.scenario.sensors, np.nan), dict[tuple[int, int], float]()
    for case in reversed(result.cases):
        for fault in case.faults:
            if "node" in fault:
                sensors[fault["node"] - 1] = case.harm
            else:
                links[tuple(fault["links"][0])] = case.harm
    what = "factor on the MSE if it fails"
    if result.failures > 1:
        what += f",\nwith the worst {result.failures - 1} more"
    with house_style():
        (figure,) = render_all([draw_harm(result.scenario, sensors, links, what)])
    worst = scenario_toml(_with_faults(result.scenario, result.cases[0].faults))
    contents = json.dumps(result.as_dict(), indent=2).encode(), worst.encode(), *figure
    for name, content in zip(FILES, contents, strict=True):
        with wrap_errors(f"Writing in {folder}"), replacing(folder / name) as file:
            file.write(content)


def _with_faults(scenario: Scenario, faults: Sequence[dict[str, Any]]) -> Scenario:
    # They come last, so the scenario's own keep their random streams.
    return load_scenario(
        scenario, {"faults": [*scenario.resolved["faults"], *faults], "variants": None}
    )


@dataclass
class _Bench:
    """Simulates the cases of one scenario, each once."""

    scenario: Scenario
    trials: int
    workers: Workers | None
    observer: Observer
    title: str = ""
    known: dict[Failures, float] = field(default_factory=dict)

    def changed(self, title: str, changes: dict[str, Any]) -> "_Bench":
        scenario = load_scenario(self.scenario, changes)
        return replace(self, scenario=scenario, title=f"{self.title}{title}: ", known={})

    def errors(self, cases: Iterable[Iterable[Element]]) -> list[float]:
        """The MSE of each case. One that leaves no sensor is passed over."""
        wanted = list(filter(self.leaves_a_sensor, map(_as_case, cases)))
        new = [case for case in dict.fromkeys(wanted) if case not in self.known]
        labelled = [(_label(case) or "the whole network", _faults(case)) for case in new]
        # Each case's scenario has its own copy of a recorded topology, so not all may fit at once.
        at_once = 1 + _TOPOLOGY_CHARACTERS // len(repr(self.scenario.resolved["topology"]))
        for first in range(0, len(new), at_once):
            some = slice(first, first + at_once)
            self.known.update(zip(new[some], self.simulate(labelled[some]), strict=True))
        return [self.known[case] for case in wanted]

    def leaves_a_sensor(self, case: Failures) -> bool:
        return sum(len(element) == 1 for element in case) < self.scenario.sensors

    def ranked(self, size: int) -> list[Failures]:
        return sorted((c for c in self.known if len(c) == size), key=lambda c: -self.known[c])

    def simulate(self, labelled: list[tuple[str, list[dict[str, Any]]]]) -> list[float]:
        """The MSE of the sensors that remain, under each list of further faults."""
        variants = [
            Variant(self.title + label, _with_faults(self.scenario, faults))
            for label, faults in labelled
        ]
        batch = TrialBatch(range(self.trials), keep_going=True)

        def work(group: list[Variant], watcher: Observer, stop: threading.Event) -> list[float]:
            scenarios = [each.scenario for each in group]
            totals = monte_carlo(scenarios, batch, self.workers, watcher, stop)
            if stop.is_set():
                raise InterruptedRunError("Interrupted.")
            return list(map(_remaining_mse, totals))

        return list(in_groups(variants, self.trials, self.workers, self.observer, work))


def _remaining_mse(totals: Totals) -> float:
    """The MSE of the sensors that are up in the last round. Under churn they differ by trial."""
    error, count = totals.remaining.tolist()
    return error / count if count and math.isfinite(error) and not totals.overflows else math.inf


def _search(bench: _Bench, network: NetworkMap, size: int, budget: int) -> None:
    """Search for the worst case of `size` failures, which need not hold the worst single one."""

    def spend(cases: Iterable[Iterable[Element]], share: float) -> None:
        left = budget + 1 - len(bench.known)  # The whole network is known, but is no case.
        new = (case for case in map(_as_case, cases) if case not in bench.known)
        usable = filter(bench.leaves_a_sensor, new)
        bench.errors(islice(usable, math.ceil(share * left)))

    if size == 1:
        spend(combinations(network.elements, 1), 1)
        return
    spend(combinations(network.elements, 1), 0.4 if budget > 2 else 0)
    order = [case[0] for case in bench.ranked(1)]
    order += [element for element in network.elements if (element,) not in bench.known]

    def filled(some: Sequence[Element]) -> list[Element]:
        return [*some, *islice((e for e in order if e not in some), size - len(some))]

    spend(map(filled, network.weak_points(size)), 0.4)
    # Try the combinations of those that do most harm alone, beginning with the very worst.
    worst_first = (
        (*rest, order[last])
        for last in range(size - 1, len(order))
        for rest in combinations(order[:last], size - 1)
    )
    spend(worst_first, 0.5)
    # Then exchange one element of the worst cases for another, as long as that finds new ones.
    tried = 0
    while tried < len(bench.known) <= budget:
        tried, worst = len(bench.known), bench.ranked(size)[:3]
        swaps = (
            (*rest, e)
            for e in order
            for case in worst
            if e not in case
            for rest in combinations(case, size - 1)
        )
        spend(swaps, 0.5)


def _doubling(bench: _Bench, other: _Bench, whole: float, notes: list[str]) -> Doubling | None:
    def errors(on: _Bench, rates: Sequence[float]) -> list[float]:
        return on.simulate(
            [(f"{rate:.0%} loss", [{"kind": "loss", "probability": rate}]) for rate in rates]
        )

    known, rates = {0.0: whole}, list(_LOSS_RATES)
    for _ in range(2):  # The second pass tries finer rates, between the two that enclose doubling.
        known.update(zip(rates, errors(bench, rates), strict=True))
        if not (doubled := [rate for rate, mse in known.items() if mse >= 2 * whole]):
            notes.append(
                f"No loss rate doubles the error. With every message lost it is "
                f"{known[1] / whole:.3g} times as large."
            )
            return None
        high = min(doubled)
        low = max(rate for rate in known if rate < high)
        rates = np.linspace(low, high, 6)[1:-1].tolist()
    share = math.log(2 * whole / known[low]) / math.log(known[high] / known[low])
    rate = round(low + share * (high - low), 4)
    without, lossy = errors(other, [0.0, rate])
    if not _DOUBLE[0] < lossy / without < _DOUBLE[1]:
        notes.append("The two seeds disagree on that loss rate, so it is rough. Use more trials.")
    return Doubling(rate, lossy / without)


def _best_link(
    bench: _Bench, other: _Bench, network: NetworkMap, ranked: list[Failures], notes: list[str]
) -> AddedLink | None:
    links = network.absent_links([(case, bench.known[case]) for case in ranked[:_CASES_TRIED]])
    if not links:
        n = bench.scenario.sensors
        is_complete = len(network.elements) == n + math.comb(n, 2)
        notes.append(
            "No link can be added, as every pair of sensors has one."
            if is_complete
            else "No added link is tried. That needs graphs that repeat, are not too large, and "
            "have a rule for a new link's weight."
        )
        return None
    tried, checked = ranked, ranked
    if len(links) * len(ranked) > _LINK_BUDGET:
        links = links[:_LINKS_TRIED]
        tried, checked = ranked[:_CASES_TRIED], ranked[: 2 * _CASES_TRIED]

    def with_link(each: _Bench, link: Element) -> _Bench:
        return each.changed(f"a new {_label((link,))}", network.with_link(link))

    def rough_errors(link: Element) -> list[float]:
        """The log of each case's MSE, worst first, and rounded so that those within 1% can tie."""
        return np.round(np.log(sorted(benches[link].errors(tried), reverse=True)), 2).tolist()

    benches = {link: with_link(bench, link) for link in links}
    # Of links that leave the same worst case, the one that helps the next worst is better.
    link = min(links, key=rough_errors)
    before, after = (max(each.errors(checked)) for each in (bench, benches[link]))
    again = [max(each.errors(checked)) for each in (other, with_link(other, link))]
    if after < _CLEARLY * before and again[1] < _CLEARLY * again[0]:
        return AddedLink(link, before, after, *again)
    notes.append(
        f"None of {len(links)} added links clearly improves the worst case with two seeds."
    )
    return None


def _cause(scenario: Scenario, usual: set[str]) -> str | None:
    found = {finding.topic for finding in serious_findings(scenario)} - usual
    causes = {"connectivity": "the graph falls apart", "excitation": "the excitation is gone"}
    if "connectivity" in found:
        causes["excitation"] = "a part has no excitation"
    return ", and ".join(cause for topic, cause in causes.items() if topic in found) or None


def _as_case(elements: Iterable[Element]) -> Failures:
    return tuple(sorted(elements, key=lambda each: (len(each), each)))


def _label(case: Failures) -> str:
    return " + ".join(f"sensor {e[0]}" if len(e) == 1 else f"link {e[0]}-{e[1]}" for e in case)


def _faults(case: Failures) -> list[dict[str, Any]]:
    return [
        {"kind": "crash", "node": e[0]} if len(e) == 1 else {"kind": "cut", "links": [list(e)]}
        for e in case
    ]
