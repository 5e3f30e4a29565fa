"""A large scenario gets enough addresses, and its user hears of the neighbour table."""

from ipaddress import ip_network

import pytest
import yaml

import dremnet
from dremnet.deploy.docker_files import neighbour_entries, overlay_subnet

from support.scenarios import save, small


@pytest.mark.parametrize(
    ("sensors", "prefix"), [(1, None), (83, None), (84, 23), (1001, 20), (1_000_000, 10)]
)
def test_the_subnet_is_the_smallest_with_three_addresses_for_each_member(sensors, prefix):
    assert overlay_subnet(sensors) == (prefix and ip_network(f"10.192.0.0/{prefix}"))


@pytest.mark.parametrize(("kind", "entries"), [("ring", 4 * 10), ("complete", 10 * 11)])
def test_containers_that_talk_hold_an_entry_for_one_another(kind, entries):
    scenario = dremnet.load_scenario(small(sensors=10, topology={"kind": kind}))
    assert neighbour_entries(scenario) == entries


def test_a_large_stack_has_its_own_subnet_and_a_warning_with_the_setting(shell, tmp_path):
    output = shell.run("compose", save(tmp_path, small(sensors=300)), "--swarm")
    warning, _, stack = output.partition("\n")
    assert "1,200 entries" in warning
    assert "net.ipv4.neigh.default.gc_thresh3=4096" in warning
    ipam = {"config": [{"subnet": "10.192.0.0/22"}]}
    assert yaml.safe_load(stack)["networks"] == {"default": {"driver": "overlay", "ipam": ipam}}
