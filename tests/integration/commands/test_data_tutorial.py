"""The commands of the tutorial on measured data work in order, and print what it shows."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm

import dremnet

from support.manual import blocks, is_same_line
from support.places import CHECKOUT
from support.processes import reserved_port, wait_until

DOCS = CHECKOUT / "docs"


def shows(quotation, output):
    printed = iter(output.splitlines())
    lines = filter(None, quotation.splitlines())
    return all(any(is_same_line(line, other) for other in printed) for line in lines)


def start(shell, script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return shell.spawn("sh", "-ec", script, env=os.environ | {"PATH": path})


def follow(shell, language, body, then, shown):
    """Do what one block says, and check it against the block after it."""
    if language == "toml":
        (shell.folder / body.split()[1]).write_text(body)
    elif language == "python":
        assert shows(shown, shell.spawn(sys.executable, "-c", body).finish())
    elif body.startswith("dremnet coordinator"):  # each in a terminal of its own
        terminals = [start(shell, f"exec {line}") for line in body.splitlines()]
        terminals[0].wait_for("joined")
    elif body.startswith("dremnet status"):
        wait_until(lambda: shows(shown, start(shell, body).finish()), shown)
    elif then == "error":
        assert " ".join(shown.split()) in " ".join(start(shell, body).finish(2).split())
    else:
        output = start(shell, body).finish()
        assert then != "text" or shows(shown, output), output


@pytest.mark.timeout(400)
def test_the_commands_print_what_the_page_shows(shell):
    (_, set_up), *rest = blocks(DOCS / "data-tutorial.md")
    assert set_up.startswith("make demo")  # which made the environment that these tests are in
    with reserved_port() as port:
        for (language, body), after in zip(rest, [*rest[1:], ("", "")], strict=True):
            if language not in ("text", "error"):
                follow(shell, language, body.replace(":5555", f":{port}"), *after)

    rows = pd.concat(pd.read_csv(path, comment="#") for path in shell.folder.glob("sites/*.csv"))
    pooled = sm.OLS(rows.ozone, sm.add_constant(rows[["temperature", "wind"]]), "drop").fit()
    fit = dremnet.load_run(shell.folder / "ozone").fit
    assert fit.coefficients == pytest.approx(pooled.params.to_numpy(), rel=1e-9)


def test_the_loggers_file_on_the_page_of_formats_is_fitted_by_its_three_whole_rows(shell):
    (_, table), (_, command), *_ = blocks(DOCS / "data-files.md")
    (shell.folder / "north.csv").write_text(table, encoding="cp1252")
    start(shell, f"{command.strip()} --out fit").finish()
    expected = sm.OLS([95.2, 97.1, 99.85], sm.add_constant([8.5, 7.9, 7.1])).fit()
    assert dremnet.load_run(shell.folder / "fit").fit.coefficients == pytest.approx(expected.params)
