"""Does some of a batch's rounds again for one sensor alone, as its own process would.

A plug-in that forgets an axis, as in `np.linalg.norm(x)` or `arrived.all()`, mixes the sensors and
trials of a batch. A test on made-up rounds can miss that, as it may show only when a threshold is
crossed or a message is lost. So the real rounds are checked.
"""

from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from dremnet.node.channel.attacks import OutLinks
from dremnet.node.common.errors import DivergenceError, DremnetError, InputError
from dremnet.node.common.plugin_checks import BATCH_RULE, Watch, is_checked_closely
from dremnet.node.estimators import Inbox, Step
from dremnet.node.estimators.fields import Fields, map_fields
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.round_step import RoundStep, Sent

_TOLERANCE = 1e-4  # of an array's size
_NO_LINKS = OutLinks(*np.zeros((2, 0), np.int64))
_ALLOWED = 2  # So many differences pass, as rounding may tip a threshold now and then.


class SpotCheck:
    def __init__(self, settings: Settings) -> None:
        self._rule = RoundStep(settings)
        algorithm = self._rule.algorithm
        self._watch = Watch(getattr(algorithm, "estimator", algorithm))
        self._turns, self._differences = count(), 0

    def compare(
        self, before: Fields, step: Step, sent: Sent, inbox: Inbox[Any], after: Fields
    ) -> None:
        """Redo the batch's round for one sensor. Raises InputError after repeated differences."""
        if not is_checked_closely(step.round):
            return
        sensors, trials = step.sensor.shape[:2]
        turn = next(self._turns)
        place = turn % sensors, (turn + turn // sensors) % trials
        state = map_fields(lambda values: values[place], before)
        own = state, step._at(place), inbox._of_one(*place)
        with suppress(DivergenceError):
            alone = self._redo(*own)
            if not all(map(_is_close, alone, (each[place] for each in _outcome(sent, after)))):
                # Unseeded draws or state on `self` also cause differences. `replay` reports those.
                is_repeatable = all(map(np.array_equal, alone, self._redo(*own)))
                self._differences += is_repeatable and not self._watch.changed_attribute()
        if self._differences > _ALLOWED:
            raise InputError(
                f"{self._watch.name} gives sensor {place[0] + 1} one result alone in round "
                f"{step.round:,}, and another among others. {BATCH_RULE}"
            )

    def _redo(self, state: Fields, step: Step, inbox: Inbox[Any]) -> list[Any]:
        try:
            sent = self._rule.send(state, step, _NO_LINKS)
            return _outcome(sent, self._rule.update(sent.state, step, inbox))
        except (DremnetError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"{self._watch.name} fails for sensor {step.sensor[0]} alone, as it would in that "
                f"sensor's own process, with {type(error).__name__}: {error}. {BATCH_RULE}"
            ) from error


def _outcome(sent: Sent, after: Fields) -> list[Any]:
    return [values for values in (sent.message, sent.speaks, *after) if values is not None]


def _is_close(alone: Any, together: Any) -> bool:
    alone, together = np.asarray(alone, float), np.asarray(together, float)
    size = np.abs(together).max(initial=0)
    return bool(np.abs(alone - together).max(initial=0) <= _TOLERANCE * size + 1e-12)
