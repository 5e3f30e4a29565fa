"""A sensor process's life: join, do rounds, join again if need be, and leave."""

import os
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.node.common.errors import DremnetError, InputError, RunError
from dremnet.node.common.plugins import load_plugins, wrap_errors
from dremnet.node.common.text import printable
from dremnet.node.estimators import make_estimator
from dremnet.node.process.session import Session
from dremnet.node.protocol.messages import Farewell, Finish, Leaving, Ready, Welcome
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.machine import Rounds
from dremnet.node.sources import Setup
from dremnet.node.sources.files import STANDARD_INPUT
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import read_key
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import (
    Route,
    UnreachableError,
    choose_advertised,
    choose_bind,
    find_route,
)
from dremnet.node.transport.sockets import Authenticator, new_context, require_protection
from dremnet.node.transport.uplink import HungUpError, Uplink

_KNOCK_SECONDS = 5.0
_GREETING_SECONDS = 30.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_REMINDER_SECONDS = 10.0
_STARTING_SECONDS = 3.0  # a coordinator that was started along with this sensor needs a moment
_HANG_UPS_THAT_MEAN_NO = 3
_ROUND_SETTINGS = ("rounds", "lookahead")  # a resumed run may change these


@dataclass(frozen=True)
class SensorOptions:
    """All that the operator decides. The coordinator can add no file and no code to it."""

    sensor: int
    coordinator: Endpoint
    key: Path | None = None
    insecure: bool = False
    bind: Endpoint | None = None
    advertise: Endpoint | None = None
    data: str | None = None
    plugins: tuple[str, ...] = ()
    wait: float = 120.0
    shares_errors: bool = False  # an error may quote the data, so by default it stays here


class Sensor:
    def __init__(self, options: SensorOptions, say: Callable[[str], None]) -> None:
        self._options, self._say = options, say
        self._key = read_key(options.key, options.sensor) if options.key else None
        if options.data not in (None, STANDARD_INPUT) and not Path(options.data).exists():
            raise InputError(f"--data {options.data}: no such file.")
        load_plugins(options.plugins)
        self._incarnation = int.from_bytes(os.urandom(7))
        self._settings: dict[str, Any] | None = None
        self._peers: Peers | None = None
        self._feed: Inputs

    def run(self) -> Finish:
        """Take part until the run ends. KeyboardInterrupt makes it leave politely."""
        self._context = new_context()
        self._authenticator = Authenticator(self._context) if self._key else None
        try:
            with np.errstate(all="ignore"):  # overflow is found in the results, and reported once
                return self._keep_joining()
        finally:
            if self._peers:
                self._peers.close()
            self._context.term()

    def _keep_joining(self) -> Finish:
        options = self._options
        self._backoff: Backoff | None = None
        while True:
            try:
                route = find_route(options.coordinator, min(_KNOCK_SECONDS, options.wait))
                with closing(Uplink(self._context, route, self._key)) as uplink:
                    return self._take_part(route, uplink)
            except UnreachableError as error:
                silence = 0 if self._settings else _STARTING_SECONDS
                self._backoff = self._backoff or Backoff(options, self._say, silence)
                self._backoff.wait(error, keyed=self._key is not None)

    def _take_part(self, route: Route, uplink: Uplink) -> Finish:
        options = self._options
        patience = min(_GREETING_SECONDS, options.wait)
        welcome = uplink.greet(options.sensor, self._incarnation, os.getpid(), patience)
        self._backoff = None
        try:
            peers, address = self._listen(route, welcome)
            with wrap_errors("The estimator or its source", but=UnreachableError):
                self._configure(welcome.settings)
                state_reset = self._rounds.restore(welcome, peers.post)
                uplink.send(Ready(*address, state_reset, self._feed.source.live))
                where = address if address.host else peers.endpoint
                self._say(f"Joined {options.coordinator}; peers reach this sensor at {where}.")
                finish = Session(self._rounds, uplink, peers, welcome.deadline).serve()
                facts = self._rounds.facts(finish.last_round)
        except KeyboardInterrupt:
            uplink.say_last(Leaving("stopped by its operator", 0))
            raise
        except DremnetError as error:
            private = options.data and isinstance(error, InputError) and not options.shares_errors
            reason = "it cannot go on; its own output says why" if private else str(error)
            uplink.say_last(Leaving(reason, error.exit_status))
            raise
        uplink.say_last(Farewell({name: tuple(values) for name, values in facts.items()}))
        return finish._replace(status=printable(finish.status, 20))

    def _listen(self, route: Route, welcome: Welcome) -> tuple[Peers, Endpoint]:
        options = self._options
        bind = choose_bind(route, options.bind, welcome.wildcard)
        require_protection(bind, self._key, options.insecure)
        if self._authenticator:
            self._authenticator.allow(welcome.public_keys)
        if self._peers:
            self._peers.close()
        self._peers = Peers(self._context, bind, self._key, welcome, route.coordinator.host)
        return self._peers, choose_advertised(route, self._peers.endpoint, options.advertise)

    def _configure(self, settings: dict[str, Any]) -> None:
        """Keep what has been learnt, unless this is another scenario."""
        if self._settings is not None:
            self._settings.update({name: settings[name] for name in _ROUND_SETTINGS})
        if settings == self._settings:
            return
        options = self._options
        if self._settings is not None and self._feed.source.live:
            raise InputError("The coordinator now runs another scenario. Start this sensor again.")
        setup = Setup(settings, sensors=np.array([options.sensor]), trials=np.array([0]))
        self._feed = Inputs(setup, [options.data] if options.data else [])
        self._rounds = Rounds(options.sensor, make_estimator(settings), self._feed)
        self._settings = settings


class Backoff:
    """A stretch of time without the coordinator: says why, paces retries, and ends in time."""

    def __init__(self, options: SensorOptions, say: Callable[[str], None], silence: float) -> None:
        self._options, self._say, self._silence = options, say, silence
        self._began = self._said_at = time.monotonic()
        self._reason = ""
        self._pause = _FIRST_PAUSE
        self._hang_ups = 0

    def wait(self, error: UnreachableError, keyed: bool) -> None:
        self._hang_ups = self._hang_ups + 1 if isinstance(error, HungUpError) else 0
        if keyed and self._hang_ups >= _HANG_UPS_THAT_MEAN_NO:
            raise InputError(
                "Key rejected: this key and the coordinator's are from different sets. "
                "Use files from one run of `dremnet keys`."
            )
        now, where = time.monotonic(), self._options.coordinator
        left = self._began + self._options.wait - now
        if left <= 0:
            raise RunError(
                f"Gave up on the coordinator at {where} after {self._options.wait:g} s: {error}. "
                "--wait sets this limit."
            )
        is_news = str(error) != self._reason or now > self._said_at + _REMINDER_SECONDS
        if is_news and now >= self._began + self._silence:
            self._reason, self._said_at = str(error), now
            self._say(f"Waiting for the coordinator at {where}: {error}. {left:.0f} s left.")
        time.sleep(min(self._pause, left))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
