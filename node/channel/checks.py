"""Checks each answer of a user's `Channel` or `Attack`.

Some calls are repeated, both whole and for one trial or receiver alone, and must give the same.
"""

from typing import Any

import numpy as np

from dremnet.node.channel.channels import Channel, Links, LinkSet
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.plugin_checks import BATCH_RULE, Watch, is_checked_closely
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.estimators import Step

_STATE_REMEDY = "trials, so work from the round's number"


class CheckedChannel(Channel):
    def __init__(self, channel: Channel) -> None:
        self._channel, self._calls = channel, 0
        self._watch = Watch(channel, _STATE_REMEDY, draws="links")

    def arrives(self, links: Links) -> Mask:
        arrives = self._ask(links)
        self._calls += 1
        if is_checked_closely(self._calls):
            again = self._ask(links)
            self._watch.require_no_state("arrives")
            self._watch.require_repeatable("arrives", [arrives], [again])
            self._require_alike_alone(links, np.broadcast_to(arrives, links._set.shape))
        return arrives

    def _ask(self, links: Links) -> Mask:
        with wrap_errors(f"{self._watch.name}.arrives"):
            arrives = np.asarray(self._channel.arrives(links))
        if arrives.dtype != bool:
            raise self._watch.error(
                "arrives must give True or False for each link. For a probability p, return "
                'links.uniform("coin") < p.'
            )
        count, trials = links._set.shape
        if arrives.shape not in ((count, trials), (count, 1), ()):
            raise self._watch.error(
                f"arrives gave the shape {list(arrives.shape)}, where [link, trial] or [link, 1] "
                f"is due. There are {count:,} links, and links.senders is [link, 1]."
            )
        return arrives

    def _require_alike_alone(self, links: Links, together: Mask) -> None:
        """Check that a trial comes out the same alone, as in a real run, as it did among others."""
        whole = links._set
        trial = whole.trials.flat[self._calls % whole.trials.size]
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
            raise self._watch.mixing_error("arrives", "a trial", remedy)


class CheckedAttack:
    def __init__(self, attack: Any) -> None:
        self._attack, self._watch, self._calls = attack, Watch(attack, _STATE_REMEDY), 0

    def forge(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        """The attack's `forge`, for arguments whose first axis is the link."""
        forged = self._ask(message, receiver, step)
        self._calls += 1
        if is_checked_closely(self._calls):
            again = self._ask(message, receiver, step)
            self._watch.require_no_state("forge")
            self._watch.require_repeatable("forge", [forged], [again])
            at = np.unravel_index(self._calls % receiver.size, receiver.shape[:-1])
            senders, *trial = step._where  # In a batch, the trial is the second index of `at`.
            own_step = step._at((senders[at[0], None], *trial, *at[1:]))
            alone = self._ask(message[at][None], receiver[at][None], own_step)
            together = np.broadcast_to(forged, message.shape)[at]
            if not np.allclose(alone, together, 1e-6, 1e-9 * np.abs(message[at]).max(initial=0)):
                raise self._watch.mixing_error("forge", "a receiver")
        return forged

    def _ask(self, message: Floats, receiver: Ints, step: Step) -> Floats:
        message.flags.writeable = False
        with wrap_errors(f"{self._watch.name}.forge"):
            forged = np.asarray(self._attack.forge(message, receiver, step))
        if forged.dtype.kind not in "biuf" or np.isnan(forged).any():
            raise self._watch.error(f"forge gave other than real numbers in round {step.round:,}.")
        if forged.shape not in (message.shape, receiver.shape, message.shape[-1:], ()):
            raise self._watch.error(
                f"forge must give an array of the message's shape. {BATCH_RULE}"
            )
        return forged
