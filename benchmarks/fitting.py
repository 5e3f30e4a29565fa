"""`dremnet fit` beside pandas and lstsq on the same files, and its memory at ten times the rows."""

import os
import re
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.cost import Cost, cost
from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import DREMNET

_PUBLIC = os.environ.get("DREMNET_PUBLIC_DATA") or Path(__file__).parents[2] / "shared" / "data"
_BEIJING = Path(_PUBLIC, "beijing")
_Y, _X = "PM2.5", "PM10,SO2,NO2,CO,O3,TEMP,PRES,DEWP,WSPM"
_SITES, _ROWS = 12, 35_064
_PLAIN = f"""
import sys, numpy as np, pandas as pd
columns = "{_X},{_Y}".split(",")
rows = pd.concat(pd.read_csv(path) for path in sys.argv[1:])[columns].dropna().to_numpy()
print("intercept", np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, :-1]], rows[:, -1])[0][0])
"""


def figures(repeats: int) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent)
        real = sorted(_BEIJING.glob("*.csv"))
        files = real or [_made_up(folder, site) for site in range(_SITES)]
        ours, plain = (
            partial(_fit, folder, files),
            partial(cost, sys.executable, "-c", _PLAIN, *files),
        )
        ours()
        table = (folder / "out" / "fit.csv").read_text()
        if not np.isclose(_intercept(table), _intercept(plain().output), rtol=1e-8):
            raise RuntimeError("fit and lstsq disagree")
        taken = medians({"fit": lambda: ours().seconds, "plain": lambda: plain().seconds}, repeats)
        what = f"fit on {len(files)} {'Beijing' if real else 'made-up'} files / pandas and lstsq"
        yield ratio(what, taken["fit"], taken["plain"], "s", at_most=2)

        header, rows = files[0].read_text().split("\n", 1)
        with (folder / "long.csv").open("w") as file:
            file.writelines([header, "\n", *[rows] * 10])
        short, long = (
            _fit(folder, [path], "--accept", "repeat").megabytes
            for path in (files[0], folder / "long.csv")
        )
        yield ratio(
            "fit's largest process: ten times the rows / once", long, short, "MB", at_most=1.1
        )


def _made_up(folder: Path, site: int) -> Path:
    """A file of the same size and shape, for a machine without the public data."""
    rng, path = np.random.default_rng(site), folder / f"site{site}.csv"
    cells = (100 * rng.random((_ROWS, 16))).round(1).astype(str)
    cells[rng.random(cells.shape) < 0.01] = "NA"
    np.savetxt(path, cells, "%s", ",", header=f"a,b,c,d,e,f,{_X},{_Y}", comments="")
    return path


def _fit(folder: Path, files: list[Path], *more: str) -> Cost:
    flags = "--y", _Y, "--x", _X, "--out", folder / "out", "--overwrite"
    return cost(*DREMNET, "fit", *files, *flags, *more)


def _intercept(output: str) -> float:
    if not (found := re.search(r"intercept[ ,]+([^\s,]+)", output)):
        raise RuntimeError(f"no fit: {output}")
    return float(found[1])
