import sys

import pytest

from support.places import CHECKOUT


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a second loopback address")
@pytest.mark.timeout(300)
@pytest.mark.lengthy
@pytest.mark.parametrize("sync", ["barrier", "clock"])
def test_a_short_soak_ends_exact(shell, sync):
    flags = "--faults", 16, "--sync", sync
    soak = shell.spawn(sys.executable, "-m", "benchmarks.soak", *flags, cwd=CHECKOUT)
    soak.popen.wait()
    assert "start site over" in soak.finish()
