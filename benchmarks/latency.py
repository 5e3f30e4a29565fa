"""Time on slow links: real against simulated, what the barrier adds, and rounds by the clock."""

import asyncio
import json
import math
import socket
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, suppress
from itertools import takewhile
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory

import dremnet
from benchmarks.measuring import Figure, ratio
from benchmarks.product import DREMNET, RING, ring

_SENSORS, _ROUNDS, _SECONDS = 4, 100, 0.05
_CLOCK_SENSORS, _CLOCK_ROUNDS, _PERIOD = 30, 400, 0.075
_FAULTS = [{"kind": "latency", "seconds": _SECONDS}]


def figures(repeats: int) -> Iterator[Figure]:
    uneven = [_FAULTS[0] | {"jitter": 0.02}, {"kind": "bandwidth", "bytes_per_second": 1000}]
    for name, faults in (("50 ms", _FAULTS), ("50 ± 20 ms and 1 kB/s", uneven)):
        scenario = dremnet.load_scenario(RING, sensors=_SENSORS, rounds=_ROUNDS, faults=faults)
        with TemporaryDirectory() as folder:
            real = dremnet.run(scenario, out=folder).seconds[-1]
        what, simulated = f"links of {name}: time / the simulated", dremnet.simulate(scenario)
        yield ratio(what, real, simulated.seconds[-1], "s", at_least=0.85, at_most=1.15)
    for lookahead in (1, 20):
        what = f"coordinator 50 ms away, lookahead {lookahead}: time / the simulated"
        yield ratio(what, asyncio.run(_far_from_coordinator(lookahead)), _ROUNDS * _SECONDS, "s")
    yield from by_the_clock()


def by_the_clock() -> Iterator[Figure]:
    """Every connection, between sensors too, goes through a proxy that delays it."""
    with TemporaryDirectory() as folder:
        flags = "--sync", "clock", "--period", _PERIOD
        asyncio.run(_run_apart(folder, _CLOCK_SENSORS, _CLOCK_ROUNDS, flags, delays_peers=True))
        run, lines = dremnet.load_run(folder), Path(folder, "rounds.jsonl").read_text().splitlines()
        events = map(json.loads, Path(folder, "events.jsonl").read_text().splitlines())
        times = {event["event"]: event["time"] + event.get("seconds", 0) for event in events}
    what, counts = f"{_CLOCK_SENSORS} sensors by the clock, 50 ms links", run.summary["messages"]
    took = times["finished"] - times["started"]
    yield ratio(f"{what}: round / 75 ms", took / _CLOCK_ROUNDS, _PERIOD, "s", at_most=1.02)
    yield ratio(f"{what}: messages used", counts["delivered"], counts["sent"], "", at_least=0.99)
    entries = (json.loads(line) for line in lines)
    whole = len(list(takewhile(lambda entry: not entry.keys() & {"missed", "down"}, entries)))
    barrier = dremnet.simulate(dremnet.load_scenario(run.scenario, {"network.sync": "barrier"}))
    gap = float(abs(run.estimates - barrier.estimates)[: whole + 1].max()) if whole else math.inf
    detail = f"in the {whole} rounds before any message was late"
    yield Figure(f"{what}: gap to the barrier", gap, detail, at_most=1e-9)


async def _far_from_coordinator(lookahead: int) -> float:
    """The run's seconds, when the sensors reach their coordinator through a delaying proxy."""
    faults = f'faults=[{{kind="latency", seconds={_SECONDS}}}]'
    with TemporaryDirectory() as folder:
        await _run_apart(folder, _SENSORS, _ROUNDS, ("--set", faults, "--lookahead", lookahead))
        return _ROUNDS / json.loads(Path(folder, "summary.json").read_text())["rounds_per_second"]


async def _run_apart(
    folder: str, sensors: int, rounds: int, flags: Sequence[object], delays_peers: bool = False
) -> None:
    async with AsyncExitStack() as stack:
        bind, address = await _behind_proxy(stack)
        commands = [
            ["coordinator", *ring(sensors, rounds, *flags), "--bind", bind, "--out", folder]
        ]
        for sensor in range(1, sensors + 1):
            commands.append(["node", "--id", sensor, "--coordinator", address])
            if delays_peers:
                own, advertised = await _behind_proxy(stack)
                commands[-1] += ["--bind", own, "--advertise", advertised]
        # A real link takes no turn on the processor, so the proxies here must not wait for one.
        processes = [
            await asyncio.create_subprocess_exec(
                "nice", *DREMNET, *map(str, words), stdout=DEVNULL, stderr=DEVNULL
            )
            for words in commands
        ]
        await asyncio.gather(*(process.wait() for process in processes))


async def _behind_proxy(stack: AsyncExitStack) -> tuple[str, str]:
    """An address to listen on, and that of a proxy which delays all that goes to it or from it."""
    # The port is held, or one of the many connections could take it before its process listens.
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    target = f"127.0.0.1:{holder.getsockname()[1]}"

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            answers, questions = await asyncio.open_connection(*target.split(":"))
            await asyncio.gather(_carry(reader, questions), _carry(answers, writer))
        writer.close()

    proxy = await asyncio.start_server(serve, "127.0.0.1", 0)
    stack.callback(proxy.close)
    return target, f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"


async def _carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    later = asyncio.get_running_loop().call_later
    while data := await reader.read(1 << 16):
        later(_SECONDS, writer.write, data)
    later(_SECONDS, writer.close)
