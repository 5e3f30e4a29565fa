"""`--hosts` gives each sensor one host, or is refused."""

import pytest

from dremnet import InputError
from dremnet.coordinator.hosts.placement import place_sensors


@pytest.mark.parametrize(
    ("hosts", "expected"),
    [
        ("a,b,pi@c", "a a b b pi@c"),
        (["a", "b"], "a a a b b"),
        ("a=4-5, b=1-2, a=3", "b b a a a"),
    ],
)
def test_sensors_are_dealt_out_in_blocks_or_as_written(hosts, expected):
    assert place_sensors(hosts, 5) == dict(enumerate(expected.split(), 1))


@pytest.mark.parametrize(
    ("hosts", "cause"),
    [
        ("", "is not a host"),
        ("-oProxyCommand", "is not a host"),
        ("a,b,c,d", "4 hosts for only 3 sensors"),
        ("a=1-2,b", "but not b"),
        ("a=1-2,b=2-3", "sensor 2 on a and b"),
        ("a=1-4", "from 1 to 3"),
        ("a=3-1", "must rise"),
        ("a=1,b=3", "no host to sensor 2"),
    ],
)
def test_an_unclear_list_is_refused(hosts, cause):
    with pytest.raises(InputError, match=cause):
        place_sensors(hosts, 3)
