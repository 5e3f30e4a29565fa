"""The example notebook runs in a real kernel, and shows what its text says."""

import json
import os
import re
import shutil
import sys

import pytest

from support.places import CHECKOUT

EXECUTE = """
import nbclient, nbformat
notebook = nbformat.read("compare-estimators.ipynb", 4)
nbclient.execute(notebook, timeout=100)
nbformat.write(notebook, "done.ipynb")
"""


@pytest.mark.lengthy
def test_the_notebook_runs(shell):
    shutil.copy(CHECKOUT / "examples" / "compare-estimators.ipynb", shell.folder)
    own = {name: str(shell.folder / "home") for name in ("JUPYTER_DATA_DIR", "IPYTHONDIR")}
    shell.spawn(sys.executable, "-c", EXECUTE, env=os.environ | own).finish()
    cells = json.loads((shell.folder / "done.ipynb").read_bytes())["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert [output for output in outputs if output.get("name") == "stderr"] == []
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3

    text = "".join(line for output in outputs for line in output.get("text", []))
    ratio = {label: float(times) for label, times in re.findall(r"(\S+): (\S+) times", text)}
    assert 0.7 < ratio["least-squares"] < ratio["averaged"] < ratio["lms"]
    assert "As simulated: True" in text
