"""Three sites and their coordinator, started, stopped and fed as an operator would."""

import os
import subprocess
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.network import Cluster
from support.processes import wait_until
from support.sites import as_csv, make_rows, on_files, pooled, write_sites

SENSORS = (1, 2, 3)


class Operator(Cluster):
    """Each site has 200 rows, and takes 5 in a round: from a file, or if `live` from a pipe."""

    def __init__(self, shell, port, kind, live=False, estimator=None, source=None, **keys):
        self.live, self.tables = live, [make_rows(200, s, (s, 2, -0.5), noise=1) for s in SENSORS]
        self.paths = write_sites(shell.folder, self.tables)
        source = {"rows_per_round": 5} | (source or {})
        self.table = on_files(None if live else self.paths, source, sensors=3, **keys)
        self.table["estimator"] = {"kind": kind} | (estimator or {})
        super().__init__(shell, self.table, port)

    def start_sensors(self, *flags, sensors=SENSORS):
        for sensor in sensors:
            data = "-" if self.live else self.paths[sensor - 1]
            where = "--id", sensor, "--coordinator", f"127.0.0.1:{self.port}", "--data", data
            self.nodes[sensor] = self.shell.start("node", *where, *flags, stdin=subprocess.PIPE)

    def feed(self, rows, sensors=SENSORS):
        """Returns once the sensors have saved these of their rows."""
        for sensor in sensors:
            part = self.tables[sensor - 1][rows]
            self.nodes[sensor].popen.stdin.write(as_csv(part).encode())
            self.nodes[sensor].popen.stdin.flush()
            last = part[-1].tobytes()
            wait_until(lambda s=sensor, last=last: last in self._saved(s), "the saving of rows")

    def end_feeds(self):
        for node in self.nodes.values():
            node.popen.stdin.close()

    def state_file(self, sensor):
        home = Path(os.environ["XDG_STATE_HOME"])
        return next(home.glob(f"dremnet/run-*-sensor-{sensor}.state"), None)

    def reach(self, k):
        wait_until(lambda: records.last_round(self.folder) >= k, lambda: self.coordinator.output)

    def kill_everything(self):
        for process in (*self.nodes.values(), self.coordinator):
            process.kill()

    def assert_exact(self):
        assert "Warning" not in self.coordinator.finish()
        run, (coefficients, errors) = dremnet.load_run(self.folder), pooled(self.tables)
        assert_allclose(run.final, np.tile(coefficients, (3, 1)), rtol=1e-9)
        assert_allclose(run.fit.standard_errors, errors, rtol=1e-9)
        assert [site.rows_used for site in run.fit.sites] == [200] * 3
        assert run.fit.caveats == run.summary["caveats"] == []
        assert self.live or dremnet.replay(self.folder).problem is None

    def _saved(self, sensor):
        path = self.state_file(sensor)
        return path.read_bytes() if path else b""
