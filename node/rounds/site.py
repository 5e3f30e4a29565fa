"""What a sensor keeps from one joining to the next: its intake, its algorithm and its history."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dremnet.node.estimators.results import SiteResults
from dremnet.node.estimators.summing import results_of
from dremnet.node.model import Setup
from dremnet.node.protocol.codec import WIRE_FLOAT, MalformedError, are_floats
from dremnet.node.protocol.messages import Farewell, Welcome
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.history import History, Snapshot
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.intake import Intake
from dremnet.node.rounds.round_step import RoundStep


class LocalSite:
    """A site with a synthetic source, which saves nothing. `DataSite` extends it for real data."""

    are_sites_unlike = False  # True once the coordinator finds that rows must not be pooled

    def __init__(self, sensor: int, welcome: Welcome, settings: Settings) -> None:
        self.sensor, self.settings, self.run = sensor, settings, welcome.run
        self._fingerprint = settings.fingerprint()  # before a plug-in can change its options
        self.rule = RoundStep(settings)
        # By the clock, sensors on one machine would miss a round if all prepared their next block
        # in it, so blocks are staggered. Under the barrier, preparing them together is quickest.
        self._stagger = (sensor - 1) / settings.sensors if welcome.period else 0.0
        self.intake = self._open()
        self._begin(welcome)

    @property
    def is_reset(self) -> bool:
        """Whether the sensor knows nothing but its recorded estimate."""
        return self.history.snapshots[-1].is_reset

    def is_for(self, settings: Settings) -> bool:
        return settings.fingerprint() == self._fingerprint

    def rejoin(self, welcome: Welcome, settings: Settings) -> None:
        """Join a coordinator that has the same scenario, though perhaps another run of it."""
        self._take_settings(settings)
        if welcome.run == self.run:
            self._go_back(welcome, list(self.history.snapshots))
        else:
            self.run = welcome.run
            self._change_run(welcome)

    def change_faults(self, settings: str, next_round: int) -> None:
        """Take on the faults in `settings`, which must agree with the old ones in past rounds."""
        told = Settings.from_toml(settings)
        self.history.longest_delay = told.longest_delay
        changed = replace(self.settings, faults=told.faults, longest_delay=told.longest_delay)
        if self._take_settings(changed):
            self.intake.resume(self.history.snapshots[-1].round, next_round, changed.rounds)

    def save_rounds(self, count: int) -> None:
        """Save the last `count` snapshots before they are reported. Only `DataSite` saves any."""

    def results(self, last_round: int, missed: Sequence[range]) -> SiteResults:
        """The results after `last_round`. The rows of `missed` rounds are not in the answer."""
        last = self.history.find(last_round)
        return results_of(self.rule.algorithm, last.state) if last else SiteResults()

    def farewell(self, last_round: int, missed: Sequence[range], is_last: bool = True) -> Farewell:
        """The sensor's final results, or with `is_last` false, interim ones as of `last_round`."""
        return Farewell(self.results(last_round, missed).as_tuples())

    @property
    def _setup(self) -> Setup:
        return Setup(self.settings, sensors=np.array([self.sensor]), trials=np.array([0]))

    def _open(self) -> Intake:
        return Intake(Inputs(self._setup, stagger=self._stagger))

    def _begin(self, welcome: Welcome) -> None:
        self._go_back(welcome, [])

    def _change_run(self, welcome: Welcome) -> None:
        self._begin(welcome)

    def _take_settings(self, settings: Settings) -> bool:
        """Take on new settings. Returns True if changed faults made it open the source anew."""
        before, self.settings = self.settings, settings
        if replace(before, rounds=settings.rounds) != settings:
            self.rule = RoundStep(settings)
        old, new = before.faults, settings.faults
        if replace(old, attacks=new.attacks, has_link_noise=new.has_link_noise) == new:
            return False
        self.intake = self._open()
        return True

    def _go_back(self, welcome: Welcome, known: list[Snapshot]) -> None:
        """Go back to the last round that the coordinator has on record for this sensor."""
        self.are_sites_unlike = welcome.are_sites_unlike
        last, estimate = welcome.last_round, welcome.estimate
        if not are_floats(estimate, self.settings.dimension):
            raise MalformedError("not an estimate")
        place = self.intake.resume(last, welcome.next_round, self.settings.rounds)
        start = self.rule.start(np.frombuffer(estimate, WIRE_FLOAT))
        fresh = Snapshot(last, start, estimate, place, is_reset=True)
        self.history = History(self._to_keep(known, fresh), self.settings.longest_delay)

    def _to_keep(self, known: list[Snapshot], fresh: Snapshot) -> list[Snapshot]:
        """The `known` snapshots up to the recorded round if they match it, or else `fresh`."""
        kept = [each for each in known if each.round <= fresh.round]
        if kept and (kept[-1].round, kept[-1].estimate) == (fresh.round, fresh.estimate):
            return kept
        return [fresh]
