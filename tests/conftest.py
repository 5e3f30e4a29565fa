import gc
import os
import sys
from contextlib import closing

from dremnet.node.common.platforms import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or hundreds of processes each compile the source

import pytest
from hypothesis import settings

from dremnet.node.channel.attacks import ATTACKS
from dremnet.node.channel.channels import CHANNELS
from dremnet.node.common.plugins import load_plugins
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.model import SOURCES
from dremnet.topologies import TOPOLOGIES

from support.places import NO_PUBLIC_DATA, PUBLIC_DATA
from support.processes import Shell

_MAY_BE_WARNED = pytest.mark.filterwarnings("ignore::dremnet.DremnetWarning")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Many tests go wrong on purpose, so they may be warned. Reading a sound scenario may not."""
    for item in items:
        if not {"scenario", "topologies"} & set(item.path.relative_to(item.config.rootpath).parts):
            item.add_marker(_MAY_BE_WARNED, append=False)


@pytest.fixture(autouse=True)
def _own_state_folder(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(autouse=True)
def _no_frozen_objects():
    """A command that ran in this process has frozen them, which misleads Hypothesis."""
    gc.unfreeze()


@pytest.fixture
def shell(tmp_path):
    with closing(Shell(tmp_path)) as opened:
        yield opened


@pytest.fixture
def public_data():
    if not PUBLIC_DATA.is_dir():
        pytest.skip(NO_PUBLIC_DATA)
    return PUBLIC_DATA


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """Loads code into this process, and forgets it afterwards."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    registries = ESTIMATORS, SOURCES, TOPOLOGIES, CHANNELS, ATTACKS
    before = [(registry, dict(registry)) for registry in registries]

    def plug_in(code, name="mine.py"):
        (tmp_path / name).write_text(code)
        load_plugins([tmp_path / name])

    yield plug_in
    for registry, kinds in before:
        registry.clear()
        registry.update(kinds)
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]
