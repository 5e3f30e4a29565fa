"""Compose projects on the real Docker engine, which leave nothing behind."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.places import CHECKOUT
from support.processes import Shell, wait_until

_SOURCE = ("coordinator", "dremnet", "node", "topologies")
_TOP_FILES = ("Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "README.md")
_BUILD_SECONDS = 500


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout.strip()


def docker(*arguments):
    return output_of("docker", *arguments)


def _works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def require_engine():
    if not _works("docker", "info"):
        pytest.skip("there is no Docker engine")


def find_compose():
    require_engine()
    for command in (["docker-compose"], ["docker", "compose"]):  # `make test-all` sets PATH
        if _works(*command, "version"):
            return command
    return pytest.skip("the Docker engine has no Compose")


@contextmanager
def base_image():
    """DREMNET_BASE_IMAGE, or else a stand-in where one can be built, or else the default."""
    if "DREMNET_BASE_IMAGE" in os.environ or os.geteuid() or not shutil.which("apt-get"):
        yield os.environ.get("DREMNET_BASE_IMAGE", "")
        return
    tag, script = _unique("dremnet-test-base"), Path(__file__).with_name("base_image.sh")
    output_of("bash", script, tag, env=os.environ | {"PYTHON": sys.executable})
    try:
        yield tag
    finally:
        docker("rmi", tag)


def copy_checkout(folder):
    for name in _SOURCE:
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(CHECKOUT / name, folder / name, symlinks=True, ignore=ignore)
    for name in _TOP_FILES:
        shutil.copy(CHECKOUT / name, folder)


def _unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


class Project:
    """The Compose file in one folder."""

    def __init__(self, compose, folder, base):
        self.folder, self.name = folder, _unique("dremnet-test")
        self._compose, self._shell = compose, Shell(folder)
        self._variables = {k: v for k, v in os.environ.items() if not k.startswith("DREMNET_")} | {
            "COMPOSE_PROJECT_NAME": self.name,
            "COMPOSE_HTTP_TIMEOUT": "300",
            "DREMNET_BASE_IMAGE": base,
            "DREMNET_IMAGE": self.name,
        }

    def start(self, *arguments, **variables):
        """`DREMNET_NAME=VALUE docker compose ARGUMENTS &`"""
        given = {f"DREMNET_{name}": str(value) for name, value in variables.items()}
        return self._shell.spawn(*self._compose, *arguments, env=self._variables | given)

    def run(self, *arguments, **variables):
        process = self.start(*arguments, **variables)
        process.popen.wait(_BUILD_SECONDS)
        return process.finish()

    def type_in(self, commands, **variables):
        """Commands of the manual, which are for `docker compose` in a clone called dremnet."""
        script = commands.replace("docker compose", shlex.join(self._compose))
        script = script.replace("dremnet_sensors", f"{self.name}_sensors")
        given = {f"DREMNET_{name}": str(value) for name, value in variables.items()}
        process = self._shell.spawn("sh", "-ec", script, env=self._variables | given)
        process.popen.wait(_BUILD_SECONDS)
        process.finish()

    def containers(self):
        """What `docker inspect` says, by service."""
        ids = docker("ps", "-aq", f"--filter=label=com.docker.compose.project={self.name}").split()
        found = json.loads(docker("inspect", *ids)) if ids else []
        return {c["Config"]["Labels"]["com.docker.compose.service"]: c for c in found}

    def exit_codes(self):
        states = {name: container["State"] for name, container in self.containers().items()}
        return {name: "running" if s["Running"] else s["ExitCode"] for name, s in states.items()}

    def runs(self):
        return set(self.folder.glob("runs/*"))

    def wait_for_run(self, process, earlier=frozenset()):
        (folder,) = wait_until(lambda: self.runs() - earlier, lambda: process.output, 120)
        return folder

    def close(self):
        self._shell.close()
        self.run("--profile", "view", "down", "--volumes", "--timeout", "1")
        docker("rmi", "--force", self.name)
