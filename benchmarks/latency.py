"""Time on slow links: real against simulated, and what the barrier's own trips add."""

import asyncio
import json
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from tempfile import TemporaryDirectory

import dremnet
from benchmarks.measuring import Figure, ratio
from benchmarks.product import DREMNET, RING, ring

_SENSORS, _ROUNDS, _SECONDS = 4, 100, 0.05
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


async def _far_from_coordinator(lookahead: int) -> float:
    """The run's seconds, when the sensors reach their coordinator through a delaying proxy."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            answers, questions = await asyncio.open_connection("127.0.0.1", port)
            await asyncio.gather(_carry(reader, questions), _carry(answers, writer))
        writer.close()

    proxy = await asyncio.start_server(serve, "127.0.0.1", 0)
    address = f"127.0.0.1:{proxy.sockets[0].getsockname()[1]}"
    faults = f'faults=[{{kind="latency", seconds={_SECONDS}}}]'
    with TemporaryDirectory() as folder:
        flags = "--set", faults, "--lookahead", lookahead, "--bind", f"127.0.0.1:{port}"
        commands = [["coordinator", *ring(_SENSORS, _ROUNDS, *flags), "--out", folder]]
        commands += [["node", "--id", i + 1, "--coordinator", address] for i in range(_SENSORS)]
        processes = [
            await asyncio.create_subprocess_exec(
                *DREMNET, *map(str, words), stdout=DEVNULL, stderr=DEVNULL
            )
            for words in commands
        ]
        await asyncio.gather(*(process.wait() for process in processes))
        proxy.close()
        return _ROUNDS / json.loads(Path(folder, "summary.json").read_text())["rounds_per_second"]


async def _carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    later = asyncio.get_running_loop().call_later
    while data := await reader.read(1 << 16):
        later(_SECONDS, writer.write, data)
    later(_SECONDS, writer.close)
