"""`make soak`: live rows through unannounced faults, after which each must count exactly once."""

import json
import random
import time
from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import numpy as np

import dremnet
from benchmarks.soak_parts import Cable, Command, Pipe, free_address, wait_until

_SENSORS = 4
_DEADLINE = 0.4
_SCENARIO = f"""
sensors = {_SENSORS}
period = 0.04
estimator.kind = "pooled"
source = {{ kind = "files", y = "y", regressors = ["a", "b"], rows_per_round = 5 }}
topology.kind = "ring"
network = {{ deadline = {_DEADLINE}, rejoin_timeout = 120 }}
"""
_CHECKED_EVERY = 10  # faults; then all is healed, and the rounds must go on


class Site:
    def __init__(self, folder: Path, sensor: int, coordinator: str) -> None:
        self.state, bind = folder / f"state-{sensor}", free_address()
        self.pipe, self.cable = Pipe(folder / f"pipe-{sensor}"), Cable(bind)
        self.rows: list[list[float]] = []
        self.command = Command(
            folder / f"sensor-{sensor}.log",
            *("node", "--id", sensor, "--coordinator", coordinator, "--wait", 600),
            *("--bind", bind, "--advertise", self.cable.address),
            *("--data", self.pipe.path, "--state", self.state),
        )

    @property
    def is_reading(self) -> bool:
        return self.command.is_well and "Joined" in self.command.log.read_text()

    def feed(self, chance: random.Random) -> None:
        """A row that is in a pipe when its reader is killed is beyond any reader's promise."""
        points = [(chance.gauss(), chance.gauss()) for _ in range(chance.randint(1, 8))]
        rows = [[a, b, 1 + 2 * a - 0.5 * b + chance.gauss()] for a, b in points]
        lines = "".join(",".join(map(repr, row)) + "\n" for row in rows)
        self.pipe.feed(lines if self.rows else f"a,b,y\n{lines}")
        self.rows += rows


class Soak:
    def __init__(self, folder: Path, chance: random.Random, stack: ExitStack) -> None:
        self.run, self._chance, address = folder / "run", chance, free_address()
        (scenario := folder / "soak.toml").write_text(_SCENARIO)
        where = "--bind", address, "--out", self.run
        self.coordinator = Command(folder / "coordinator.log", "coordinator", scenario, *where)
        stack.enter_context(closing(self.coordinator))
        self.sites = [Site(folder, sensor, address) for sensor in range(1, _SENSORS + 1)]
        for site in self.sites:
            stack.enter_context(closing(site.command))

    def kill_sensor(self) -> None:
        self._chance.choice(self.sites).command.kill()

    def pause_sensor(self) -> None:
        if (command := self._chance.choice(self.sites).command).is_well:
            command.pause()

    def tear_sensors_write(self) -> None:
        site = self._chance.choice(self.sites)
        site.command.kill()
        for path in site.state.glob("*.state"):
            content = path.read_bytes()
            end = content.rindex(b"\n") + 1
            if not content[end:].strip(b"\0"):
                with path.open("r+b") as file:  # the beginning of a record's length
                    file.seek(end)
                    file.write(b"\x17\x01")

    def cut_links(self) -> None:
        self._chance.choice(self.sites).cable.is_cut = True

    def kill_coordinator(self) -> None:
        self.coordinator.kill()

    def pause_coordinator(self) -> None:
        if self.coordinator.is_well:
            self.coordinator.pause()

    def tear_coordinators_write(self) -> None:
        """Its last few rounds go too, as in a power cut."""
        if self.coordinator.is_well:
            self.await_rounds(5)
            self.coordinator.kill()
            for name in ("rounds.jsonl", "estimates.csv"):
                with (self.run / name).open("r+b") as file:
                    file.truncate(file.seek(0, 2) - self._chance.randint(1, 200))

    def kill_everything(self) -> None:
        commands = [self.coordinator, *(site.command for site in self.sites)]
        for command in self._chance.sample(commands, len(commands)):
            command.kill()

    def feed(self) -> None:
        for site in self.sites:
            if site.is_reading:
                site.feed(self._chance)

    def heal(self, share: float) -> None:
        if self._chance.random() < share:
            self.coordinator.heal("--resume")
        for site in self.sites:
            if self._chance.random() < share:
                site.command.heal()
                site.cable.is_cut = False

    def await_rounds(self, more: int) -> None:
        """With everything healed, and everyone in them."""
        self.heal(1)
        wait_until(lambda: all(site.is_reading for site in self.sites), "the sensors")
        wait_until(lambda: "listens" in self.coordinator.log.read_text(), "the coordinator")
        goal = self._last_whole_round() + more
        wait_until(lambda: self._last_whole_round() >= goal, f"round {goal} with every sensor")

    def _last_whole_round(self) -> int:
        with (self.run / "rounds.jsonl").open("rb") as file:
            file.seek(max(0, file.seek(0, 2) - 4096))
            entries = [json.loads(line) for line in file.read().split(b"\n")[1:-1]]
        return max((entry["round"] for entry in entries if "down" not in entry), default=0)


_FAULTS = {
    Soak.kill_sensor: 25,
    Soak.pause_sensor: 22,
    Soak.tear_sensors_write: 10,
    Soak.cut_links: 20,
    Soak.kill_coordinator: 6,
    Soak.pause_coordinator: 10,
    Soak.tear_coordinators_write: 3,
    Soak.kill_everything: 4,
}


@click.command()
@click.option("--faults", default=1000, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(faults: int, seed: int) -> None:
    """Exits 1 if the run hangs, or a sensor ends away from NumPy's fit of all rows."""
    chance, done = random.Random(seed), Counter[str]()
    # Each kind comes once, and the rest by chance.
    order = [*_FAULTS, *chance.choices([*_FAULTS], [*_FAULTS.values()], k=faults)][:faults]
    with ExitStack() as stack:
        soak = Soak(Path(stack.enter_context(TemporaryDirectory())), chance, stack)
        soak.await_rounds(3)
        for number, fault in enumerate(order, 1):
            soak.feed()
            fault(soak)
            done[fault.__name__.replace("_", " ")] += 1
            soak.feed()
            time.sleep(chance.uniform(0, 2 * _DEADLINE))
            soak.heal(0.7)
            if number % _CHECKED_EVERY == 0:
                soak.await_rounds(3)
        soak.await_rounds(3)
        soak.feed()
        for site in soak.sites:
            site.pipe.close()
        wait_until(lambda: soak.coordinator.process.poll() is not None, "the end of the run")
        run = dremnet.load_run(soak.run)
    click.echo(", ".join(f"{count} × {name}" for name, count in done.most_common()) + ".")
    _verify(run, [site.rows for site in soak.sites])


def _verify(run: dremnet.Run, tables: list[list[list[float]]]) -> None:
    rows = np.insert(np.vstack(tables), 0, 1, axis=1)
    expected = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    gap, used = np.abs(run.final - expected).max(), [site.rows_used for site in run.fit.sites]
    click.echo(
        f"{len(run.summary['outages']):,} outages in {run.rounds[-1]:,} rounds. {sum(used):,} of "
        f"{len(rows):,} rows count, and every sensor is within {gap:.1g} of NumPy's fit."
    )
    if gap > 1e-9 or used != list(map(len, tables)) or run.fit.caveats:
        raise click.ClickException(f"That is not exact. {' '.join(run.fit.caveats)}")


if __name__ == "__main__":
    main()
