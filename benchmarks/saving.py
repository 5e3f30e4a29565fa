"""What it costs sensors on files to save their state after every round."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import Figure, medians, ratio
from benchmarks.soak_parts import Command, free_address

_KINDS = ("least-squares", "pooled")
_SCENARIO = """
source = { kind = "files", y = "y", regressors = ["a", "b"], rows_per_round = 1 }
topology.kind = "ring"
network.deadline = 30
"""


def figures(repeats: int, sensors: int = 30, rounds: int = 1000) -> Iterator[Figure]:
    with TemporaryDirectory() as parent:
        files = [Path(parent, f"{sensor}.csv") for sensor in range(1, sensors + 1)]
        for seed, path in enumerate(files):
            rows = np.random.default_rng(seed).normal(size=(rounds, 3))
            np.savetxt(path, rows, delimiter=",", header="a,b,y", comments="")
        for kind in _KINDS:
            speed = partial(_rounds_per_second, files, kind, rounds)
            speeds = medians(
                {"with": partial(speed, True), "without": partial(speed, False)}, repeats
            )
            what = f"{sensors} sensors on files, {kind}: saving / not"
            yield ratio(what, speeds["with"], speeds["without"], "rounds/s", at_least=0.9)


def _rounds_per_second(files: list[Path], kind: str, rounds: int, saves: bool) -> float:
    with ExitStack() as stack:
        folder, address = Path(stack.enter_context(TemporaryDirectory())), free_address()

        def start(name: str, *arguments: object) -> Command:
            return stack.enter_context(closing(Command(folder / f"{name}.log", *arguments)))

        keys = f'sensors = {len(files)}\nrounds = {rounds}\nestimator.kind = "{kind}"'
        (scenario := folder / "saving.toml").write_text(keys + _SCENARIO)
        run, state = folder / "run", folder / "state"
        commands = [start("coordinator", "coordinator", scenario, "--bind", address, "--out", run)]
        for sensor, path in enumerate(files, 1):
            where = "--id", sensor, "--coordinator", address, "--data", path
            saving = ("--state", state) if saves else ("--no-state",)
            commands.append(start(f"sensor-{sensor}", "node", *where, *saving))
        for command in commands:
            command.await_success()
        summary = json.loads((run / "summary.json").read_text())
        if summary["outages"] or len([*state.glob("*.state")]) != saves * len(files):
            raise RuntimeError(f"the run was not as intended: {summary['outages']}")
        return float(summary["rounds_per_second"])
