"""The standard errors of live feeds, against statsmodels' for the same stretches of time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dremnet

from support import records
from support.scenarios import save

# Rows are 16 seconds apart from a round Unix time, so that stretches are whole cells of a tally.
SECONDS = 13 * 2**27 + 16 * np.arange(1536)


def test_stretches_follow_the_unnamed_clocks_of_feeds_that_began_apart(shell, tmp_path):
    random, time = np.random.default_rng(1), pd.to_datetime(SECONDS, unit="s")
    weather, noise = np.cumsum(random.normal(size=(2, len(time))), axis=1)
    clocks = [{"when": time}, {"timestamp": 1000 * SECONDS}, {"date": time.date, "time": time.time}]
    frames = []
    for clock, start in zip([*clocks, clocks[0]], (0, 512, 0, 512), strict=True):
        a = weather + random.normal(size=len(time))
        frame = pd.DataFrame(clock | {"a": a, "y": 2 * a + noise + random.normal(size=len(time))})
        frames.append(frame[start : start + 1024])
    # A row whose time cannot be read stays in the fit, beside the row before it.
    frames[0] = frames[0].astype({"when": str})
    frames[0].loc[[301, 702], "when"] = ["", "2025-13-45 00:00:00"]

    source = {"kind": "files", "y": "y", "regressors": ["a"], "errors": "correlated"}
    scenario = {"sensors": 4, "topology": {"kind": "ring"}, "period": 0.02, "source": source}
    flags = "--bind", "127.0.0.1:0", "--out", "run"
    coordinator = shell.start("coordinator", save(tmp_path, scenario), *flags)
    address = records.wait_for_event(tmp_path / "run", "listening")["address"]
    sensors = []
    for sensor, frame in enumerate(frames, 1):
        flags = "--id", sensor, "--coordinator", address, "--data", "-", "--state", "state"
        frame.to_csv(path := tmp_path / f"site{sensor}.csv", index=False)
        with path.open() as rows:
            sensors.append(shell.start("node", *flags, stdin=rows))
    for process in (coordinator, *sensors):
        process.finish()

    rows = pd.concat(frames).sort_index()
    expected = sm.OLS(rows.y, sm.add_constant(rows.a)).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(len(rows)) // 256}
    )
    fit = dremnet.load_run(tmp_path / "run").fit
    assert fit.standard_errors == pytest.approx(expected.bse.to_numpy(), rel=1e-9)
