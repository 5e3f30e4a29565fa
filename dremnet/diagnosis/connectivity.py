"""Assumption 1, parts 1 and 2: the weights, and joint strong connectivity."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import MessageFault, OfSomeSensors
from dremnet.diagnosis.findings import LOOK_FURTHER, Diagnosis, named
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.network import NetworkSurvey
from dremnet.node.common.arrays import Mask
from dremnet.node.common.output import list_some
from dremnet.topologies.checks import smallest_window, strongly_connected


def check_weights(
    diagnosis: Diagnosis, scenario: Scenario, method: Method, network: NetworkSurvey
) -> None:
    diagnosis.doubly_stochastic = network.unbalanced is None
    diagnosis.least_weight = network.least_weight
    least = f"The least weight is {network.least_weight:.3g}."
    if not method.settings.uses_weights:
        diagnosis.confirm("weights", "Each row counts once, so the weights play no part.")
        return
    if network.pushed:
        message = "Each sender's weights sum to 1, and it keeps what does not arrive."
        diagnosis.confirm("weights", f"{message} {least}")
        return
    if network.unbalanced:
        k, sensor, total = network.unbalanced
        diagnosis.warn(
            "weights",
            f"The weights are not doubly stochastic: in round {k}, column {sensor + 1} sums to "
            f"{total:.6g}. Some sensors will count for more than others, and the paper's proof "
            f"does not apply. {least}",
        )
    else:
        diagnosis.confirm("weights", f"The weights are doubly stochastic. {least}")
    if network.least_weight == 0:
        diagnosis.warn(
            "weights",
            "A sensor gives its own estimate the weight 0, so estimates may be passed around "
            "and never averaged.",
        )
    uneven = [f.kind for f in scenario.all_faults if isinstance(f, MessageFault) and f.unbalances]
    if uneven:
        diagnosis.warn(
            "weights",
            f"Under faults ({', '.join(dict.fromkeys(uneven))}) the weights in effect are not "
            "doubly stochastic. That adds no bias, but the paper's proof does not cover it.",
        )


def check_absences(diagnosis: Diagnosis, scenario: Scenario) -> None:
    if random := [f.label for f in scenario.faults if isinstance(f, OfSomeSensors)]:
        diagnosis.warn(
            "connectivity",
            f"Sensors are away by chance ({'; '.join(random)}), so no window of rounds is sure to "
            "be connected, and the paper's proof does not cover it. One that is away keeps its "
            "estimate, which counts in the MSE.",
        )


def check_delivery(diagnosis: Diagnosis, scenario: Scenario) -> None:
    """Report what the measured links deliver. Other checks treat that loss as any other fault."""
    if measured := scenario.measured_loss:
        graph = scenario.make_topology().graph(1)
        rates = measured.channel.rates_in(graph, measured.halfway)
        heard = np.bincount(graph.receivers[graph.is_link], rates, graph.size)
        diagnosis.confirm(
            "connectivity",
            f"Halfway through the run, the measured links deliver {rates.mean():.1%} of their "
            f"messages, and {np.count_nonzero(rates == 0):,} of {len(rates):,} deliver none. "
            f"Sensor {heard.argmin() + 1} hears least: {heard.min():.2g} messages a round.",
        )


def measure_window(diagnosis: Diagnosis, network: NetworkSurvey) -> None:
    links = network.links
    if network.whole and strongly_connected(network.members, *np.concatenate(links, axis=1)):
        h = smallest_window(network.members, links * 2 if network.repeats else links)
        diagnosis.h = max([h, *(len(outage.rounds) + 1 for outage in network.breaks)])


def check_connectivity(diagnosis: Diagnosis, network: NetworkSurvey, rounds: int | None) -> None:
    """Report on connectivity. A split only warns: `check_excitation` says if a part is stuck."""
    examined = diagnosis.rounds_examined["network"] = len(network.links)
    if not len(network.members):
        diagnosis.fail("connectivity", "Every sensor crashes for good.")
        return
    diagnosis.connected = network.whole if network.whole or network.complete else None
    if network.whole:
        message = "The graphs are jointly strongly connected"
        if diagnosis.h == 1:
            message += ", and so is each round's graph (h = 1)"
        elif diagnosis.h:
            message += f": any h = {diagnosis.h:,} rounds running link every sensor to every other"
        if not (network.repeats or examined == rounds):
            message += f", to judge by the first {examined:,} rounds"
        diagnosis.confirm("connectivity", f"{message}.")
    else:
        _report_split(diagnosis, network)
    if len(network.dead):
        diagnosis.warn(
            "connectivity",
            f"A crash lasts to the end for {named(network.dead)}, whose estimate stays where it "
            "was, and counts in the MSE. The paper's conditions are tested on the rest.",
        )
    if network.breaks:
        spells = [
            f"{named(gap.cut_off)} from the rest in rounds {gap.rounds[0]}-{gap.rounds[-1]}"
            for gap in network.breaks
        ]
        diagnosis.warn("connectivity", f"Faults cut off {list_some(spells, '; ')}.")


def _report_split(diagnosis: Diagnosis, network: NetworkSurvey) -> None:
    diagnosis.cut_off = (network.cut_off + 1).tolist()
    rest = np.setdiff1d(network.members, network.cut_off)
    split = f"cut off {named(network.cut_off)}: no path leads both to and from {named(rest)}."
    if not network.complete:
        message = f"The graphs of the first {len(network.links):,} rounds {split}"
        diagnosis.warn("connectivity", message, LOOK_FURTHER)
        return
    culprits = "Lasting faults" if network.split_by_faults else "They"
    message = f"The graphs are not jointly strongly connected. {culprits} {split}"
    diagnosis.warn("connectivity", message, serious=True)


def check_trimming(
    diagnosis: Diagnosis, method: Method, network: NetworkSurvey, honest: Mask, excited: Mask | None
) -> None:
    """Warn of sensors that may trim away all that they hear.

    A sensor is sure to use a neighbour only if it hears more than 2·trim in a round, and to learn θ
    only if more than `trim` of them are honest and know it.
    """
    if not method.trim:
        return
    heard = [np.bincount(receivers, minlength=network.size) for _, receivers in network.links]
    few = network.members[np.max(heard, axis=0)[network.members] <= 2 * method.trim]
    if len(few):
        diagnosis.warn(
            "connectivity",
            f"There are too few in-neighbours for trim = {method.trim} at {named(few)}. With "
            f"fewer than {2 * method.trim + 1} in a round, a sensor may set aside all it hears.",
            serious=True,
        )
    elif excited is not None and excited.any():
        knows = _taught(network, honest, excited & honest, method.trim)
        if len(left := network.members[(honest & ~knows)[network.members]]):
            diagnosis.warn(
                "connectivity",
                f"With trim = {method.trim}, {named(left)} may set aside all that they hear of θ. "
                f"A sensor that is not excited itself needs {method.trim + 1} honest "
                "in-neighbours that know it.",
            )


def _taught(network: NetworkSurvey, honest: Mask, knows: Mask, trim: int) -> Mask:
    """The honest sensors that come to know θ, from those that know it at first."""
    while True:
        before = knows
        for senders, receivers in network.links:
            teachers = np.bincount(receivers[knows[senders]], minlength=network.size)
            knows = knows | (honest & (teachers > trim))
        if (knows == before).all():
            return knows
