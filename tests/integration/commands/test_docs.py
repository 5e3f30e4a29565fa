"""The examples in the README and the manual work as they stand.

A page's examples run in order, as one script without a main guard, in a folder that holds the
sample in sites/. A block whose first line is `# name.ext` is a file in that folder.
"""

import re
import sys
import tomllib

import pytest

import dremnet
from dremnet.workflows.sample import write_sample

from support.manual import blocks
from support.places import CHECKOUT

PAGES = [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").rglob("*.md"))]
FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")


def has_examples(page):
    return bool(re.search("```(python|toml)", page.read_text(encoding="utf-8")))


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_work(page, shell):
    write_sample(shell.folder / "sites")
    script, modules, scenarios = [], [], []
    for number, (language, body) in enumerate(blocks(page)):
        named = FILE_NAME.match(body)
        path = shell.folder / (named[1] if named else f"block-{number}")
        path.write_text(body, encoding="utf-8")
        if language == "python":
            (modules if named else script).append(f"import {path.stem}" if named else body)
        elif language == "toml" and {"source", "topology"} <= tomllib.loads(body).keys():
            # The Grenoble trace is public data, so test_measured_links.py has its scenario.
            scenarios += [str(path)] * ("grenoble.k7.gz" not in body)
    fences = page.read_text(encoding="utf-8").count("```python")
    assert len(script + modules) == fences, "a Python block is not fenced as usual"

    if script or modules:
        loads = [f"dremnet.load_scenario({path!r})" for path in scenarios]
        whole = "\n".join([*script, *modules, "import dremnet", *loads])
        (shell.folder / "page.py").write_text(whole, encoding="utf-8")
        assert "Warning" not in shell.spawn(sys.executable, "page.py").finish()
    else:
        for path in scenarios:
            dremnet.load_scenario(path)


def test_the_python_page_names_every_public_name():
    page = (CHECKOUT / "docs" / "python.md").read_text(encoding="utf-8")
    assert [name for name in dremnet.__all__ if not re.search(rf"[`.]{name}\b", page)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    dead = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            dead.append(f"{path}#{anchor}")
    assert dead == []


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []
