"""The numbers of a message between sensors, as floating point with a chosen number of bits."""

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.protocol.codec import WIRE_FLOAT, are_floats, pack_floats

LEAST_BITS, FULL_BITS = 8, 64


class Doubles:
    """The format of full 64-bit floats, which rounds nothing. The other formats extend it."""

    bits = FULL_BITS
    largest = float(np.finfo(float).max)

    @property
    def limits(self) -> float | Floats:
        """The largest size that each number of a message can have."""
        return self.largest

    def round(self, values: Floats) -> Floats:
        """Round to the nearest numbers that can be sent. Those beyond `largest` stay beyond it."""
        return values

    def size(self, count: int) -> int:
        """How many bytes a message of `count` numbers takes."""
        return -(-count * self.bits // 8)

    def pack(self, rounded: Floats) -> bytes:
        return pack_floats(rounded)

    def unpack(self, messages: bytes, shape: tuple[int, int]) -> Floats:
        """Decode messages that lie end to end, as [message, number]. Zero bytes give zeros."""
        return np.ndarray(shape, WIRE_FLOAT, messages)

    def is_message(self, message: bytes, count: int) -> bool:
        return are_floats(message, count)


class ShortFloats(Doubles):
    """Floats as in IEEE 754: 16 bits give its half precision, and 32 bits its single precision."""

    def __init__(self, bits: int) -> None:
        exponent_bits = 5 if bits < 24 else 8 if bits < 48 else 11
        self.bits, self._fraction_bits = bits, bits - 1 - exponent_bits
        most = 2 ** (exponent_bits - 1) - 1
        self._least_exponent = 1 - most
        self.largest = (2 - 2.0**-self._fraction_bits) * 2.0**most
        self.smallest = 2.0**self._least_exponent  # the least number with full precision
        self.spacing = 2.0**-self._fraction_bits  # between 1 and the next number
        self._places = np.arange(bits)

    def round(self, values: Floats) -> Floats:
        shift = self._fraction_bits - self._exponents(values)
        return np.ldexp(np.rint(np.ldexp(values, shift)), -shift)

    def pack(self, rounded: Floats) -> bytes:
        exponents, width = self._exponents(rounded), self._fraction_bits
        # The leading 1 of a normal number carries into the exponent.
        digits = np.ldexp(np.abs(rounded), width - exponents).astype(np.int64)
        codes = ((exponents - self._least_exponent) << width) + digits
        codes |= np.signbit(rounded).astype(np.int64) << (self.bits - 1)
        return np.packbits((codes[:, None] >> self._places) & 1, bitorder="little").tobytes()

    def unpack(self, messages: bytes, shape: tuple[int, int]) -> Floats:
        senders, count = shape
        octets = np.frombuffer(messages, np.uint8).reshape(senders, self.size(count))
        bits = np.unpackbits(octets, axis=-1, count=count * self.bits, bitorder="little")
        bits = bits.reshape(senders, count, self.bits)
        codes, width = bits[..., :-1] @ (1 << self._places[:-1]), self._fraction_bits
        above = np.maximum((codes >> width) - 1, 0)
        with np.errstate(over="ignore"):
            sizes = np.ldexp(1.0 * (codes - (above << width)), above + self._least_exponent - width)
        return np.where(bits[..., -1], -sizes, sizes)

    def is_message(self, message: bytes, count: int) -> bool:
        if len(message) != self.size(count):
            return False
        return bool(np.abs(self.unpack(message, (1, count))).max(initial=0) <= self.largest)

    def _exponents(self, values: Floats) -> Ints:
        least = self._least_exponent
        return np.frexp(np.maximum(np.abs(values), 2.0**least))[1].astype(np.int64) - 1


class WithIntegers(Doubles):
    """Short floats mixed with integers, which are sent in full because rounding ruins an index."""

    def __init__(self, bits: int, integers: Mask) -> None:
        self._short, self._integers = ShortFloats(bits), integers
        self.bits, self.largest, self._count = bits, self._short.largest, int(integers.sum())

    @property
    def limits(self) -> Floats:
        return np.where(self._integers, Doubles.largest, self.largest)

    def round(self, values: Floats) -> Floats:
        return np.where(self._integers, values, self._short.round(values))

    def size(self, count: int) -> int:
        return 8 * self._count + self._short.size(count - self._count)

    def pack(self, rounded: Floats) -> bytes:
        return pack_floats(rounded[self._integers]) + self._short.pack(rounded[~self._integers])

    def unpack(self, messages: bytes, shape: tuple[int, int]) -> Floats:
        (senders, count), values = shape, np.empty(shape)
        octets = np.frombuffer(messages, np.uint8).reshape(senders, -1)
        full, short = (part.tobytes() for part in np.split(octets, [8 * self._count], axis=1))
        values[:, self._integers] = super().unpack(full, (senders, self._count))
        values[:, ~self._integers] = self._short.unpack(short, (senders, count - self._count))
        return values

    def is_message(self, message: bytes, count: int) -> bool:
        if not count:
            return not message
        full, short = message[: 8 * self._count], message[8 * self._count :]
        return are_floats(full, self._count) and self._short.is_message(short, count - self._count)


def number_format(bits: int, integers: Mask | None = None) -> Doubles:
    """The format for numbers of so many `bits`. Those that `integers` marks are not rounded."""
    if bits == FULL_BITS:
        return Doubles()
    if integers is not None and integers.any():
        return WithIntegers(bits, integers)
    return ShortFloats(bits)
