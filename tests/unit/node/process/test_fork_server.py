import json
import sys

import pytest

FAILING = """
import select
from dremnet.node.common.errors import InputError
from dremnet.node.process.fork_server import ForkServer
select.PIPE_BUF = 512  # as on macOS
ForkServer()._fail({{"sensor": 7}}, InputError({letter!a} * 2000))
"""


@pytest.mark.parametrize("letter", ["x", "θ", "\n"])
def test_a_long_error_is_cut_to_one_atomic_write(shell, letter):
    line = shell.spawn(sys.executable, "-c", FAILING.format(letter=letter)).finish()
    assert 500 < len(line.encode()) <= 512
    news = json.loads(line)
    assert (news["sensor"], news["code"], set(news["error"])) == (7, 2, {letter, "…"})
