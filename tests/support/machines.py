"""Separate machines on a private switch, made of network namespaces. They reach nothing else.

Each namespace lives only as long as the process that holds it, so even a killed test leaves none.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack, closing
from functools import cache

import pytest

from dremnet.node.transport.keys import write_keys

from support.processes import DREMNET
from support.scenarios import save
from support.slow_wire import SlowWire

NAMES = ("hub", "alpha", "beta", "gamma")
_HOLD = 'mount --bind "$0" /etc/hosts && ip link set lo up && echo ready && exec cat'


@cache
def _obstacle():
    if missing := [tool for tool in ("ip", "nft", "nsenter", "unshare") if not shutil.which(tool)]:
        return f"needs {', '.join(missing)}"
    if os.geteuid() or subprocess.run(["unshare", "--net", "--mount", "true"]).returncode:
        return "only root can make network namespaces"
    return None


class Machine:
    def __init__(self, shell, hosts_file):
        self._shell = shell
        hold = ["unshare", "--net", "--mount", "sh", "-c", _HOLD, hosts_file]
        self._holder = subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._holder.stdout.readline() == b"ready\n"
        self.pid = self._holder.pid
        self._enter = [
            "nsenter",
            f"--target={self.pid}",
            "--net",
            "--mount",
            f"--wd={shell.folder}",
        ]

    def do(self, script):
        subprocess.run([*self._enter, "sh", "-ec", script], check=True)

    def start(self, *arguments, **options):
        """`dremnet ARGUMENTS &`"""
        return self._shell.spawn(*self._enter, *DREMNET, *arguments, **options)

    def drop(self, *matches):
        """A firewall for incoming packets. It replaces the former one; with no match, it opens."""
        rules = "".join(f"{match} drop; " for match in matches)
        chain = f"chain incoming {{ type filter hook input priority 0; {rules}}}"
        self.do(f"nft 'flush ruleset; table inet firewall {{ {chain}; }}'")

    def close(self):
        self._holder.communicate()


class Lan:
    """Machine 0 is for the coordinator, and machine i for sensor i."""

    def __init__(self, shell, family=4, wires=None):
        """`wires` maps a machine's number to the settings of its SlowWire."""
        if obstacle := _obstacle():
            pytest.skip(obstacle)
        self.shell, self.folder, self._family = shell, shell.folder / "run", family
        self._stack, self.wires = ExitStack(), {}
        hosts = shell.folder / "hosts"
        hosts.write_text("".join(f"{self.ip(i)} {name}\n" for i, name in enumerate(NAMES)))
        self._switch, *self.machines = (
            self._stack.enter_context(closing(Machine(shell, hosts))) for _ in ("switch", *NAMES)
        )
        self._switch.do("ip link add name switch up type bridge")
        for number in range(len(NAMES)):
            self._plug(number, (wires or {}).get(number))

    def ip(self, number):
        return f"10.77.0.{10 + number}" if self._family == 4 else f"fd77::{10 + number}"

    def give_address(self, number, ip):
        address = f"{ip}/64 nodad" if ":" in ip else f"{ip}/24"
        self.machines[number].do(f"ip address add {address} dev eth0")

    def start_coordinator(self, scenario, *flags):
        """With keys, on every interface."""
        write_keys(self.shell.folder / "keys", len(NAMES) - 1)
        bind = "0.0.0.0:5555" if self._family == 4 else "[::]:5555"
        return self.machines[0].start(
            *("coordinator", save(self.shell.folder, scenario), "--out", self.folder),
            *("--bind", bind, "--key", "keys/coordinator.key", *flags),
        )

    def start_sensor(self, sensor, *flags, coordinator="hub:5555", machine=None):
        return self.machines[sensor if machine is None else machine].start(
            *("node", "--id", sensor, "--coordinator", coordinator),
            *("--key", f"keys/sensor-{sensor}.key", *flags),
        )

    def close(self):
        self.shell.close()
        self._stack.close()

    def _plug(self, number, wire):
        machine, port = self.machines[number], f"port{number}"
        if wire:
            ends = {port: self._switch.pid, "eth0": machine.pid}
            self.wires[number] = self._stack.enter_context(closing(SlowWire(ends, **wire)))
        else:
            self._switch.do(f"ip link add {port} type veth peer name eth0 netns {machine.pid}")
        self._switch.do(f"ip link set {port} master switch up")
        machine.do("ip link set eth0 up")
        self.give_address(number, self.ip(number))
