"""Tries a user's channels and attacks, so that a slip shows before any round depends on them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dremnet.coordinator.scenario.faults import FaultSection, PluginAttack, PluginChannel
from dremnet.coordinator.scenario.model import Scenario, locator
from dremnet.node.channel.attacks import OutLinks
from dremnet.node.channel.channels import Links, LinkSet
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.rounds.round_step import RoundStep

_TRIED_ROUNDS = 4
_TRIALS = np.arange(3)


def try_faults(scenario: Scenario, faults: Sequence[FaultSection]) -> None:
    """Raise InputError if the plug-in of one of these `faults` is missing, or breaks a rule."""
    if not (own := [each for each in faults if isinstance(each, PluginChannel | PluginAttack)]):
        return
    graph = scenario.make_topology().graph(1)
    for fault in own:
        if isinstance(fault, PluginChannel):
            channel, slots = fault.make_channel(scenario.sensors), fault.links_in(graph)
            ids = graph.senders[slots, None] + 1, graph.receivers[slots, None] + 1
            links = LinkSet(*ids, _TRIALS, scenario.seed, "trial", locator(scenario, _TRIALS))
            for k in fault.span[: _TRIED_ROUNDS * bool(slots.any())]:
                channel.arrives(Links(k, links))
    if kinds := {fault.kind for fault in own if isinstance(fault, PluginAttack)}:
        settings = scenario.settings()
        attacks = [each for each in settings.faults.attacks if each.kind in kinds]
        always = [replace(each, rounds=range(1, _TRIED_ROUNDS + 1)) for each in attacks]
        settings = replace(settings, faults=replace(settings.faults, attacks=always))
        with wrap_errors("The attack"), np.errstate(all="ignore"):
            RoundStep(settings).try_medium(settings, OutLinks(*graph.ends))
