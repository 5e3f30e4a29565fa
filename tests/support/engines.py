"""Docker engines of the tests' own, one on each machine of a private network.

An engine has its own process ids, /run and store. It shares nothing with the machine's engine,
and whatever it started ends with it.
"""

import json
import os
import shutil
import signal
import subprocess
import uuid
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

import psutil
import pytest

from support.containers import output_of
from support.processes import wait_until

_BOOT = 'mount -t tmpfs tmpfs /run && hostname "$0" && exec dockerd --config-file "$1"'


class Engine:
    def __init__(self, shell, machine, name):
        if not shutil.which("dockerd"):
            pytest.skip("needs dockerd")
        self._cgroup = f"dremnet-test-{uuid.uuid4().hex[:8]}"
        self._home = Path(mkdtemp(prefix="dremnet-engine-"))  # a socket's path must be short
        address = f"unix://{self._home}/socket"
        self._client = ["docker", "--host", address]
        settings = {
            "hosts": [address],
            "data-root": str(self._home / "store"),
            "cgroup-parent": f"/{self._cgroup}",
            "exec-opts": ["native.cgroupdriver=cgroupfs"],
        }
        (self._home / "daemon.json").write_text(json.dumps(settings))
        self._daemon = shell.spawn(
            *("nsenter", f"--target={machine.pid}", "--net"),
            *("unshare", "--pid", "--uts", "--mount-proc", "--kill-child"),
            *("sh", "-c", _BOOT, name, self._home / "daemon.json"),
            env={"PATH": os.environ["PATH"]},
        )

    def wait_until_up(self):
        def answers():
            assert self._daemon.popen.poll() is None, self._daemon.output
            return not subprocess.run([*self._client, "info"], capture_output=True).returncode

        wait_until(answers, lambda: self._daemon.output)

    def docker(self, *arguments, **options):
        return output_of(*self._client, *arguments, **options)

    def running(self):
        """The id of each service's container on this engine."""
        lines = self.docker("ps", "--format", '{{.Label "com.docker.swarm.service.name"}} {{.ID}}')
        return dict(line.partition("_")[2].split() for line in lines.splitlines())

    def close(self):
        with suppress(psutil.NoSuchProcess):
            for first_process in psutil.Process(self._daemon.pid).children():
                first_process.send_signal(signal.SIGKILL)
        self._daemon.popen.wait()  # which returns once all the others have ended too
        cgroups = Path("/sys/fs/cgroup")
        for top in (*cgroups.glob(self._cgroup), *cgroups.glob(f"*/{self._cgroup}")):
            for folder, _, _ in os.walk(top, topdown=False):
                Path(folder).rmdir()
        shutil.rmtree(self._home)
