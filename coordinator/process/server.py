"""Runs a coordinator from start to finish: joins its round logic to a socket and a folder."""

import math
import os
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from socket import gethostname

from dremnet.coordinator.membership.attendance import ServerContext
from dremnet.coordinator.metrics.sites import final_reports, missed_outages
from dremnet.coordinator.metrics.summary import summarise
from dremnet.coordinator.process.interrupts import InterruptedRunError, stop_requests
from dremnet.coordinator.process.launcher import Launcher, OwnSensors
from dremnet.coordinator.process.router import Router
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.coordinator.record.recorder import Recorder, RecordingError
from dremnet.coordinator.record.resume import find_last_round, is_to_resume, require_same_run
from dremnet.coordinator.record.schema import Status, Summary
from dremnet.coordinator.rounds.barrier import Barrier
from dremnet.coordinator.rounds.collector import Collector
from dremnet.coordinator.rounds.injection import Injector
from dremnet.coordinator.rounds.site_monitor import SiteMonitor
from dremnet.coordinator.rounds.timekeeper import require_real_faults
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.errors import DremnetError, InputError, RunError
from dremnet.node.common.platforms import SPARE_FILES, allow_open_files
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.protocol.messages import Farewell, Finish, Hello, Leaving, Probe, Span
from dremnet.node.transport.addresses import HAS_SHORTCUTS, Endpoint, is_wildcard, resolve_flag
from dremnet.node.transport.keys import COORDINATOR, Key, KeyWatch, read_key
from dremnet.node.transport.loopback import keep_loopback_key, make_loopback_key
from dremnet.node.transport.sockets import require_protection

MAX_PROCESSES = 5000
_POLL_SECONDS = 0.05  # between looks at signals, deaths and limits
_LOOK_SECONDS = 1.0  # between looks at the sites and the keys
_HURRIED_SECONDS = 0.5  # for the sensors to answer the end of a run that is not complete
_REREADING_SECONDS = 120.0  # a sensor may read its file again for its residuals
_FAREWELL_POLL_MS = 200


@dataclass(frozen=True)
class ServerOptions:
    folder: Path
    bind: Endpoint = Endpoint("127.0.0.1", 0)  # noqa: RUF009 - immutable
    key: Path | None = None
    insecure: bool = False
    overwrite: bool = False
    resume: bool = False
    local: OwnSensors | None = None  # the sensors that the coordinator starts itself, if any
    service: bool = False  # it resumes the folder's run if there is one, and waits without limit
    awaits_lost: bool = False  # something starts a lost sensor again, and the rounds wait for it
    allow_faults: bool = False  # whether a service takes live faults; other runs always do
    keep_days: float = math.inf


def coordinate(scenario: Scenario, options: ServerOptions, observer: Observer) -> Summary:
    """Do a run, and return its summary. If it does not complete, record why and raise that."""
    if scenario.sensors > MAX_PROCESSES:
        raise InputError(
            f"{scenario.sensors:,} sensors are more than the limit of {MAX_PROCESSES:,} real "
            "processes. `dremnet simulate` takes that many."
        )
    require_real_faults(scenario)
    key = read_key(options.key, COORDINATOR) if options.key else None
    quorum = scenario.sensors if options.local else (scenario.network.quorum or scenario.sensors)
    if key and len(key.sensors) < quorum:
        raise InputError(
            f"{options.key} lists {len(key.sensors)} sensors, but the scenario has "
            f"{scenario.sensors}. Make more with `dremnet keys --add "
            f"{scenario.sensors - len(key.sensors)}`."
        )
    bind = resolve_flag(options.bind, "--bind")
    require_protection(bind, key, options.insecure)
    if not (key or options.insecure or options.local):
        key = make_loopback_key()
    needed, most = scenario.sensors + SPARE_FILES, allow_open_files(scenario.sensors)
    if most and most < needed:
        raise RunError(f"This run needs {needed} open files, but `ulimit -Hn` allows {most}.")
    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        shortcut = HAS_SHORTCUTS and options.local is not None
        router = stack.enter_context(closing(Router(bind, key, scenario, shortcut)))
        launcher = None
        if local := options.local:
            launcher = stack.enter_context(closing(Launcher(local, router.endpoint, options.key)))
        recorder = _open_folder(scenario, options, observer, stack)
        if local and local.hosts:
            local.hosts.keep_logs(options.folder)
        return _Server(options, key, router, recorder, launcher).run(stop)


def _open_folder(
    scenario: Scenario, options: ServerOptions, observer: Observer, stack: ExitStack
) -> Recorder:
    resume = is_to_resume(options.folder, scenario) if options.service else options.resume
    if resume:
        require_same_run(options.folder, scenario)
    else:
        inputs = options.local.data if options.local else ()
        prepare_folder(options.folder, options.overwrite or options.service, inputs=inputs)
    recorder = Recorder(
        options.folder, scenario, observer, resume=resume, keep_seconds=86_400 * options.keep_days
    )
    stack.enter_context(closing(recorder))
    if resume:
        # A living coordinator writes sites.json every second.
        sites = options.folder / files.SITES
        away = time.time() - sites.stat().st_mtime if sites.exists() else 0.0
        recorder.event("resumed", recorder.ledger.round, seconds=round(max(away, 0), 1))
    return recorder


class _Server:
    def __init__(
        self,
        options: ServerOptions,
        key: Key | None,
        router: Router,
        recorder: Recorder,
        launcher: Launcher | None,
    ) -> None:
        self._router, self._recorder, self._launcher = router, recorder, launcher
        scenario, self._is_service = recorder.scenario, options.service
        context = ServerContext(
            router.send,
            first_grant=int.from_bytes(os.urandom(7)),  # so as to be far from an earlier one's
            public_keys=key.sensors if key else (),
            wildcard=router.endpoint.host if is_wildcard(router.endpoint.host) else "",
            processes=launcher,
            service=options.service,
            awaits_lost=options.awaits_lost,
            surveys=scenario.source.is_data and bool(scenario.period or not launcher),
        )
        kind = Collector if scenario.is_clocked else Barrier
        self._timekeeper = timekeeper = kind(recorder, context)
        self._injector = Injector(recorder, timekeeper, options.allow_faults or not options.service)
        self._keys = KeyWatch(options.key, key) if options.key and key else None
        self._monitor, self._look_at = SiteMonitor(recorder, timekeeper), 0.0
        self._sensors_go_on = scenario.is_clocked and not launcher

    def run(self, stop: threading.Event) -> Summary:
        recorder = self._recorder
        status: Status = "completed"
        failure = None
        try:
            self._do_rounds(stop)
        except DremnetError as error:
            status, failure = "interrupted" if stop.is_set() else "failed", error
        self._injector.close()
        ledger, estimates = recorder.ledger, recorder.estimates
        try:
            if isinstance(failure, RecordingError):
                raise failure
            recorder.flush_last_round()
            self._monitor.look(time.monotonic())
        except RecordingError as error:
            status, failure = "failed", error
            ledger, estimates, _ = find_last_round(recorder.folder, recorder.scenario)
        scenario, timekeeper = recorder.scenario, self._timekeeper
        farewells = {}
        # A service will be back, and so may a coordinator whose sensors go on by their own clocks.
        is_away = self._sensors_go_on and status == "interrupted"
        if not ((self._is_service and failure) or is_away):
            farewells = self._shut_down(status)
        more = Summary(reason=str(failure)) if failure else Summary()
        if farewells:
            more |= final_reports(scenario, ledger, farewells, timekeeper.last_reports)
        if earlier := timekeeper.surveyor.notes_of_absent(farewells):
            more["site_notes"] = earlier | more.get("site_notes", {})
        summary = summarise(scenario, status, ledger, estimates, more=more, folder=recorder.folder)
        recorder.finish(summary, sensors_go_on=is_away and timekeeper.started)
        if failure:
            raise failure
        return summary

    def _do_rounds(self, stop: threading.Event) -> None:
        timekeeper, recorder, ledger = self._timekeeper, self._recorder, self._recorder.ledger
        address = str(self._router.endpoint)
        recorder.event(
            "listening", ledger.round, address=address, host=gethostname(), pid=os.getpid()
        )
        if self._launcher:
            for sensor in range(1, recorder.scenario.sensors + 1):
                self._launcher.start(sensor)
        flushed, poll_at = ledger.round, 0.0
        wake_at = now = time.monotonic()
        while not timekeeper.is_over:
            if now >= poll_at:
                wake_at, poll_at = now, now + _POLL_SECONDS
                self._poll(stop)
            if now >= wake_at:
                timekeeper.wake(now)
                wake_at = min(timekeeper.next_wake(now), poll_at)
            else:
                # The usual wait is constant, as each new value has to be set on the socket.
                wait = _POLL_SECONDS if wake_at == poll_at else wake_at - now
                try:
                    received = self._router.receive(math.ceil(1000 * wait))
                    now = time.monotonic()
                    if received:
                        timekeeper.receive(*received, now)
                except MalformedError:
                    ledger.counts["malformed"] += 1
                    now = time.monotonic()
            if ledger.round != flushed:
                flushed, wake_at = ledger.round, min(timekeeper.next_wake(now), poll_at)
                recorder.flush()
        recorder.observer.progress(ledger.round, ledger.round, recorder.estimates)

    def _poll(self, stop: threading.Event) -> None:
        timekeeper, recorder = self._timekeeper, self._recorder
        if stop.is_set():
            k, kept = recorder.ledger.round, f"The rounds so far are in {recorder.folder}."
            raise InterruptedRunError(
                f"The coordinator was stopped after round {k}. {kept} "
                "The sensors go on by their own clocks."
                if self._sensors_go_on and timekeeper.started
                else f"Interrupted after round {k}. {kept}"
            )
        for reason in self._router.refusals():
            timekeeper.roster.note_refusal(reason)
        for sensor, pid, cause in self._launcher.deaths() if self._launcher else ():
            if not (timekeeper.started or (self._launcher and self._launcher.restarts)):
                raise RunError(f"Sensor {sensor} was lost before round 1: {cause}.")
            timekeeper.note_death(sensor, pid, cause)
        recorder.trim()
        self._injector.poll(now := time.monotonic())
        if now >= self._look_at:
            self._look_at = now + _LOOK_SECONDS
            self._monitor.look(now)
            if not self._keys:
                keep_loopback_key()
            elif public_keys := self._keys.changed_list():
                self._router.admit(public_keys)
                timekeeper.change_keys(public_keys)
        if timekeeper.started:
            rounds = recorder.scenario.rounds
            recorder.observer.progress(recorder.ledger.round, rounds, recorder.estimates)

    def _shut_down(self, status: Status) -> dict[int, Farewell]:
        """Tell the sensors that the run has ended. Returns their farewells if it is complete."""
        router, roster, ledger = self._router, self._timekeeper.roster, self._recorder.ledger
        scenario, is_complete = self._recorder.scenario, status == "completed"
        timeout, counted = scenario.network.deadline if is_complete else _HURRIED_SECONDS, []
        if scenario.source.is_data and is_complete:
            timeout, counted = max(timeout, _REREADING_SECONDS), ledger.outages
        awaited = roster.ready()
        # Sensors that were taken for lost are told too, as a paused one reads this when it wakes.
        for sensor, connection in roster.last_connections.items():
            outages = missed_outages(scenario, counted, sensor, ledger.round)
            missed = tuple(Span(each["first_round"], each["last_round"]) for each in outages)
            finish = Finish(status, ledger.round, ledger.last_round_of(sensor), missed)
            if not router.send(connection, finish):
                awaited.pop(sensor, None)
        farewells: dict[int, Farewell] = {}
        gone: list[int] = []
        give_up = time.monotonic() + timeout
        while awaited and time.monotonic() < give_up:
            try:
                received = router.receive(_FAREWELL_POLL_MS)
            except MalformedError:
                continue
            if not received:
                # A probe that cannot be sent shows a closed connection. Its sensor is given up
                # only at the next silence, by when all that it had sent has been read.
                awaited = {s: member for s, member in awaited.items() if s not in gone}
                gone = [s for s, m in awaited.items() if not router.send(m.connection, Probe(0))]
                continue
            connection, key_owner, message = received
            member = roster.member_at(connection, key_owner)
            if isinstance(message, Hello):  # the sensor woke up, or joined, just too late
                own_last_round = ledger.last_round_of(message.sensor)
                router.send(connection, Finish(status, ledger.round, own_last_round, ()))
            elif isinstance(message, Farewell | Leaving) and member and member.sensor in awaited:
                del awaited[member.sensor]
                give_up = time.monotonic() + timeout
                if isinstance(message, Farewell) and message.diagnostics and is_complete:
                    farewells[member.sensor] = message
        return farewells
