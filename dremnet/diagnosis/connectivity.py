"""Parts 1 and 2 of the paper's Assumption 1: the weights, and joint strong connectivity."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import Churn, MessageFault, Sleep
from dremnet.diagnosis.examination import Examination
from dremnet.diagnosis.findings import LOOK_FURTHER, Finding, error, named, ok, warning
from dremnet.node.common.output import list_some
from dremnet.topologies import Graph
from dremnet.topologies.checks import smallest_window, strongly_connected
from dremnet.topologies.graph import SUM_TOLERANCE

_MOST_ROUNDS, _MOST_SLOTS = 2000, 2_000_000  # limits on the work of `_check_starvation`


def check_weights(exam: Examination) -> Iterator[Finding]:
    graphs = exam.network.graphs
    least_weight = max(0.0, min(float(graph.weights.min()) for graph in graphs))
    least = f"The least weight is {least_weight:.3g}."
    imbalance = _first_imbalance(graphs)
    exam.diagnosis.doubly_stochastic = not imbalance
    exam.diagnosis.least_weight = least_weight
    if not exam.method.settings.uses_weights:
        yield ok("Each row counts once, so the weights play no part.")
        return
    if graphs[0].pushed:
        yield ok(f"Each sender's weights sum to 1, and it keeps what does not arrive. {least}")
        if not exam.budget.brief_rounds:
            yield from _check_starvation(exam.scenario)
        return
    if imbalance:
        yield warning(
            f"The weights are not doubly stochastic: {imbalance}. Some sensors will count for more "
            f"than others, and the paper's proof does not apply. {least}"
        )
    else:
        yield ok(f"The weights are doubly stochastic. {least}")
    if least_weight == 0:
        yield warning(
            "A sensor gives its own estimate the weight 0, so estimates may be passed around "
            "and never averaged."
        )
    faults = exam.scenario.all_faults
    if uneven := [f.kind for f in faults if isinstance(f, MessageFault) and f.unbalances]:
        yield warning(
            f"Under faults ({', '.join(dict.fromkeys(uneven))}) the weights in effect are not "
            "doubly stochastic. That adds no bias, but the paper's proof does not cover it."
        )


def _first_imbalance(graphs: list[Graph]) -> str | None:
    for k, graph in enumerate(graphs, 1):
        # The columns of push weights always sum to 1, so their rows are tested instead.
        sums = np.bincount(graph.receivers, graph.weights) if graph.pushed else graph.column_sums()
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums[worst] - 1) > SUM_TOLERANCE:
            return f"in round {k}, column {worst + 1} sums to {sums[worst]:.6g}"
    return None


def _check_starvation(scenario: Scenario) -> Iterator[Finding]:
    """Under push weights, a sensor that hears nothing for a while gives away all that it knows.

    It goes on sending a share of its information in each round, so what it holds falls
    geometrically. Its next measurements then outweigh the rest, and its error jumps. Such spells
    are rare, but they can make up most of the MSE, and more so the longer the run is.
    """
    if scenario.source.is_data or not scenario.rounds:
        return  # Rows from files end, so there a small share does no harm.
    planner, n, last = Planner(scenario), scenario.sensors, scenario.rounds
    rounds = min(_MOST_ROUNDS, last, 1 + _MOST_SLOTS // len(planner.topology.graph(1).senders))
    held, harm = np.ones(n), np.zeros(n)
    for plan in islice(planner.scripted(), rounds):
        graph = plan.graph
        held[:] = np.bincount(graph.receivers, plan.weights()[:, 0] * held[graph.senders], n)
        # By the last round a sensor holds as much as `last * held` rows would give, and a new row
        # counts fully. The square of that row's share is divided by the bound, 1 / (n * last).
        harm += n * last / (1 + last * held) ** 2 / rounds
    if harm.mean() > 1:
        yield warning(
            f"With push weights, {named(np.flatnonzero(harm >= harm.max() / 2))} can give away "
            "nearly all information while no message comes in. The error then jumps, and the MSE "
            "may be many times the bound. estimator.kind=pooled has no such fault.",
            serious=True,
        )


def check_connectivity(exam: Examination) -> Iterator[Finding]:
    """Check the graphs. A split is only a warning, as `check_excitation` tests each part."""
    # With a θ for each sensor, a network is often split on purpose into groups that share a θ.
    has_clusters = exam.is_linear and exam.scenario.has_theta_for_each
    for finding in chain([_check_graphs(exam)], _check_faults(exam), _check_trimming(exam)):
        yield finding._replace(serious=False) if has_clusters else finding


def _check_graphs(exam: Examination) -> Finding:
    diagnosis, network, links = exam.diagnosis, exam.network, exam.network.links
    diagnosis.rounds_examined["network"] = len(links)
    may_connect = network.whole and not exam.budget.brief_rounds
    if may_connect and strongly_connected(network.members, *np.concatenate(links, axis=1)):
        h = smallest_window(network.members, links * 2 if network.repeats else links)
        diagnosis.h = max([h, *(len(outage.rounds) + 1 for outage in network.splits)])
    if not len(network.members):
        return error("Every sensor crashes for good.")
    diagnosis.connected = network.whole if network.whole or network.complete else None
    if network.whole:
        message = "The graphs are jointly strongly connected"
        if diagnosis.h == 1:
            message += ", and so is each round's graph (h = 1)"
        elif diagnosis.h:
            message += f": any h = {diagnosis.h:,} rounds running link every sensor to every other"
        if not (network.repeats or len(links) == network.last):
            message += f", to judge by the first {len(links):,} rounds"
        return ok(f"{message}.")
    diagnosis.cut_off = (network.cut_off + 1).tolist()
    rest = np.setdiff1d(network.members, network.cut_off)
    split = f"cut off {named(network.cut_off)}: no path leads both to and from {named(rest)}."
    if not network.complete:
        return warning(f"The graphs of the first {len(links):,} rounds {split}", LOOK_FURTHER)
    cause = "Lasting faults" if network.split_by_faults else "They"
    return warning(f"The graphs are not jointly strongly connected. {cause} {split}", serious=True)


def _check_faults(exam: Examination) -> Iterator[Finding]:
    scenario, network = exam.scenario, exam.network
    if len(network.dead) and len(network.members):
        yield warning(
            f"A crash lasts to the end for {named(network.dead)}, whose estimate stays where it "
            "was, and counts in the MSE. The paper's conditions are tested on the rest."
        )
    if network.splits:
        spells = [
            f"{named(gap.cut_off)} from the rest in rounds {gap.rounds[0]}-{gap.rounds[-1]}"
            for gap in network.splits
        ]
        yield warning(f"Faults cut off {list_some(spells, '; ')}.")
    if measured := scenario.measured_loss:  # Other checks treat that loss as any other fault.
        graph = network.graphs[0]
        rates = measured.delivery.rates_in(graph, measured.halfway)
        heard = np.bincount(graph.receivers[graph.is_link], rates, graph.size)
        yield ok(
            f"Halfway through the run, the measured links deliver {rates.mean():.1%} of their "
            f"messages, and {np.count_nonzero(rates == 0):,} of {len(rates):,} deliver none. "
            f"Sensor {heard.argmin() + 1} hears least: {heard.min():.2g} messages a round."
        )
    if random := [fault.label for fault in scenario.faults if isinstance(fault, Churn | Sleep)]:
        yield warning(
            f"Sensors are away by chance ({'; '.join(random)}), so no window of rounds is sure to "
            "be connected, and the paper's proof does not cover it. One that is away keeps its "
            "estimate, which counts in the MSE."
        )


def _check_trimming(exam: Examination) -> Iterator[Finding]:
    """Warn of sensors that may trim away all that they hear.

    A sensor is sure to use a neighbour only if it hears more than 2·trim in a round, and to learn θ
    only if more than `trim` of its in-neighbours are honest and know θ.
    """
    if not (trim := exam.method.trim):
        return
    links, members, honest = exam.network.links, exam.network.members, exam.scenario.sound
    heard = [np.bincount(receivers, minlength=len(honest)) for _, receivers in links]
    if len(few := members[np.max(heard, axis=0)[members] <= 2 * trim]):
        yield warning(
            f"There are too few in-neighbours for trim = {trim} at {named(few)}. With "
            f"fewer than {2 * trim + 1} in a round, a sensor may set aside all it hears.",
            serious=True,
        )
    elif exam.signals and (excited := exam.signals.full_rank).any():
        # Knowledge of θ spreads from the excited sensors, until it reaches no further.
        knows, knew = excited & honest, -1
        while knows.sum() > knew:
            knew = knows.sum()
            for senders, receivers in links:
                teachers = np.bincount(receivers[knows[senders]], minlength=len(honest))
                knows |= honest & (teachers > trim)
        if len(left := members[(honest & ~knows)[members]]):
            yield warning(
                f"With trim = {trim}, {named(left)} may set aside all that they hear of θ. "
                f"A sensor that is not excited itself needs {trim + 1} honest "
                "in-neighbours that know it."
            )
