"""How a sensor process uses its own data. Without `--data`, it loads none of this package."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from dremnet.node.common.errors import InputError
from dremnet.node.data.feeds.device import Say
from dremnet.node.data.feeds.feed import Feed, is_feed
from dremnet.node.data.feeds.queue import Past, RowQueue
from dremnet.node.data.files import data_of
from dremnet.node.data.site import DataSite, FeedSite, FileSite
from dremnet.node.data.state.folder import StateFolder
from dremnet.node.data.state.saved import CannotSaveError
from dremnet.node.protocol.data_settings import ACCEPTABLE, DataOptions
from dremnet.node.protocol.messages import Farewell, Welcome
from dremnet.node.protocol.settings import Settings


class OwnData:
    """The data that an operator has given to one sensor. It opens a site for each scenario."""

    def __init__(self, sensor: int, options: DataOptions, say: Say, warn: Say) -> None:
        self._sensor, self._options, self._say, self._warn = sensor, options, say, warn
        self._is_feed = is_feed(options)
        self._starts_over = options.starts_over
        self._folder = None
        try:
            self._folder = StateFolder(options.state, warn) if options.saves_state else None
        except CannotSaveError:
            # A saved file can be read again, so its sensor needs no state to count each row once.
            if self._is_feed or options.state:
                raise
        self.site: DataSite | None = None
        self._feed: Feed | None = None
        self._former_log: list[tuple[int, bytes]] = []

    @property
    def state_folder(self) -> Path | None:
        return self._folder.folder if self._folder else None

    def join(self, welcome: Welcome, told: Settings) -> DataSite:
        """Return the site for this run, which is kept as long as the scenario is the same."""
        site, feed, settings = self.site, self._feed, self._with_own_options(told)
        if site and feed and site.run != welcome.run:
            self._warn("The coordinator now has another run.")
            if feed.can_reread:  # a log begins anew, just as it would after a restart
                feed.stop()
                site.close()
                self._former_log, self.site, self._feed = [feed.so_far], None, None
        if self.site and self.site.is_for(welcome):
            self.site.rejoin(welcome, settings)
            return self.site
        if self._feed:
            raise InputError("The coordinator now runs another scenario. Start this sensor again.")
        if self.site:
            self.site.close()
        joining, state = (self._sensor, welcome, settings), (self._folder, self._starts_over)
        if self._is_feed:
            self.site = FeedSite(*joining, self._start_feed, *state, self._options.path)
        else:
            self.site = FileSite(*joining, self._options.path, *state)
        if self._starts_over:
            self._say("It has withdrawn its rows, and reads its data again.")
            self._starts_over = False
        return self.site

    def without_quotes(self, farewell: Farewell, is_last: bool) -> Farewell:
        """Strip the caveats of their texts, which may quote data, and show those locally."""
        for caveat in farewell.caveats if is_last else ():
            self._warn(f"{self._options.path}: {caveat.text}")
        return farewell._replace(caveats=tuple(each._replace(text="") for each in farewell.caveats))

    def stop(self) -> None:
        if self._feed:
            self._feed.stop()

    def _with_own_options(self, settings: Settings) -> Settings:
        """Apply the operator's own keys over the scenario's [source] table."""
        if not (data := settings.data):
            raise InputError("--data is not used: this scenario's source is not 'files'.")
        return replace(settings, data=data.with_options(self._options.table))

    def _start_feed(self, settings: Settings, queue: RowQueue, past: Past) -> Feed:
        past = past._replace(former_runs=[*self._former_log, *past.former_runs])
        request = data_of(settings).of_sensor(self._sensor)
        # A run of an earlier release accepts everything, so that its files replay. A feed is never
        # replayed, so it accepts only what its operator has named in addition.
        accepted, everything = Counter(request.accept), Counter(ACCEPTABLE)
        if accepted >= everything:
            request = replace(request, accept=[*accepted - everything])
        self._feed = Feed(self._options, request, queue, past, self._warn)
        self._feed.start()
        return self._feed
