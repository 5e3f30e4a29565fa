"""A coordinator and sensors as separate commands on loopback."""

import re

import numpy as np

import dremnet

from support import records
from support.processes import wait_until
from support.scenarios import save


class Cluster:
    def __init__(self, shell, table, port=0):
        self.shell, self.folder, self.port = shell, shell.folder / "run", port
        self.scenario, self.nodes = save(shell.folder, table), {}

    def start_coordinator(self, *flags, **options):
        where = ["--bind", f"127.0.0.1:{self.port}", "--out", self.folder]
        self.coordinator = self.shell.start("coordinator", self.scenario, *where, *flags, **options)
        listening = wait_until(
            lambda: re.search(r"listens on 127.0.0.1:(\d+)\.", self.coordinator.output),
            lambda: self.coordinator.output,
        )
        self.port = int(listening[1])
        return self.coordinator

    def start_node(self, sensor, *flags, **options):
        address = f"127.0.0.1:{self.port}"
        self.nodes[sensor] = self.shell.start(
            "node", "--id", sensor, "--coordinator", address, *flags, **options
        )
        return self.nodes[sensor]


def sensor_pids(folder):
    """By id, once the run has started."""
    records.wait_for_event(folder, "started")
    return {event["node"]: event["pid"] for event in records.events(folder, "joined")}


def assert_converged_and_replays(folder, survivors):
    run = dremnet.load_run(folder)
    assert run.status == "completed"
    errors = np.linalg.norm(run.final - run.scenario.theta, axis=1)
    assert errors[[sensor - 1 for sensor in survivors]].max() < 0.1
    replay = dremnet.replay(folder)
    assert (replay.problem, replay.rounds) == (None, run.scenario.rounds)
    return run
