"""Does some of a batch's rounds again for one sensor alone, as its own process would.

A plug-in that forgets an axis, as in `np.linalg.norm(x)` or `arrived.all()`, mixes the sensors and
trials of a batch. Made-up rounds need not show that, as it may take a threshold or a lost message.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from dremnet.node.channel.attacks import OutLinks
from dremnet.node.common.errors import DivergenceError, DremnetError, InputError
from dremnet.node.estimators import ESTIMATORS, Inbox, Step
from dremnet.node.estimators.checks import BATCH_RULE, content_of
from dremnet.node.estimators.fields import Fields, map_fields
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.round_step import RoundStep, Sent

_FIRST_ROUNDS = 32  # These rounds are all checked, and after them one in every _SPACING.
_SPACING = 64
_TOLERANCE = 1e-4  # of an array's size
_NO_LINKS = OutLinks(*np.zeros((2, 0), np.int64))
_ALLOWED = 2  # So many differences pass, as rounding may tip a threshold now and then.


class SpotCheck:
    def __init__(self, settings: Settings) -> None:
        self._kind = ESTIMATORS[settings.estimator.kind]
        self._rule = RoundStep(settings)
        self._memory = self._memory_on_self()
        self._turns, self._differences = count(), 0

    def compare(
        self, before: Fields, step: Step, sent: Sent, inbox: Inbox[Any], after: Fields
    ) -> None:
        """Redo the batch's round for one sensor alone. Raises InputError after repeated
        differences.
        """
        if step.round > _FIRST_ROUNDS and step.round % _SPACING:
            return
        sensors, trials = step.sensor.shape[:2]
        turn = next(self._turns)
        place = turn % sensors, (turn + turn // sensors) % trials

        def alone() -> list[Any]:
            own_step = step._of_group(place)
            state = map_fields(lambda values: values[place], before)
            own = self._rule.send(state, own_step, _NO_LINKS)
            state = self._rule.update(own.state, own_step, inbox._of_one(*place))
            return [own.message, *([] if own.speaks is None else [own.speaks]), *state]

        together = [sent.message, *([] if sent.speaks is None else [sent.speaks]), *after]
        with suppress(DivergenceError):
            first = self._tried(alone, place[0] + 1)
            if not all(map(_is_close, first, (values[place] for values in together))):
                # Unseeded draws and a memory on `self` differ too, and `replay` names those.
                is_repeatable = all(map(np.array_equal, first, alone()))
                self._differences += is_repeatable and self._memory == self._memory_on_self()
        if self._differences > _ALLOWED:
            raise InputError(
                f"{self._kind.__name__} gives sensor {place[0] + 1} one result alone in round "
                f"{step.round:,}, and another among others. {BATCH_RULE}"
            )

    def _tried(self, alone: Callable[[], list[Any]], sensor: int) -> list[Any]:
        try:
            return alone()
        except (DremnetError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"{self._kind.__name__} fails for sensor {sensor} alone, as it would in that "
                f"sensor's own process, with {type(error).__name__}: {error}. {BATCH_RULE}"
            ) from error

    def _memory_on_self(self) -> Any:
        """A snapshot of the plug-in's attributes, to tell whether it keeps a memory on `self`."""
        algorithm = self._rule.algorithm
        return content_of(vars(getattr(algorithm, "estimator", algorithm)))


def _is_close(alone: Any, together: Any) -> bool:
    alone, together = np.asarray(alone, float), np.asarray(together, float)
    size = np.abs(together).max(initial=0)
    return bool(np.abs(alone - together).max(initial=0) <= _TOLERANCE * size + 1e-12)
