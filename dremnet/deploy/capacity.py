"""What a scenario asks of the network that its containers share."""

from ipaddress import IPv4Network

from dremnet.coordinator.rounds.links import link_test
from dremnet.coordinator.scenario import Scenario

MOST_CONTAINERS = 1000  # a Linux bridge has 1,024 ports
NEIGHBOUR_TABLE = 1024  # Linux's default gc_thresh3, for all containers of a machine together
_DEFAULT_OVERLAY = 256
_FIRST_ADDRESS = "10.192.0.0"  # far from Docker's own overlays, which count up from 10.0.0.0
_RESERVED = 3  # the network's own address, its gateway and its broadcast
# One for the container, one for its successor in a restart, and one for the node that it is on.
_ADDRESSES_PER_MEMBER = 3


def overlay_subnet(sensors: int) -> IPv4Network | None:
    """None if Docker's own choice will do, which never collides with another stack's."""
    needed = _ADDRESSES_PER_MEMBER * (sensors + 1) + _RESERVED
    if needed <= _DEFAULT_OVERLAY:
        return None
    return IPv4Network((_FIRST_ADDRESS, 32 - (needed - 1).bit_length()))


def neighbour_entries(scenario: Scenario) -> int:
    """Each two containers that talk hold an entry for one another."""
    graph = link_test(scenario.make_topology(), scenario.rounds).graph
    pairs = {frozenset(link) for link in graph.pairs(graph.is_link)}
    return 2 * (len(pairs) + scenario.sensors)
