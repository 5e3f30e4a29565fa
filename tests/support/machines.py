"""Separate machines on a private switch, made of network namespaces. They reach nothing else.

Each namespace lives only as long as the process that holds it, so even a killed test leaves none.
"""

import os
import shutil
import subprocess
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

import pytest

from dremnet.node.transport.keys import write_keys

from support.processes import DREMNET
from support.scenarios import save
from support.slow_wire import SlowWire

NAMES = ("hub", "alpha", "beta", "gamma", "delta")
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

    def spawn(self, *command, **options):
        return self._shell.spawn(*self._enter, *command, **options)

    def start(self, *arguments, **options):
        """`dremnet ARGUMENTS &`"""
        return self.spawn(*DREMNET, *arguments, **options)

    def connections(self):
        """How many TCP connections are established."""
        rows = Path(f"/proc/{self.pid}/net/tcp").read_text().splitlines()[1:]
        return sum(row.split()[3] == "01" for row in rows)

    def drop(self, *matches):
        """A firewall for incoming packets. It replaces the former one; with no match, it opens."""
        rules = "".join(f"{match} drop; " for match in matches)
        chain = f"chain incoming {{ type filter hook input priority 0; {rules}}}"
        self.do(f"nft 'flush ruleset; table inet firewall {{ {chain}; }}'")

    def close(self):
        self._holder.communicate()


class Lan:
    """Machine 0 is for the coordinator, and machine i for sensor i."""

    def __init__(self, shell, family=4, wires=None, sites=3):
        """`wires` maps a machine's number to the settings of its SlowWire."""
        if obstacle := _obstacle():
            pytest.skip(obstacle)
        self.shell, self.folder, self._family = shell, shell.folder / "run", family
        self._stack, self.wires = ExitStack(), {}
        names, self._hosts = NAMES[: sites + 1], shell.folder / "hosts"
        hosts = self._hosts
        hosts.write_text("".join(f"{self.ip(i)} {name}\n" for i, name in enumerate(names)))
        self._switch, *self.machines = (
            self._stack.enter_context(closing(Machine(shell, hosts))) for _ in ("switch", *names)
        )
        self._switch.do("ip link add name switch up type bridge")
        for number in range(len(names)):
            self._plug(number, (wires or {}).get(number))

    def ip(self, number):
        return f"10.77.0.{10 + number}" if self._family == 4 else f"fd77::{10 + number}"

    def give_address(self, number, ip):
        address = f"{ip}/64 nodad" if ":" in ip else f"{ip}/24"
        self.machines[number].do(f"ip address add {address} dev eth0")

    def pull_apart(self, numbers):
        """These machines get a switch of their own, with no link to that of the others."""
        self._switch.do("ip link add name island up type bridge 2>/dev/null || true")
        bridges = ("island" if i in numbers else "switch" for i in range(len(self.machines)))
        self._switch.do("; ".join(f"ip link set port{i} master {b}" for i, b in enumerate(bridges)))

    def put_behind_nat(self, number):
        """The machine becomes a router, and a new one on a private network takes its number."""
        router = self.machines[number]
        inner = self._stack.enter_context(closing(Machine(self.shell, self._hosts)))
        router.do(
            f"ip link add inside type veth peer name eth0 netns {inner.pid}\n"
            "ip address add 192.168.7.1/24 dev inside; ip link set inside up\n"
            "echo 1 > /proc/sys/net/ipv4/ip_forward\n"
            "nft 'table ip nat { chain outgoing { type nat hook postrouting priority 100; "
            "oifname eth0 masquerade; }; }'"
        )
        inner.do(
            "ip address add 192.168.7.2/24 dev eth0; ip link set eth0 up\n"
            "ip route add default via 192.168.7.1"
        )
        self.machines[number] = inner

    def start_coordinator(self, scenario, *flags):
        """With keys, on every interface."""
        if not (self.shell.folder / "keys").exists():
            write_keys(self.shell.folder / "keys", len(self.machines) - 1)
        bind = "0.0.0.0:5555" if self._family == 4 else "[::]:5555"
        return self.machines[0].start(
            *("coordinator", save(self.shell.folder, scenario), "--out", self.folder),
            *("--bind", bind, "--key", "keys/coordinator.key", *flags),
        )

    def start_sensor(self, sensor, *flags, coordinator="hub:5555", machine=None, **options):
        return self.machines[sensor if machine is None else machine].start(
            *("node", "--id", sensor, "--coordinator", coordinator),
            *("--key", f"keys/sensor-{sensor}.key", *flags),
            **options,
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
