import numpy as np
import pytest

from dremnet.node.protocol.numbers import number_format


def spread(largest, count=2000):
    """Numbers of every size, down to those that round to 0."""
    random = np.random.default_rng(0)
    sizes = largest * 2.0 ** -random.uniform(0, min(2.4 * np.log2(largest) + 30, 1000), count)
    return np.append(sizes * random.choice([-1, 1], count), [0.0, largest, -largest])


@pytest.mark.parametrize(("bits", "standard"), [(16, "<f2"), (32, "<f4"), (64, "<f8")])
def test_the_standard_widths_are_those_of_ieee_754(bits, standard):
    numbers = number_format(bits)
    values = spread(numbers.largest)
    assert numbers.largest == np.finfo(standard).max
    assert numbers.pack(numbers.round(values)) == values.astype(standard).tobytes()


@pytest.mark.parametrize("bits", [8, 11, 16, 23, 24, 47, 48, 63])
def test_rounded_numbers_cross_the_wire_unchanged(bits):
    numbers = number_format(bits)
    rounded = numbers.round(spread(numbers.largest))
    message, count = numbers.pack(rounded), len(rounded)
    assert len(message) == np.ceil(count * bits / 8)
    assert numbers.is_message(message, count)
    received = numbers.unpack(message + bytes(len(message)), (2, count))
    assert np.array_equal(received, [rounded, 0 * rounded])


def test_a_message_of_another_length_or_with_infinity_is_refused():
    numbers = number_format(16)
    assert numbers.is_message(b"", 0)
    assert not numbers.is_message(bytes(16), 2)
    assert not numbers.is_message(np.array([1, np.inf], "<f2").tobytes(), 2)
