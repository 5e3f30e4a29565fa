"""A library that cannot be copied is installed by pip, also for a Python that has no pip."""

import sys
import zipfile
from contextlib import closing

import pytest

from dremnet import InputError
from dremnet.coordinator.hosts import bootstrap
from dremnet.coordinator.hosts.connection import Connection
from dremnet.coordinator.hosts.installing import install_libraries


@pytest.fixture
def host(tmp_path):
    """This machine stands in for one, through a command that takes ssh's arguments."""
    (tmp_path / "python3").write_text(f'#!/bin/sh\nexec {sys._base_executable} -S "$@"\n')
    (tmp_path / "python3").chmod(0o755)
    settings = f"PATH={tmp_path}:/bin", f"HOME={tmp_path}", f"PIP_FIND_LINKS={tmp_path}"
    ssh = ["env", "-i", *settings, "PIP_NO_INDEX=1", "sh", "-c", 'echo Welcome; exec sh -c "$1"']
    with closing(Connection("north", ssh)) as connection:
        connection.await_login()
        connection.call(bootstrap.prepare, {})
        yield connection


def test_pip_installs_it_once(host, tmp_path):
    with zipfile.ZipFile(tmp_path / "gauge-1.0-py3-none-any.whl", "w") as wheel:
        wheel.writestr("gauge.py", "")
        info = "gauge-1.0.dist-info"
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: gauge\nVersion: 1.0\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{info}/RECORD", "")
    said = []
    for _ in range(2):
        install_libraries(host, ["gauge"], said.append)
    assert said == ["north: installing gauge with pip.", "north: copying pip."]
    assert list(tmp_path.glob(".cache/dremnet/*/gauge.py"))


def test_a_host_that_pip_cannot_serve_is_named_with_the_remedy(host):
    with pytest.raises(InputError, match=r"north: .*No matching.* install 'gauge>=0'"):
        install_libraries(host, ["gauge"], print)
