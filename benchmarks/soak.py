"""`make soak`: live rows through unannounced faults, after which each must count exactly once."""

import json
import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

import dremnet
from benchmarks.soak_parts import Cable, Command, Log, Pipe, free_address, wait_until
from dremnet.node.data.state.journal import read_journal

_SENSORS = 4
_DEADLINE = 0.4
_SCENARIO = f"""
sensors = {_SENSORS}
period = 0.04
estimator.kind = "pooled"
topology.kind = "ring"
network = {{ deadline = {_DEADLINE}, rejoin_timeout = 120 }}

[source]
kind = "files"
y = "y"
regressors = ["a", "b"]
time = "t"
rows_per_round = 5
errors = "classical"
"""
_CHECKED_EVERY = 10  # faults; then all is healed, and the rounds must go on
_QUIET_ROUNDS = 50
_CLOCK_PERIOD = 0.1  # no round waits, so each must have room to force a state to the disk
_RESTART_ROUNDS = 150  # that sensors may do by the clock while their coordinator starts
_REPORTED_EVERY = 100
_FRAMING = 13  # bytes around a record of a state file
_EXACT = 1e-9
_HEADER = "t,a,b,y\n"


class Site:
    """Those with odd ids read a pipe, and the others a log."""

    def __init__(self, folder: Path, sensor: int, coordinator: str) -> None:
        self.state, bind = folder / f"state-{sensor}", free_address()
        place = folder / f"data-{sensor}"
        self.data = Pipe(place) if sensor % 2 else Log(place / "log.csv", _HEADER)
        self.from_peers, self.to_coordinator = Cable(bind), Cable(coordinator)
        self.files: list[list[list[float]]] = [[]]  # the rows in each, as they were written
        self._clock = 0
        self.command = Command(
            folder / f"sensor-{sensor}.log",
            *("node", "--id", sensor, "--coordinator", self.to_coordinator.address, "--wait", 600),
            *("--bind", bind, "--advertise", self.from_peers.address),
            *("--data", self.data.path, "--state", self.state),
            *["--follow"] * isinstance(self.data, Log),
        )

    @property
    def is_reading(self) -> bool:
        return self.command.is_well and "Joined" in self.command.output

    @property
    def can_be_fed(self) -> bool:
        """A row that is in a pipe when its reader is killed is beyond any reader's promise."""
        return self.is_reading or isinstance(self.data, Log)

    @property
    def rows(self) -> list[list[float]]:
        """Those that must count, without their times."""
        return list({t: row for rows in self.files for t, *row in rows}.values())

    def feed(self, chance: random.Random) -> None:
        points = [(chance.gauss(), chance.gauss()) for _ in range(chance.randint(1, 8))]
        timed = enumerate(points, self._clock)
        self.write([[t, a, b, 1 + 2 * a - 0.5 * b + chance.gauss()] for t, (a, b) in timed])
        self._clock += len(points)

    def write(self, rows: list[list[float]]) -> None:
        lines = "".join(",".join(map(repr, row)) + "\n" for row in rows)
        self.data.feed(_HEADER * (isinstance(self.data, Pipe) and not self._clock) + lines)
        self.files[-1] += rows


class Soak:
    def __init__(self, folder: Path, chance: random.Random, sync: str, stack: ExitStack) -> None:
        self.run, self._chance, address = folder / "run", chance, free_address()
        (scenario := folder / "soak.toml").write_text(_SCENARIO)
        where: tuple[object, ...] = "--bind", address, "--out", self.run, "--sync", sync
        where += ("--period", _CLOCK_PERIOD) * (sync == "clock")
        self._rounds_to_end = _QUIET_ROUNDS + _RESTART_ROUNDS * (sync == "clock")
        self.coordinator = Command(folder / "coordinator.log", "coordinator", scenario, *where)
        stack.enter_context(closing(self.coordinator))
        self.sites = [Site(folder, sensor, address) for sensor in range(1, _SENSORS + 1)]
        for site in self.sites:
            stack.enter_context(closing(site.command))
        self._commands = [self.coordinator, *(site.command for site in self.sites)]

    # Each fault returns False if it found nothing to hurt, and is then not counted.

    def kill_sensor(self) -> bool:
        return self._chance.choice(self.sites).command.kill()

    def pause_sensor(self) -> bool:
        return self._chance.choice(self.sites).command.pause()

    def tear_sensors_write(self) -> bool:
        """It dies while it writes a record like its last."""
        site = self._chance.choice(self.sites)
        if not site.is_reading:
            return False
        site.command.kill()
        (path,) = site.state.glob("*.state")
        written = path.read_bytes().rstrip(b"\0")
        records, is_torn = read_journal(path)
        if not is_torn:
            last = written[-_FRAMING - len(records[-1]) :]
            with path.open("r+b") as file:
                file.seek(len(written))
                file.write(last[: self._chance.randrange(1, len(last))])
        return True

    def cut_links(self) -> bool:
        return self._chance.choice(self.sites).from_peers.cut()

    def cut_off_site(self) -> bool:
        site = self._chance.choice(self.sites)
        return site.from_peers.cut() | site.to_coordinator.cut()

    def kill_coordinator(self) -> bool:
        return self.coordinator.kill()

    def pause_coordinator(self) -> bool:
        return self.coordinator.pause()

    def tear_coordinators_write(self) -> bool:
        """Its last few rounds go too, as in a power cut."""
        self.await_rounds(5)
        self.coordinator.kill()
        for name in ("rounds.jsonl", "estimates.csv"):
            with (self.run / name).open("r+b") as file:
                file.truncate(file.seek(0, 2) - self._chance.randint(1, 300))
        return True

    def kill_everything(self) -> bool:
        order = self._chance.sample(self._commands, len(self._commands))
        return sum(command.kill() for command in order) > 0

    def rotate_log(self) -> bool:
        site = self._chance.choice(self.sites)
        if isinstance(site.data, Log):
            site.data.rotate(self._chance)
            site.files.append([])
        return isinstance(site.data, Log)

    def send_rows_again(self) -> bool:
        site = self._chance.choice(self.sites)
        recent = [row for rows in site.files for row in rows][-self._chance.randint(1, 40) :]
        if is_possible := bool(recent) and site.can_be_fed:
            site.write(recent)
        return is_possible

    def start_site_over(self) -> bool:
        """Without its older logs, and whatever state the other sensors are in."""
        site = self._chance.choice(self.sites)
        if not isinstance(site.data, Log) or len(site.files) < 2:
            return False
        site.command.kill()
        self.coordinator.heal("--resume")
        site.to_coordinator.is_cut = False
        site.command.heal()  # It would refuse the flag at two starts in succession.
        self._await(lambda: "Joined" in site.command.output, "a site to join")
        site.command.kill()
        site.data.keep(kept := min(len(site.files) - 2, 3))
        del site.files[: -kept - 1]
        site.command.heal("--start-over")
        self._await(lambda: "withdrawn" in site.command.output, "a site to start over")
        return True

    def feed(self) -> None:
        for site in self.sites:
            if site.can_be_fed:
                site.feed(self._chance)

    def heal(self, share: float) -> None:
        if self._chance.random() < share:
            self.coordinator.heal("--resume")
        for site in self.sites:
            if self._chance.random() < share:
                site.command.heal()
                site.from_peers.is_cut = site.to_coordinator.is_cut = False

    def await_rounds(self, more: int) -> None:
        """With everything healed, and every sensor and link in them."""
        self.heal(1)
        self._await(lambda: "listens" in self.coordinator.output, "the coordinator")
        self._await(lambda: all(site.is_reading for site in self.sites), "the sensors")
        goal = self._last_whole_round() + more
        self._await(lambda: self._last_whole_round() >= goal, f"round {goal} with everyone")

    def finish(self) -> dremnet.Run:
        self.await_rounds(3)
        self.feed()
        for site in self.sites:
            if isinstance(site.data, Pipe):
                site.data.close()
        # A log never ends, so the run is given a last round once no more rows come in.
        counted, rounds = None, 0
        while counted != (counted := self._rows_counted()):
            self.await_rounds(_QUIET_ROUNDS)
            rounds = self._last_whole_round()
        self.coordinator.kill()
        self.coordinator.heal("--resume", "--rounds", str(rounds + self._rounds_to_end))
        for command in self._commands:
            command.await_success()
        return dremnet.load_run(self.run)

    def _await(self, condition: Callable[[], bool], what: str) -> None:
        def holds() -> bool:
            for command in self._commands:
                command.require_alive()
            return condition()

        wait_until(holds, what)

    def _rows_counted(self) -> list[int]:
        return [site["rows"] for site in dremnet.status(self.run).sites]

    def _last_whole_round(self) -> int:
        with (self.run / "rounds.jsonl").open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - 4096))
            entries = [json.loads(line) for line in file.read().split(b"\n")[1:-1]]
        whole = (entry for entry in entries if not entry.keys() & {"down", "broken"})
        return max((entry["round"] for entry in whole), default=0)


_FAULTS = {
    Soak.kill_sensor: 25,
    Soak.pause_sensor: 22,
    Soak.tear_sensors_write: 10,
    Soak.cut_links: 15,
    Soak.cut_off_site: 5,
    Soak.kill_coordinator: 6,
    Soak.pause_coordinator: 10,
    Soak.tear_coordinators_write: 3,
    Soak.kill_everything: 4,
    Soak.rotate_log: 20,
    Soak.send_rows_again: 8,
    Soak.start_site_over: 3,
}


@click.command()
@click.option("--faults", default=1000, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--sync", type=click.Choice(["barrier", "clock"]), default="barrier")
@click.option("--out", type=Path, help="A new folder in which to keep the run and all logs.")
def main(faults: int, seed: int, sync: str, out: Path | None) -> None:
    """Exits 1 if the run hangs, or a sensor ends away from NumPy's fit of all rows."""
    chance, done = random.Random(seed), Counter[str]()
    with ExitStack() as stack:
        folder = out or Path(stack.enter_context(TemporaryDirectory()), "soak")
        folder.mkdir()
        soak = Soak(folder, chance, sync, stack)
        soak.await_rounds(3)
        for number in range(1, faults + 1):
            soak.feed()
            done[_inflict(soak, chance, done)] += 1
            soak.feed()
            time.sleep(chance.uniform(0, 2 * _DEADLINE))
            soak.heal(0.7)
            if number % _CHECKED_EVERY == 0:
                soak.await_rounds(3)
            if number % _REPORTED_EVERY == 0:
                click.echo(f"{number:,} faults so far.")
        run = soak.finish()
        click.echo(", ".join(f"{count} × {name}" for name, count in done.most_common()) + ".")
        _verify(run, [site.rows for site in soak.sites])


def _inflict(soak: Soak, chance: random.Random, done: Counter[str]) -> str:
    """Each kind comes once, and the rest by chance."""
    names = {fault: fault.__name__.replace("_", " ") for fault in _FAULTS}
    while True:
        untried = [fault for fault in _FAULTS if not done[names[fault]]]
        (fault,) = untried[:1] or chance.choices([*_FAULTS], [*_FAULTS.values()])
        if fault(soak):
            return names[fault]
        if untried:
            soak.await_rounds(1)
        else:
            soak.heal(0.1)


def _verify(run: dremnet.Run, tables: list[list[list[float]]]) -> None:
    rows = np.insert(np.vstack(tables), 0, 1, axis=1)
    x, y = rows[:, :-1], rows[:, -1]
    expected, (squares,), *_ = np.linalg.lstsq(x, y)
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / (len(x) - x.shape[1]))
    gap, used = np.abs(run.final - expected).max(), [site.rows_used for site in run.fit.sites]
    errors_gap = np.abs(run.fit.standard_errors / errors - 1).max()
    click.echo(
        f"{len(run.summary['outages']):,} outages in {run.rounds[-1]:,} rounds. {sum(used):,} of "
        f"{len(rows):,} rows count. Every sensor is within {gap:.1g} of NumPy's fit, and the "
        f"standard errors within {errors_gap:.1g}."
    )
    is_exact = gap <= _EXACT and errors_gap <= _EXACT and used == list(map(len, tables))
    if run.fit.caveats or not is_exact:
        raise click.ClickException(f"That is not exact. {' '.join(run.fit.caveats)}")


if __name__ == "__main__":
    main()
