import os
from contextlib import closing

from dremnet.node.common.threads import ONE_BLAS_THREAD

os.environ.update(ONE_BLAS_THREAD)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or hundreds of processes each compile the source

import pytest
from hypothesis import settings

from support.places import PUBLIC_DATA
from support.processes import Shell

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_state_folder(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


@pytest.fixture
def shell(tmp_path):
    with closing(Shell(tmp_path)) as opened:
        yield opened


@pytest.fixture
def public_data():
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return PUBLIC_DATA
