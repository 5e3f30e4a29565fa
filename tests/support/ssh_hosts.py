"""Machines with a real sshd, an empty home folder of their own, and a Python without libraries."""

import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from support.machines import NAMES, Lan

HOME = "/run/home"
_BARE_PYTHON = f'#!/bin/sh\nexec {Path(sys.executable).resolve()} -S "$@"\n'


class SshLan(Lan):
    """The hosts are alpha, beta and gamma, and `ssh` is the command that reaches them from hub."""

    def __init__(self, shell, family=4):
        if not (sshd := shutil.which("sshd", path="/usr/sbin:/usr/bin")):
            pytest.skip("needs sshd")
        super().__init__(shell, family)
        self._sshd, self._etc = sshd, shell.folder / "ssh"
        etc = self._etc
        (etc / "bin").mkdir(parents=True)
        for name in ("host", "user"):
            keygen = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", etc / name]
            subprocess.run(keygen, check=True)
        (etc / "bin" / "python3").write_text(_BARE_PYTHON)
        (etc / "bin" / "python3").chmod(0o755)
        (etc / "bin" / "sh").symlink_to("/bin/sh")
        (etc / "passwd").write_text(f"root:*:0:0::{HOME}:/bin/sh\nsshd:*:99:99::/run:/bin/false\n")
        (etc / "known").write_text(f"* {(etc / 'host.pub').read_text()}")
        (etc / "server").write_text(
            f"HostKey {etc}/host\nAuthorizedKeysFile {etc}/user.pub\nStrictModes no\n"
            f"PidFile none\nSetEnv PATH={etc}/bin\n"
        )
        (etc / "client").write_text(
            f"IdentityFile {etc}/user\nUserKnownHostsFile {etc}/known\nBatchMode yes\n"
        )
        self.ssh = f"ssh -F {etc}/client"
        for server in [self.start_sshd(number) for number in (1, 2, 3)]:
            server.wait_for("Server listening")

    def start_sshd(self, number):
        machine = self.machines[number]
        machine.do(
            f"mount -t tmpfs none /run; mkdir -m 755 /run/sshd {HOME}\n"
            f"mount --bind {self._etc}/passwd /etc/passwd"
        )
        return machine.spawn(self._sshd, "-D", "-e", "-f", self._etc / "server")

    def home(self, host):
        """The host's home folder, which no other machine has."""
        return Path(f"/proc/{self.machines[NAMES.index(host)].pid}/root{HOME}")

    def command(self, *arguments):
        """`dremnet ARGUMENTS &` on hub."""
        return self.machines[0].start(*arguments, "--ssh", self.ssh, "--out", self.folder)

    def pythons(self, number):
        """The Python processes that run on a machine."""
        network, found = Path(f"/proc/{self.machines[number].pid}/ns/net").readlink(), []
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                is_there = Path(f"/proc/{process.pid}/ns/net").readlink() == network
                if is_there and process.name().startswith("python"):
                    found.append(process)
        return found
