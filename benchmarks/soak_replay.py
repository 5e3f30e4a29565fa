"""Random kills, pauses and restarts in one real run on a synthetic source, which must replay."""

import random
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack

import click

import dremnet
from benchmarks.product import DREMNET, Running, ring, start

_SENSORS = 8
_MOST_HURT = 3
_DEADLINE = 0.5
_HANG_SECONDS = 30.0


class Sensors:
    """Separate `dremnet node` commands, some of which are dead or paused."""

    def __init__(self, address: str, chance: random.Random) -> None:
        self._address, self._chance = address, chance
        self._processes = {sensor: self._start(sensor) for sensor in range(1, _SENSORS + 1)}
        self.hurt: dict[int, signal.Signals] = {}

    def hurt_one(self) -> signal.Signals:
        sensor = self._chance.choice(sorted(self._processes.keys() - self.hurt.keys()))
        if (status := self._processes[sensor].poll()) is not None:
            raise click.ClickException(f"Sensor {sensor} ended by itself, with status {status}.")
        self.hurt[sensor] = self._chance.choice([signal.SIGKILL, signal.SIGSTOP])
        self._processes[sensor].send_signal(self.hurt[sensor])
        return self.hurt[sensor]

    def heal_one(self) -> None:
        sensor = self._chance.choice(sorted(self.hurt))
        if self.hurt.pop(sensor) == signal.SIGSTOP:
            self._processes[sensor].send_signal(signal.SIGCONT)
        else:
            self._processes[sensor].wait()
            self._processes[sensor] = self._start(sensor)

    def close(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.wait()

    def _start(self, sensor: int) -> subprocess.Popen[bytes]:
        command = [*DREMNET, "node", "--id", str(sensor), "--coordinator", self._address]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL)


def await_rounds(running: Running, more: int) -> None:
    goal, give_up = running.last_round() + more, time.monotonic() + _HANG_SECONDS
    running.wait_until(lambda: running.last_round() >= goal or time.monotonic() > give_up)
    if running.last_round() < goal:
        raise click.ClickException(f"The run hangs after round {running.last_round()}.")


@click.command()
@click.option("--faults", default=200, show_default=True, help="Kills and pauses.")
@click.option("--seed", default=0, show_default=True)
@click.option("--lookahead", default=1, show_default=True)
@click.option("--sync", type=click.Choice(["barrier", "clock"]), default="barrier")
def main(faults: int, seed: int, lookahead: int, sync: str) -> None:
    """Exits 1 if the run hangs, a sensor does not come back, or the replay differs."""
    chance, done = random.Random(seed), Counter[str]()
    flags = ["--bind", "127.0.0.1:0", "--deadline", _DEADLINE, "--lookahead", lookahead]
    pace = ["--set", 'faults=[{kind="slow", node=1, seconds=0.005}]']
    if sync == "clock":  # with limits so short that many a paused sensor is given up
        limits = ["--rejoin-timeout", "1", "--set", "network.away_timeout=1"]
        pace = ["--sync", "clock", "--period", "0.1", *limits]
    with ExitStack() as stack:
        endless = ring(_SENSORS, 10**8, *flags, *pace)  # it will complain of being interrupted
        running = stack.enter_context(start("coordinator", *endless, stderr=subprocess.DEVNULL))
        running.wait_until(lambda: running.events("listening"))
        sensors = Sensors(running.events("listening")[0]["address"], chance)
        stack.callback(sensors.close)
        await_rounds(running, 10)
        for fault in range(faults):
            done[sensors.hurt_one().name] += 1
            time.sleep(chance.uniform(0, 2 * _DEADLINE))
            while len(sensors.hurt) > chance.randrange(_MOST_HURT):
                sensors.heal_one()
            if fault % 5 == 0:
                await_rounds(running, 1)
        while sensors.hurt:
            sensors.heal_one()
        await_rounds(running, 1000 if sync == "barrier" else 150)
        running.process.terminate()
        running.process.wait()
        run, replay = dremnet.load_run(running.folder), dremnet.replay(running.folder)
    outages = run.summary["outages"]
    click.echo(
        f"{done['SIGKILL']} kills and {done['SIGSTOP']} pauses made {len(outages)} outages in "
        f"{run.rounds[-1]:,} rounds. {replay.problem or 'The replay agrees'}, with a largest "
        f"difference of {replay.largest_difference:g}."
    )
    lasting = [outage for outage in outages if outage["last_round"] == run.rounds[-1]]
    sys.exit(f"Never came back: {lasting}" if lasting else not replay.ok)


if __name__ == "__main__":
    main()
