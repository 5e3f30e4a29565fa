"""A service whose sites follow logs, run as docs/service.md describes."""

import signal

from numpy.testing import assert_allclose

import dremnet

from support.feeds import append
from support.network import Cluster
from support.processes import wait_until
from support.sites import as_csv, make_rows, on_files, pooled


class Service(Cluster):
    """It has a spare id. `tables` are the rows that each site has logged."""

    def __init__(self, shell, port, sites=3, source=None, **keys):
        self.table = on_files(
            source={"rows_per_round": 100, "errors": "classical"} | (source or {}),
            sensors=sites + 1,
            period=0.05,
            record_every=5,
            estimator={"kind": "pooled"},
            topology={"kind": "ring", "among": "present"},
            network={"quorum": sites},
        )
        super().__init__(shell, self.table | keys, port)
        self.tables, self._seed = {sensor: [] for sensor in range(1, sites + 1)}, 0
        for sensor in self.tables:
            self.home(sensor).mkdir()
            (self.home(sensor) / "log.csv").write_text("a,b,y\n")

    def home(self, sensor):
        return self.shell.folder / f"site{sensor}"

    def start(self, *flags):
        self.start_coordinator("--service", *flags)
        for sensor in self.tables:
            self.start_site(sensor)

    def start_site(self, sensor, *flags, home=None):
        home = home or self.home(sensor)
        data = "--data", home / "log.csv", "--follow", "--state", home / "state"
        return self.start_node(sensor, *data, *flags)

    def log(self, count, sensors=None, home=None, **model):
        for sensor in sensors or self.tables:
            self._seed += 1
            self.tables[sensor].append(rows := make_rows(count, self._seed, **model))
            append((home or self.home(sensor)) / "log.csv", as_csv(rows, "").encode())

    def await_status(self, condition):
        def look():
            return condition(now := dremnet.status(self.folder)) and now

        return wait_until(look, lambda: dremnet.status(self.folder).to_dict(), 40)

    def await_exact(self, columns=slice(None)):
        """The status, once its fit has all rows. That must be NumPy's fit of them."""
        counts = [sum(map(len, parts)) for parts in self.tables.values()]
        now = self.await_status(
            lambda now: (
                now.status == "running"
                and now.fit
                and [site.rows_used for site in now.fit.sites] == [*counts, 0]
            )
        )
        tables = [rows[:, columns] for parts in self.tables.values() for rows in parts]
        assert_allclose([now.fit.coefficients, now.fit.standard_errors], pooled(tables), rtol=1e-9)
        return now


def stop(process):
    process.send(signal.SIGTERM)
    process.popen.wait(60)
