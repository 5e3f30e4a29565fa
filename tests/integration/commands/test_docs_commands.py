"""The commands on the manual's pages about studies work as they stand, with fewer trials."""

import re
import shlex

import pytest

from support.manual import blocks
from support.places import CHECKOUT

FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")
# These run in the background or need public data, or other tests run them at their full size.
ELSEWHERE = re.compile(r"&$|^dremnet (view|fault|paper) |grenoble|paper/")


def commands(page):
    for language, body in blocks(page):
        lines = body.replace("\\\n", " ").splitlines() if language == "sh" else ()
        for line in lines:
            if line.startswith("dremnet ") and not ELSEWHERE.search(line):
                yield shlex.split(line, comments=True)[1:]


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "name",
    [
        "scenarios",
        "models",
        "faults",
        "algorithms",
        pytest.param("studies", marks=pytest.mark.lengthy),
        pytest.param("paper", marks=pytest.mark.lengthy),
    ],
)
def test_the_commands_of_a_page_work(name, shell):
    page = CHECKOUT / "docs" / f"{name}.md"
    for _, body in blocks(page):
        if named := FILE_NAME.match(body):
            (shell.folder / named[1]).write_text(body, encoding="utf-8")
    found = list(commands(page))
    assert found
    for words in found:
        fewer = ["--trials", 2] * (words[0] in ("simulate", "compare", "stress"))
        shorter = ["--rounds", 20] * (words[1] in ("example2", "example3"))
        shell.run(*words, *fewer, *shorter)
