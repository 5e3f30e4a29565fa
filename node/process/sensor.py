"""A sensor process: its options, and its life of joining, doing rounds, rejoining and leaving."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NoReturn

import numpy as np

from dremnet.node.common.errors import DremnetError, InputError
from dremnet.node.common.output import printable
from dremnet.node.common.platforms import allow_open_files
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.process.estimate_file import EstimateFile
from dremnet.node.process.plugin_versions import plugin_versions
from dremnet.node.process.session import BarrierSession, ClockSession
from dremnet.node.process.waiting import Backoff, WaitLimit
from dremnet.node.protocol.data_settings import DataOptions
from dremnet.node.protocol.messages import Farewell, Finish, Leaving, Ready, Welcome
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.site import LocalSite
from dremnet.node.transport.addresses import Endpoint, is_loopback
from dremnet.node.transport.keys import Key, read_key
from dremnet.node.transport.loopback import find_loopback_key
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import (
    Route,
    UnreachableError,
    choose_advertised,
    choose_bind,
    find_route,
)
from dremnet.node.transport.sockets import Authenticator, new_context, require_protection
from dremnet.node.transport.uplink import RunEnded, Uplink

_CONNECT_SECONDS = 5.0
_GREETING_SECONDS = 30.0
_STARTING_SECONDS = 3.0  # a coordinator that was started along with this sensor needs a moment
Say = Callable[[str], None]


@dataclass(frozen=True)
class SensorOptions:
    """The options that the sensor's operator sets. The coordinator can add no file or code."""

    sensor: int
    coordinator: Endpoint
    key: Path | Key | None = None
    insecure: bool = False
    bind: Endpoint | None = None
    advertise: Endpoint | None = None
    outbound_only: bool = False  # Peers cannot dial the sensor, so the coordinator relays to it.
    data: DataOptions | None = None
    state: Path | None = None  # a folder in which a sensor without data notes it is in a service
    estimate_file: str | None = None  # a path, or - for standard output
    wait: float | None = None  # seconds to wait for the coordinator; `WaitLimit` has the default
    shares_errors: bool = False  # Errors may quote the data, so by default they are not sent.
    shortcuts: bool = False  # Unix-domain sockets to the other processes of `dremnet run`


class Sensor:
    def __init__(self, options: SensorOptions, say: Say, warn: Say) -> None:
        self._options, self._say, self._warn = options, say, warn
        key = options.key
        self._key = read_key(key, options.sensor) if isinstance(key, Path) else key
        self._data, folder = None, options.state
        if options.data:
            from dremnet.node.data.own_data import OwnData

            self._data = OwnData(options.sensor, options.data, say, warn)
            folder = self._data.state_folder
        self._plugins = plugin_versions()
        self._wait_limit = WaitLimit(options.wait, folder, options.coordinator, options.sensor)
        target = options.estimate_file
        self._estimate_file = EstimateFile(target, warn) if target else None
        allow_open_files(sensors=0)
        self._incarnation = int.from_bytes(os.urandom(7))
        self._context = new_context()
        self._authenticator = Authenticator(self._context) if self._key else None
        self._site: LocalSite | None = None
        self._peers: Peers | None = None
        self._backoff: Backoff | None = None

    @property
    def state_file(self) -> Path | None:
        return self._data.site.state_file if self._data and self._data.site else None

    def run(self) -> Finish:
        """Take part until the run ends. KeyboardInterrupt makes it leave politely."""
        try:
            with np.errstate(all="ignore"):  # overflow is found in the results, and reported once
                self._keep_joining()
        except RunEnded as ended:
            self._wait_limit.note_service(False)
            if self._estimate_file:
                self._estimate_file.finish(ended.finish.own_last_round)
            return ended.finish._replace(status=printable(ended.finish.status, 20))
        finally:
            if self._data:
                self._data.stop()
            if self._estimate_file:
                self._estimate_file.close()
            if self._peers:
                self._peers.close()
            self._context.term()

    def _keep_joining(self) -> NoReturn:
        where = self._options.coordinator
        while True:
            try:
                timeout = min(_GREETING_SECONDS, self._wait_limit.seconds)
                with closing(self._greet(timeout)) as uplink:
                    self._take_part(uplink)
            except UnreachableError as error:
                silence = 0 if self._site else _STARTING_SECONDS
                limit = self._wait_limit.seconds
                self._backoff = self._backoff or Backoff(where, limit, self._say, silence)
                self._backoff.wait(error, self._key)

    def _greet(self, timeout: float) -> Uplink:
        options = self._options
        route = find_route(options.coordinator, min(_CONNECT_SECONDS, timeout))
        route = route._replace(shortcuts=options.shortcuts)
        self._choose_key(route)
        with ExitStack() as stack:
            uplink = stack.enter_context(closing(Uplink(self._context, route, self._key)))
            uplink.greet(options.sensor, self._incarnation, self._plugins, timeout)
            stack.pop_all()
        return uplink

    def _choose_key(self, route: Route) -> None:
        """Take the user's loopback key if none was given, and refuse unsafe use of data."""
        options = self._options
        if options.key:
            return
        is_beside = is_loopback(route.coordinator.host)
        self._key = find_loopback_key() if route.keyed and is_beside else None
        if self._key and not self._authenticator:
            self._authenticator = Authenticator(self._context)
        if options.data and not (route.keyed or options.insecure):
            raise InputError(
                "The coordinator runs without keys, so it may be anyone's. Start it without "
                "--insecure, or pass --insecure here too if it may hear of this sensor's data."
            )

    def _take_part(self, uplink: Uplink) -> None:
        """Do rounds until the run ends, and tell the coordinator how it ended for this sensor."""
        options, welcome, self._backoff = self._options, uplink.welcome, None
        self._wait_limit.note_service(welcome.service)
        try:
            with wrap_errors("Reading the coordinator's settings"):
                settings = Settings.from_toml(welcome.settings)
            peers = self._listen(uplink, settings)
            address = choose_advertised(uplink.route, peers.endpoint, options.advertise)
            with wrap_errors("The estimator or its source", but=UnreachableError):
                self._site = site = self._join(welcome, settings)
                uplink.send(Ready(*address, site.is_reset, site.intake.live))
                where = address if address.host else peers.endpoint
                way = f"at {where}" if where else "through the coordinator"
                self._say(f"Joined {options.coordinator}; peers reach this sensor {way}.")
                try:
                    self._do_rounds(site, uplink, peers)
                except RunEnded as ended:
                    site.history.rewind(ended.finish.own_last_round, 0)
                    missed = [range(first, last + 1) for first, last in ended.finish.missed]
                    uplink.say_last(self._farewell(site, ended.finish.last_round, missed, True))
                    raise
        except KeyboardInterrupt:
            uplink.say_last(Leaving("stopped by its operator", 0))
            raise
        except DremnetError as error:
            private = options.data and isinstance(error, InputError) and not options.shares_errors
            reason = "it cannot go on; its own output says why" if private else str(error)
            uplink.say_last(Leaving(reason, error.exit_status))
            raise

    def _do_rounds(self, site: LocalSite, uplink: Uplink, peers: Peers) -> NoReturn:
        describe = partial(self._farewell, site, missed=(), is_last=False)
        shown, welcome = self._estimate_file, uplink.welcome
        on_progress = shown.begin(site, welcome.deadline) if shown else lambda _: None
        if not welcome.period:
            BarrierSession(site, uplink, peers, describe, on_progress).serve()
        session = ClockSession(site, uplink, peers, describe, on_progress)
        while True:
            session.serve()
            former_route = uplink.route
            uplink.take_over(self._find_coordinator(session))
            if _terms(uplink.welcome) != _terms(welcome):
                raise UnreachableError("it has other settings now")
            self._wait_limit.note_service(uplink.welcome.service)
            site.are_sites_unlike = uplink.welcome.are_sites_unlike  # A `Verdict` may be lost.
            if uplink.route == former_route:
                peers.admit(uplink.welcome.public_keys)
            else:
                peers = self._listen(uplink, site.settings)
            address = choose_advertised(uplink.route, peers.endpoint, self._options.advertise)
            session.rejoin(peers, address)

    def _find_coordinator(self, session: ClockSession) -> Uplink:
        """Greet the lost coordinator from another thread, while the session's rounds go on."""
        search, is_unwanted = Future[Uplink](), threading.Event()
        backoff = Backoff(self._options.coordinator, math.inf, self._say, _STARTING_SECONDS)

        def keep_greeting() -> None:
            try:
                while not (search.done() or is_unwanted.is_set()):
                    try:
                        search.set_result(self._greet(_CONNECT_SECONDS))
                    except UnreachableError as error:
                        backoff.wait(error, self._key)
            except BaseException as error:  # the main thread raises it
                search.set_exception(error)

        self._say("Lost the coordinator. The rounds go on by the clock.")
        threading.Thread(target=keep_greeting, daemon=True).start()
        try:
            session.serve_alone(search.done, self._wait_limit.seconds)
        except BaseException:
            is_unwanted.set()
            search.add_done_callback(_hang_up)
            raise
        uplink = search.result()
        self._say("Found the coordinator again.")
        return uplink

    def _farewell(
        self, site: LocalSite, k: int, missed: Sequence[range], is_last: bool
    ) -> Farewell:
        farewell = site.farewell(k, missed, is_last)
        if self._data and not self._options.shares_errors:
            return self._data.without_quotes(farewell, is_last)
        return farewell

    def _listen(self, uplink: Uplink, settings: Settings) -> Peers:
        options, route, welcome, bind = self._options, uplink.route, uplink.welcome, None
        allow_open_files(settings.sensors)
        if not options.outbound_only:
            bind = choose_bind(route, options.bind, welcome.wildcard)
            require_protection(bind, self._key if options.key else None, options.insecure)
        if self._peers:
            self._peers.close()
        self._peers = Peers(self._context, bind, self._key, settings, uplink, self._authenticator)
        return self._peers

    def _join(self, welcome: Welcome, settings: Settings) -> LocalSite:
        """Return the site for this run. The earlier site is reused if the scenario is the same."""
        if self._data:
            return self._data.join(welcome, settings)
        if settings.data:
            raise InputError("This scenario reads data files. Name this sensor's with --data FILE.")
        if not (self._site and self._site.is_for(settings)):
            return LocalSite(self._options.sensor, welcome, settings)
        self._site.rejoin(welcome, settings)
        return self._site


def _terms(welcome: Welcome) -> tuple[object, ...]:
    """The terms that a restarted coordinator must have kept if the rounds are to go on."""
    settings = Settings.from_toml(welcome.settings)
    excluded = set(settings.data.exclude if settings.data else ())  # The fingerprint lacks these.
    return welcome.run, welcome.period, settings.fingerprint(), excluded


def _hang_up(search: Future[Uplink]) -> None:
    if not search.exception():
        search.result().close()
