"""Starts the product as a user would, and watches it from outside."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

DREMNET = [sys.executable, "-m", "dremnet"]
RING = Path(__file__).with_name("ring.toml")
_USUAL_OPEN_FILES = 1024


def baseline() -> list[str] | None:
    """The `dremnet` command of another installation to compare with, if one is named."""
    path = os.environ.get("DREMNET_BASELINE")
    return [path] if path else None


def ring(sensors: int, rounds: int, *flags: object) -> list[object]:
    return [RING, "--set", f"sensors={sensors}", "--rounds", rounds, *flags]


@dataclass
class Running:
    process: psutil.Popen
    folder: Path
    began: float

    def events(self, name: str) -> list[dict[str, Any]]:
        path = self.folder / "events.jsonl"
        whole_lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return [event for event in map(json.loads, whole_lines) if event["event"] == name]

    def last_round(self) -> int:
        path = self.folder / "rounds.jsonl"
        if not path.exists():
            return 0
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - (1 << 14)))
            last = file.read().split(b"\n")[-2:-1]
        return json.loads(last[0])["round"] if last else 0

    def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.process.poll() is not None:
                raise RuntimeError(f"{self.process.args} ended too soon")
            time.sleep(0.02)

    def sensors(self) -> list[psutil.Process]:
        self.wait_until(lambda: self.events("started"))
        return [psutil.Process(event["pid"]) for event in self.events("joined")]

    def summary(self) -> dict[str, Any]:
        if self.process.wait():
            raise RuntimeError(f"{self.process.args} failed")
        return json.loads((self.folder / "summary.json").read_text())


@contextmanager
def start(
    command: str, *arguments: object, stderr: int | None = None, program: list[str] = DREMNET
) -> Iterator[Running]:
    def limit_open_files() -> None:
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (_USUAL_OPEN_FILES, hard))

    with TemporaryDirectory() as folder:
        began = time.time()
        words = [*program, command, *map(str, arguments), "--out", folder]
        process = psutil.Popen(
            words, stdout=subprocess.DEVNULL, stderr=stderr, preexec_fn=limit_open_files
        )
        try:
            yield Running(process, Path(folder), began)
        finally:
            if process.poll() is None:
                process.kill()
            process.wait()


def summary_of_run(*arguments: object, program: list[str] = DREMNET) -> dict[str, Any]:
    with start("run", *arguments, program=program) as running:
        return running.summary()


def rounds_per_second(*arguments: object, program: list[str] = DREMNET) -> float:
    summary = summary_of_run(*arguments, program=program)
    if summary["outages"]:
        raise RuntimeError(f"the run lost something: {summary['outages']}")
    return summary["rounds_per_second"]
