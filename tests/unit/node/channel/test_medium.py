"""Rounding and noise, on the way from `send` to `update`."""

from typing import NamedTuple

import numpy as np
import pytest

import dremnet
from dremnet.node.protocol.numbers import number_format

from support.scenarios import small


class Told(NamedTuple):
    value: np.ndarray
    index: np.ndarray


def test_bits_round_the_floats_of_a_message_and_leave_its_integers(plug_in):
    class Tell(dremnet.Algorithm, kind="tell"):
        def start(self, theta):
            return Told(theta[..., :1], theta[..., 1:])

        def send(self, state, step):
            return state, Told(step.sensor + 8.0, step.sensor + 1_000_000)

        def update(self, state, step, inbox):
            return Told(*(values[0] for values in inbox.messages))

        def estimate(self, state):
            return np.concatenate(state, axis=-1)

    run = dremnet.simulate(small(rounds=1, estimator={"kind": "tell", "bits": 8}), 2)
    assert run.final[1].tolist() == [8, 1_000_001]  # sensor 2 has them from sensor 1


@pytest.mark.parametrize("kind", [int, np.uint8, bool])
def test_link_noise_leaves_integers_and_flags(plug_in, kind):
    class Tell(dremnet.Algorithm, kind="tell"):
        def start(self, theta):
            return Told(theta[..., :1], theta[..., 1:])

        def send(self, state, step):
            return state, Told(1.0 * step.sensor, step.sensor.astype(kind))

        def update(self, state, step, inbox):
            return Told(*(values[0] for values in inbox.messages))

        def estimate(self, state):
            return np.concatenate(state, axis=-1)

    noise = [{"kind": "noise", "variance": 1.0}]
    value, index = dremnet.simulate(
        small(rounds=1, estimator={"kind": "tell"}, faults=noise)
    ).final[1]
    assert value != 1
    assert index == 1


@pytest.mark.parametrize("integers", [[False, True, False, True], [True] * 4])
def test_integers_and_short_floats_share_a_frame(integers):
    numbers = number_format(11, np.array(integers))
    sent = numbers.round(np.array([[0.1, 2.0**52 + 1, -3.3, -77], [5, 0, 6, 1]]))
    frames = list(map(numbers.pack, sent))
    assert [len(frame) for frame in frames] == [32 if all(integers) else 16 + 3] * 2
    assert np.array_equal(numbers.unpack(b"".join(frames), (2, 4)), sent)
    assert sent[0, 1] == 2.0**52 + 1
    assert numbers.is_message(frames[0], 4)
    assert not numbers.is_message(frames[0][1:], 4)
