"""Does a round for all sensors and trials at once, with the code that sensor processes run."""

import numpy as np

from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.estimators import make_estimator
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.machine import divergence
from dremnet.node.sources.files import require_rereadable


def data_files(scenario: Scenario) -> list[str]:
    """The sensors' files, for a command that needs them all on this machine."""
    if not isinstance(scenario.source, Files):
        return []
    if not scenario.source.files:
        raise InputError(
            "This scenario's sensors each name their own data, which is not here. If you have "
            """it, list it: --set 'source.files=["a.csv", "b.csv"]'."""
        )
    return scenario.source.files


class Engine:
    def __init__(self, scenario: Scenario, trials: range = range(1)) -> None:
        setup = scenario.setup(trials)
        require_rereadable(data_files(scenario))
        self.feed = Inputs(setup, data_files(scenario))
        self._estimator = make_estimator(setup.settings)
        initial = np.repeat(scenario.initial_estimates()[:, None], len(trials), axis=1)
        self._state = self._estimator.start(initial)
        self._longest_delay = scenario.longest_delay
        self._sent: Floats | None = None  # recent rounds' messages, in a ring

    @property
    def estimates(self) -> Floats:
        """Shaped [sensor, trial, d]."""
        return self._estimator.estimate(self._state)

    def step(self, plan: RoundPlan) -> None:
        estimator, state, k = self._estimator, self._state, plan.round
        self.feed.release(k)
        terms = self.feed.terms(k)
        if plan.state_reset:
            state_reset = [sensor - 1 for sensor in plan.state_reset]
            state[state_reset] = estimator.start(estimator.estimate(state[state_reset]))
        combined = self._exchange(estimator.send(state, terms), plan)
        self._state = estimator.update(state, combined, terms)
        if plan.down:
            self._state = np.where(plan.is_down()[:, None, None], state, self._state)
        if not np.isfinite(self._state).all():
            raise divergence(k)

    def _exchange(self, messages: Floats, plan: RoundPlan) -> Floats:
        graph, link_faults = plan.graph, plan.link_faults
        weights = plan.weights()[..., None]
        ring = self._longest_delay + 1
        if self._longest_delay:
            if self._sent is None:
                self._sent = np.zeros((ring, *messages.shape))
            self._sent[plan.round % ring] = messages
        combined = np.empty_like(messages)
        # Receivers with equally many neighbours form a dense block, so the work follows the links.
        for receivers, slots in graph.by_in_degree:
            senders = graph.senders[slots]
            if link_faults and self._sent is not None:
                composed = (plan.round - link_faults.ages[slots]) % ring
                inbox = self._sent[composed, senders[..., None], np.arange(messages.shape[1])]
            else:
                inbox = messages[senders]
            if link_faults:
                inbox[link_faults.lost[slots]] = 0
            combined[receivers] = self._estimator.combine(weights[slots], inbox)
        return combined
