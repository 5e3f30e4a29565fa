"""A real distributed sensor network for parameter estimation. These names are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dremnet.api import check as check
    from dremnet.api import compare as compare
    from dremnet.api import fault as fault
    from dremnet.api import faults as faults
    from dremnet.api import fit as fit
    from dremnet.api import heal as heal
    from dremnet.api import load_scenario as load_scenario
    from dremnet.api import replay as replay
    from dremnet.api import report as report
    from dremnet.api import run as run
    from dremnet.api import simulate as simulate
    from dremnet.api import stress as stress
    from dremnet.coordinator.process.interrupts import InterruptedRunError as InterruptedRunError
    from dremnet.coordinator.rounds.injection import Fault as Fault
    from dremnet.coordinator.scenario import Scenario as Scenario
    from dremnet.diagnosis import Diagnosis as Diagnosis
    from dremnet.diagnosis import Finding as Finding
    from dremnet.node.channel.attacks import Attack as Attack
    from dremnet.node.channel.channels import Channel as Channel
    from dremnet.node.channel.channels import Links as Links
    from dremnet.node.common.errors import DremnetError as DremnetError
    from dremnet.node.common.errors import DremnetWarning as DremnetWarning
    from dremnet.node.common.errors import InputError as InputError
    from dremnet.node.common.errors import RunError as RunError
    from dremnet.node.estimators import Algorithm as Algorithm
    from dremnet.node.estimators import Estimator as Estimator
    from dremnet.node.estimators import Inbox as Inbox
    from dremnet.node.estimators import Step as Step
    from dremnet.node.estimators.drem.mixing import mix as mix
    from dremnet.node.model import Observation as Observation
    from dremnet.node.model import Source as Source
    from dremnet.regression.fitting import Fit as Fit
    from dremnet.results import Run as Run
    from dremnet.results import load_run as load_run
    from dremnet.topologies import Topology as Topology
    from dremnet.workflows.comparing import Comparison as Comparison
    from dremnet.workflows.comparing import load_comparison as load_comparison
    from dremnet.workflows.replaying import Replay as Replay
    from dremnet.workflows.status import Status as Status
    from dremnet.workflows.status import status as status
    from dremnet.workflows.stress import Stress as Stress

# A name is imported on first use, as a sensor process must load nothing that it does not need.
_HOMES = {
    "dremnet.coordinator.process.interrupts": ("InterruptedRunError",),
    "dremnet.coordinator.scenario": ("Scenario",),
    "dremnet.api": (
        "check",
        "compare",
        "fit",
        "load_scenario",
        "replay",
        "run",
        "simulate",
        "stress",
        "report",
        "fault",
        "faults",
        "heal",
    ),
    "dremnet.coordinator.rounds.injection": ("Fault",),
    "dremnet.workflows.status": ("Status", "status"),
    "dremnet.workflows.stress": ("Stress",),
    "dremnet.workflows.comparing": ("Comparison", "load_comparison"),
    "dremnet.diagnosis": ("Diagnosis", "Finding"),
    "dremnet.regression.fitting": ("Fit",),
    "dremnet.workflows.replaying": ("Replay",),
    "dremnet.results": ("Run", "load_run"),
    "dremnet.node.common.errors": ("DremnetError", "DremnetWarning", "InputError", "RunError"),
    "dremnet.node.channel.attacks": ("Attack",),
    "dremnet.node.channel.channels": ("Channel", "Links"),
    "dremnet.node.estimators": ("Algorithm", "Estimator", "Inbox", "Step"),
    "dremnet.node.estimators.drem.mixing": ("mix",),
    "dremnet.node.model": ("Observation", "Source"),
    "dremnet.topologies": ("Topology",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'dremnet' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
