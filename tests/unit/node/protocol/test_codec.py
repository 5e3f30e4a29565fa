"""The decoder gives back a well-typed message or MalformedError, whatever the bytes."""

from contextlib import suppress
from typing import get_args, get_origin, get_type_hints

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dremnet.node.protocol.codec import FINGERPRINT, MalformedError, decode, encode
from dremnet.node.protocol.messages import MESSAGES, PROTOCOL_VERSION, Hello, Report, Share, Tick

SCALARS = {
    int: st.integers(0, (1 << 63) - 1),
    float: st.floats(allow_nan=False, allow_infinity=False),
    str: st.text("aθ\0", max_size=8),
    bytes: st.binary(max_size=8),
    bool: st.booleans(),
}
ANYTHING = st.recursive(
    st.one_of(*SCALARS.values(), st.none(), st.floats(), st.integers(-5, -1)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(SCALARS[str], inner),
    max_leaves=4,
)


def values_of(kind):
    if kind in SCALARS:
        return SCALARS[kind]
    if get_origin(kind) is tuple:
        return st.lists(values_of(get_args(kind)[0]), max_size=3).map(tuple)
    if get_origin(kind) is dict:
        return st.dictionaries(*map(values_of, get_args(kind)), max_size=2)
    fields = {name: values_of(field) for name, field in get_type_hints(kind).items()}
    if kind is Hello:
        fields["version"] = st.just(PROTOCOL_VERSION)
        fields["fingerprint"] = st.just(FINGERPRINT)
    return st.builds(kind, **fields)


def is_a(value, kind):
    if kind in SCALARS:
        return type(value) is kind and (kind is not int or value >= 0) and value == value
    if get_origin(kind) is tuple:
        return type(value) is tuple and all(is_a(item, get_args(kind)[0]) for item in value)
    if get_origin(kind) is dict:
        return type(value) is dict and all(is_a(v, get_args(kind)[1]) for v in value.values())
    fields = get_type_hints(kind).values()
    return type(value) is kind and all(is_a(v, f) for v, f in zip(value, fields, strict=True))


def check_refused_or_well_typed(frame):
    with suppress(MalformedError):
        message = decode(frame)
        assert is_a(message, type(message))


ANY_MESSAGE = st.one_of(*map(values_of, MESSAGES))


@given(ANY_MESSAGE)
def test_a_message_comes_back_as_it_went(message):
    decoded = decode(encode(message))
    assert (type(decoded), decoded) == (type(message), message)


@settings(max_examples=500)
@given(st.binary(max_size=40))
def test_random_bytes(frame):
    check_refused_or_well_typed(frame)


@settings(max_examples=500)
@given(ANY_MESSAGE, st.integers(0, 99), ANYTHING)
def test_a_message_with_one_field_replaced(message, position, replacement):
    fields = [MESSAGES.index(type(message)), *message]
    fields[position % len(fields)] = replacement
    check_refused_or_well_typed(msgpack.packb(fields))


@given(ANY_MESSAGE, st.integers(0, 999))
def test_a_frame_that_is_cut_short_or_goes_on_is_refused(message, cut):
    frame = encode(message)
    if isinstance(message, Tick | Share | Report):
        # Their last field is the rest of the frame, and its reader checks its length.
        damage = [frame[: cut % (len(frame) - len(message[-1]))]]
    else:
        damage = [frame[: cut % len(frame)], frame + b"\0"]
    for damaged in damage:
        with pytest.raises(MalformedError):
            decode(damaged)


@pytest.mark.parametrize(
    "frame",
    [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x81\x90\x00"],
    ids=["deep", "huge array", "huge bytes", "array as key"],
)
def test_a_frame_that_asks_for_too_much_is_refused(frame):
    with pytest.raises(MalformedError):
        decode(frame)
