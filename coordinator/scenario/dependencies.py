"""What a scenario needs beside its own text: data files, and the plug-ins that it names.

Plug-ins are classes that this process has loaded already, so a scenario alone runs no code.
"""

import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dremnet.coordinator.scenario.faults import FaultSection, PluginAttack, PluginChannel
from dremnet.coordinator.scenario.model import Scenario, locator
from dremnet.node.channel.attacks import ATTACKS, OutLinks
from dremnet.node.channel.channels import CHANNELS, Links, LinkSet
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import is_built_in, refuse_inside_plugin, wrap_errors
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.model import SOURCES
from dremnet.node.process.handover import Handover, pack
from dremnet.node.rounds.round_step import RoundStep
from dremnet.topologies import TOPOLOGIES

_TRIED_ROUNDS = 4
_TRIALS = np.arange(3)
_REGISTRIES: dict[str, Mapping[str, type]] = {
    "estimator": ESTIMATORS,
    "source": SOURCES,
    "topology": TOPOLOGIES,
    "attack": ATTACKS,
    "channel": CHANNELS,
}


def require_readable_data(scenario: Scenario, elsewhere: Collection[int] = ()) -> None:
    """Find a missing file or column, or a faulty plug-in, before any sensor starts.

    The files of the sensors that run `elsewhere` are not looked at.
    """
    scenario.try_source()
    try_faults(scenario, scenario.faults)
    scenario.source.require_readable(elsewhere)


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


def is_measured(scenario: Scenario) -> bool:
    """Whether the scenario's results reveal a user's own measurements, and so must be private."""
    return scenario.source.is_data or not scenario.theta


def hand_over(scenario: Scenario, with_topology: bool = False, *others: Scenario) -> Handover:
    """The plug-ins for the processes that this one starts. Each goes by its file, or as a copy.

    A simulation's workers also plan the rounds, so they need `with_topology`.
    """
    used = [kind for each in (scenario, *others) for kind in _used(each, with_topology)]
    if not with_topology:  # `dremnet fault` may add any attack that is loaded here
        used += [each for each in ATTACKS.items() if _can_be_added(each[1])]
    used = list(dict.fromkeys(used))
    files = dict.fromkeys(file for _, cls in used if (file := _file_of(cls)))
    return pack(list(files), [(kind, cls) for kind, cls in used if not _file_of(cls)])


def plugin_files(scenario: Scenario, with_topology: bool = False) -> list[str]:
    """The plug-ins' files for containers, which cannot take a copy of a class."""
    files = []
    for _, cls in _used(scenario, with_topology):
        if not (file := _file_of(cls)):
            raise InputError(
                f"Other processes cannot load {cls.__name__} from a notebook or from the script "
                "that is running. Put the class in a file of its own, and import it from there."
            )
        files.append(file)
    return list(dict.fromkeys(files))


def plugin_names(scenario: Scenario) -> dict[str, str]:
    """A name for the first plug-in in each role, such as "the plug-in source 'tapped'"."""
    names: dict[str, str] = {}
    for role, kind, _ in _plugins(scenario, ("source", "estimator", "topology", "attack")):
        names.setdefault(role, f"the plug-in {role} '{kind}'")
    return names


def _used(scenario: Scenario, with_topology: bool) -> list[tuple[str, type]]:
    refuse_inside_plugin()
    roles = ["estimator", "source", "attack", *["channel", "topology"] * with_topology]
    return [(kind, cls) for _, kind, cls in _plugins(scenario, roles)]


def _plugins(scenario: Scenario, roles: Iterable[str]) -> Iterator[tuple[str, str, type]]:
    """The role, kind and class of each loaded plug-in that the scenario uses in these `roles`."""
    for role in roles:
        tables = scenario.faults if role in ("attack", "channel") else [getattr(scenario, role)]
        for table in tables:
            if (cls := _REGISTRIES[role].get(table.kind)) and not is_built_in(cls):
                yield role, table.kind, cls


def _can_be_added(attack: type) -> bool:
    """Whether an attack that the scenario does not use is a plug-in with a file to hand over."""
    file = _file_of(attack)
    return not is_built_in(attack) and bool(file and Path(file).is_file())


def _file_of(cls: type) -> str | None:
    """The file that defines a class. The running script gives None, as loading would rerun it."""
    path = getattr(sys.modules.get(cls.__module__), "__file__", None)
    return str(Path(path).resolve()) if path and cls.__module__ != "__main__" else None
