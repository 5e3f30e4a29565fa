"""Holds a user's `Channel` and `Attack` to the rules, with the same words wherever they run.

Breaking a rule would otherwise give one result in the simulator and another on real processes. Each
answer's type and shape are checked. Some answers are also worked out again, and for a part alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dremnet.node.channel.channels import Channel, Links, LinkSet
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.estimators import Step
from dremnet.node.estimators.checks import BATCH_RULE, content_of, is_cached

# The first calls are all checked closely, and after them one in every `_SPACING`.
_FIRST_CALLS = 32
_SPACING = 64


class _Watch:
    """Calls one method of a plug-in."""

    def __init__(self, plugin: object, method: str, draws: str) -> None:
        self._plugin, self._method, self._draws = plugin, getattr(plugin, method), draws
        self._name, self.calls = f"{type(plugin).__name__}.{method}", 0
        self._contents = self._on_self()

    def call(self, *arguments: Any) -> Any:
        with wrap_errors(self._name):
            return np.asarray(self._method(*arguments))

    def is_due(self) -> bool:
        """Count a call, and return whether this one is to be checked closely."""
        self.calls += 1
        return self.calls <= _FIRST_CALLS or not self.calls % _SPACING

    def require_repeatable(self, answer: Any, *arguments: Any) -> None:
        again = self.call(*arguments)
        for name, content in self._on_self().items():
            if content != self._contents.get(name):
                raise self.error(
                    f"keeps state in self.{name}. A round may be done again after a fault, and "
                    "one object serves many trials, so work from the round's number."
                )
        if not np.array_equal(answer, again):
            raise self.error(
                "draws unseeded random numbers, as the same round came out in two ways. "
                f"Draw them with {self._draws}.uniform or {self._draws}.normal."
            )

    def error(self, text: str) -> InputError:
        return InputError(f"{self._name} {text}")

    def _on_self(self) -> dict[str, Any]:
        held = vars(self._plugin).items()
        return {name: content_of(v) for name, v in held if not is_cached(self._plugin, name)}


class CheckedChannel(Channel):
    def __init__(self, channel: Channel) -> None:
        self._watch = _Watch(channel, "arrives", "links")

    def arrives(self, links: Links) -> Mask:
        arrives = self._ask(links)
        if self._watch.is_due():
            self._watch.require_repeatable(arrives, links)
            self._require_alike_alone(links, np.broadcast_to(arrives, links._set.shape))
        return arrives

    def _ask(self, links: Links) -> Mask:
        arrives, (count, trials) = self._watch.call(links), links._set.shape
        if arrives.dtype != bool:
            raise self._watch.error(
                "must give True or False for each link. For a probability p, return "
                'links.uniform("coin") < p.'
            )
        if arrives.shape not in ((count, trials), (count, 1), ()):
            raise self._watch.error(
                f"gave the shape {list(arrives.shape)}, where [link, trial] or [link, 1] is due. "
                f"There are {count:,} links, and links.senders is [link, 1]."
            )
        return arrives

    def _require_alike_alone(self, links: Links, together: Mask) -> None:
        """Check that a trial comes out the same alone, as in a real run, as it did among others."""
        whole = links._set
        trial = whole.trials.flat[self._watch.calls % whole.trials.size]
        is_its = np.broadcast_to(whole.trials == trial, whole.shape)
        rows = is_its.any(axis=1)
        senders, receivers, trials = whole.senders[rows], whole.receivers[rows], np.array([trial])
        part = LinkSet(senders, receivers, trials, whole.seed, whole.stream, whole.locate)
        alone = self._ask(Links(links.round, part))
        if (alone.ravel() != together[is_its]).any():
            remedy = (
                "Where trials have graphs of their own, it gets the links of all at once. So "
                "decide each link on its own, or share the graphs with independent = []."
                if whole.trials.ndim > 1
                else "The last axis is the trial, so name axis=0 in a sum or a mean over links."
            )
            raise self._watch.error(
                f"gives a trial one result alone, and another among others. {remedy}"
            )


def checked_forge(attack: object) -> Callable[[Floats, Ints, Step], Floats]:
    """The attack's `forge`, for arguments whose first axis is the link."""
    watch = _Watch(attack, "forge", "step")

    def ask(message: Floats, receiver: Ints, step: Step) -> Floats:
        message.flags.writeable = False
        forged = watch.call(message, receiver, step)
        if forged.dtype.kind not in "biuf" or np.isnan(forged).any():
            raise watch.error(f"gave other than real numbers in round {step.round:,}.")
        if forged.shape not in (message.shape, receiver.shape, message.shape[-1:], ()):
            raise watch.error(f"must give an array of the message's shape. {BATCH_RULE}")
        return forged

    def forge(message: Floats, receiver: Ints, step: Step) -> Floats:
        forged = ask(message, receiver, step)
        if watch.is_due():
            watch.require_repeatable(forged, message, receiver, step)
            at = np.unravel_index(watch.calls % receiver.size, receiver.shape[:-1])
            alone = ask(message[at][None], receiver[at][None], step._of_place(at))
            together = np.broadcast_to(forged, message.shape)[at]
            if not np.allclose(alone, together, 1e-6, 1e-9 * np.abs(message[at]).max(initial=0)):
                raise watch.error(
                    f"gives a receiver one result alone, and another among others. {BATCH_RULE}"
                )
        return forged

    return forge
