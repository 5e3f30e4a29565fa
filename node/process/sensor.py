"""A sensor process's life: join, do rounds, join again if need be, and leave."""

import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from dremnet.node.common.errors import DremnetError, InputError
from dremnet.node.common.output import printable
from dremnet.node.common.plugins import load_plugins, wrap_errors
from dremnet.node.estimators.algorithm import Diagnostics
from dremnet.node.feeds.feed import Feed
from dremnet.node.feeds.options import choose_feed
from dremnet.node.process.backoff import Backoff
from dremnet.node.process.estimate_file import EstimateFile
from dremnet.node.process.options import SensorOptions as SensorOptions
from dremnet.node.process.patience import Patience
from dremnet.node.process.session import Session
from dremnet.node.protocol.messages import Farewell, Finish, Leaving, Ready, Welcome
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.feed_intake import RowQueue
from dremnet.node.rounds.site import Data, Site
from dremnet.node.rounds.state_folder import StateFolder
from dremnet.node.sources.files import own_settings
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import read_key
from dremnet.node.transport.open_files import allow_open_files
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import (
    Route,
    UnreachableError,
    choose_advertised,
    choose_bind,
    find_route,
)
from dremnet.node.transport.sockets import Authenticator, new_context, require_protection
from dremnet.node.transport.uplink import Uplink

_KNOCK_SECONDS = 5.0
_GREETING_SECONDS = 30.0
_STARTING_SECONDS = 3.0  # a coordinator that was started along with this sensor needs a moment
Say = Callable[[str], None]


class Sensor:
    def __init__(self, options: SensorOptions, say: Say, warn: Say) -> None:
        self._options, self._say, self._warn = options, say, warn
        self._key = read_key(options.key, options.sensor) if options.key else None
        path = options.data
        self._feed_options = choose_feed(path, options.follow, options.baud)
        self._feed: Feed | None = None
        load_plugins(options.plugins)
        self._data = Data(
            path,
            self._start_feed if self._feed_options else None,
            StateFolder(options.state, warn) if path and options.saves_state else None,
        )
        self._patience = Patience(options)
        target = options.estimate_file
        self._shown = EstimateFile(target, warn) if target else None
        allow_open_files(sensors=0)
        self._incarnation = int.from_bytes(os.urandom(7))
        self._context = new_context()
        self._authenticator = Authenticator(self._context) if self._key else None
        self._site: Site | None = None
        self._peers: Peers | None = None
        self._backoff: Backoff | None = None

    @property
    def state_file(self) -> Path | None:
        return self._site.state_file if self._site else None

    def run(self) -> Finish:
        """Take part until the run ends. KeyboardInterrupt makes it leave politely."""
        try:
            with np.errstate(all="ignore"):  # overflow is found in the results, and reported once
                finish = self._keep_joining()
            self._patience.note_service(False)
            if self._shown:
                self._shown.finish(finish.last_round)
            return finish._replace(status=printable(finish.status, 20))
        finally:
            if self._feed:
                self._feed.stop()
            if self._shown:
                self._shown.close()
            if self._peers:
                self._peers.close()
            self._context.term()

    def _keep_joining(self) -> Finish:
        where = self._options.coordinator
        while True:
            try:
                route = find_route(where, min(_KNOCK_SECONDS, self._patience.seconds))
                route = route._replace(shortcuts=self._options.shortcuts)
                with closing(Uplink(self._context, route, self._key)) as uplink:
                    return self._take_part(route, uplink)
            except UnreachableError as error:
                silence = 0 if self._site else _STARTING_SECONDS
                limit = self._patience.seconds
                self._backoff = self._backoff or Backoff(where, limit, self._say, silence)
                self._backoff.wait(error, keyed=self._key is not None)

    def _take_part(self, route: Route, uplink: Uplink) -> Finish:
        options = self._options
        patience = min(_GREETING_SECONDS, self._patience.seconds)
        welcome = uplink.greet(options.sensor, self._incarnation, os.getpid(), patience)
        if isinstance(welcome, Finish):
            return welcome
        self._backoff = None
        self._patience.note_service(welcome.service)
        try:
            with wrap_errors("Reading the coordinator's settings"):
                settings = options.applied_to(Settings.from_toml(welcome.settings))
            peers, address = self._listen(route, uplink, welcome, settings)
            with wrap_errors("The estimator or its source", but=UnreachableError):
                site = self._join(welcome, settings)
                uplink.send(Ready(*address, site.is_reset, site.intake.live))
                where = address if address.host else peers.endpoint
                way = f"at {where}" if where else "through the coordinator"
                self._say(f"Joined {options.coordinator}; peers reach this sensor {way}.")
                on_progress = self._shown.begin(site, welcome.deadline) if self._shown else None
                finish = Session(site, welcome, uplink, peers, on_progress).serve()
                missed = [range(first, last + 1) for first, last in finish.missed]
                diagnostics = site.diagnostics(finish.last_round, missed)
        except KeyboardInterrupt:
            uplink.say_last(Leaving("stopped by its operator", 0))
            raise
        except DremnetError as error:
            private = options.data and isinstance(error, InputError) and not options.shares_errors
            reason = "it cannot go on; its own output says why" if private else str(error)
            uplink.say_last(Leaving(reason, error.exit_status))
            raise
        uplink.say_last(self._farewell(site, diagnostics))
        return finish

    def _farewell(self, site: Site, diagnostics: Diagnostics) -> Farewell:
        caveats, units = site.intake.notes()
        caveats += self._feed.doubts if self._feed else ()
        if caveats and not self._options.shares_errors:
            for caveat in caveats:
                self._warn(f"{self._options.data}: {caveat}")
            caveats = ["Its own output has a warning about its data."]
        numbers = {name: tuple(map(float, values)) for name, values in diagnostics.items()}
        return Farewell(numbers, tuple(caveats), tuple(units))

    def _listen(
        self, route: Route, uplink: Uplink, welcome: Welcome, settings: Settings
    ) -> tuple[Peers, Endpoint]:
        options, bind = self._options, None
        allow_open_files(settings.sensors)
        if not options.outbound_only:
            bind = choose_bind(route, options.bind, welcome.wildcard)
            require_protection(bind, self._key, options.insecure)
        if self._authenticator:
            self._authenticator.allow(welcome.public_keys)
        if self._peers:
            self._peers.close()
        self._peers = Peers(self._context, bind, self._key, welcome, settings, route, uplink.send)
        if not self._peers.endpoint:
            return self._peers, Endpoint("", 0)
        return self._peers, choose_advertised(route, self._peers.endpoint, options.advertise)

    def _join(self, welcome: Welcome, settings: Settings) -> Site:
        """Keep what has been learnt, unless this is another scenario."""
        if self._site and self._feed and self._site.run != welcome.run:
            self._feed.warn_of_other_run()
            if self._feed.can_reread:  # a log begins anew, just as it would after a restart
                self._feed.stop()
                self._site.close()
                self._site = self._feed = None
        if self._site and self._site.is_for(welcome):
            self._site.rejoin(welcome, settings)
            return self._site
        if self._site and self._site.intake.live:
            raise InputError("The coordinator now runs another scenario. Start this sensor again.")
        if self._site:
            self._site.close()
        self._site = Site(self._options.sensor, self._data, welcome, settings)
        return self._site

    def _start_feed(self, settings: Settings, queue: RowQueue, state_is_lost: bool) -> None:
        assert self._feed_options
        source = own_settings(settings, self._options.sensor).source
        self._feed = Feed(self._feed_options, source, queue, state_is_lost, self._warn)
        self._feed.start()
