"""The in-memory network on data, where disks and the coordinator have mishaps too."""

import numpy as np

from dremnet.coordinator.membership.attendance import ServerContext
from dremnet.coordinator.metrics.sites import account_for_sites, missed_outages
from dremnet.coordinator.metrics.summary import summarise
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.barrier import Barrier
from dremnet.node.data.feeds.queue import RowBatch
from dremnet.node.data.own_data import FeedSite, FileSite, OwnData
from dremnet.node.protocol.data_settings import DataOptions

from support.in_memory import INJECTED, Injecting, Network
from support.sites import drop_last_rounds

LAST_TROUBLED_ROUND = 10
_CHANGE_THE_FIT = ("misread", "lie", "equivocate", "dropout", "noise")


class Sites(Network):
    """With `paths` the sensors read files. Without, `tables` are fed to them bit by bit."""

    def __init__(self, folder, scenario, seed, tables, paths=None):
        self.folder, self.paths, self.unfed = folder, paths, list(tables)
        self.warnings = []
        recorder = Recorder(folder / "run", scenario, Observer(), durable=False)
        recorder.event("listening", 0, address="memory")
        super().__init__(recorder, seed, mishaps=2 + seed % 6)

    def open_site(self, life, welcome, settings):
        class FedByHand(FeedSite):
            def _start_feed(self, past):
                life.queue = self._queue

        path = self.paths[life.sensor - 1] if self.paths else "-"
        options = DataOptions(str(path), saves_state=True, state=self.folder / "state")
        data = OwnData(life.sensor, options, print, self.warnings.append)
        return (FileSite if self.paths else FedByHand)(data, welcome, settings)

    def possible_steps(self):
        if self.recorder.ledger.round > LAST_TROUBLED_ROUND:
            self.mishaps = 0
        hungry = [
            life for life in self.lives.values() if life.queue and len(self.unfed[life.sensor - 1])
        ]
        steps = super().possible_steps()
        if steps and hungry and (not self.mishaps or self.random.random() < 0.1):
            steps.append(lambda: self.feed(self.random.choice(hungry)))
        return steps

    def feed(self, life):
        rows, self.unfed[life.sensor - 1] = np.split(
            self.unfed[life.sensor - 1], [self.random.randint(1, 4)]
        )
        moments = rows[:, 3] if rows.shape[1] > 3 else None  # They may follow a, b and y.
        life.queue.add(RowBatch(rows[:, :3], 0, b"somewhere", moments=moments))

    def lose_power(self):
        """The coordinator comes back without its last few rounds."""
        scenario, folder = self.recorder.scenario, self.recorder.folder
        self.recorder.close()
        drop_last_rounds(folder, self.random.randint(0, 3))
        self.recorder = Recorder(folder, scenario, Observer(), resume=True, durable=False)
        self.barrier = Barrier(self.recorder, ServerContext(self.send, next(self.numbers) << 34))
        self.silent_routes.clear()
        for life in self.lives.values():
            life.connect()

    def kill_everything(self):
        for life in self.lives.values():
            life.end()
            self.restarts[life.sensor] = self.a_while()
        self.lives = {}
        self.lose_power()

    def lose_disk(self):
        """Only where the rows are in files: a feed's would be gone."""
        for path in (self.folder / "state").glob("*.state") if self.paths else ():
            if self.random.random() < 0.5:
                path.unlink()
        self.crash()

    def summary(self):
        scenario, ledger = self.recorder.scenario, self.recorder.ledger
        farewells = {}
        for sensor, life in self.lives.items():
            outages = missed_outages(scenario, ledger.outages, sensor, ledger.round)
            missed = [range(each["first_round"], each["last_round"] + 1) for each in outages]
            farewells[sensor] = life.site.results(ledger.round, missed)
        sites = account_for_sites(scenario, ledger, farewells, self.barrier.last_reports)
        sites = {str(sensor): site.as_numbers() for sensor, site in sites.items()}
        return summarise(
            scenario, "completed", ledger, self.recorder.estimates, more={"sites": sites}
        )

    def close(self):
        self.recorder.close()
        for life in self.lives.values():
            life.end()

    MISHAPS = (*Network.MISHAPS, lose_power, kill_everything, lose_disk)


class InjectedSites(Injecting, Sites):
    faults = tuple(each for each in INJECTED if each["kind"] not in _CHANGE_THE_FIT)
    MISHAPS = (*Sites.MISHAPS, *[Injecting.inject] * 6, Injecting.heal)
