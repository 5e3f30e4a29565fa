"""A coordinator and its sensors that keep rounds by the clock, joined in memory on made-up time.

Each sensor's machine has a clock of its own. In `cut`, the coordinator has the number 0. A
connection to it keeps its order, and never recovers from a frame that a cut has swallowed.
"""

import json
import math
import random
from heapq import heappop, heappush
from itertools import count

from dremnet.coordinator.membership.attendance import ServerContext
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.collector import Collector
from dremnet.coordinator.rounds.injection import Injector
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import FINGERPRINT, decode, encode
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.clock_rounds import ClockRounds
from dremnet.node.rounds.site import LocalSite
from dremnet.node.transport.sockets import ANYONE

from support.in_memory import INJECTED
from support.sites import drop_last_rounds


class Connection:
    def __init__(self, life):
        self.life, self.route = life, b"%d" % next(life.network.numbers)
        self.is_stuck = self.is_closed = False
        self.due = {}  # when the last frame in each direction arrives


class ClockLife:
    """One sensor process. It does what the product's session does, without sockets."""

    def __init__(self, network, sensor):
        self.network, self.sensor, self.pid = network, sensor, next(network.numbers)
        self.rate, self.offset = network.rates.get(sensor, 1), network.random.uniform(1, 1e5)
        self.site = self.rounds = self.queue = None
        self.is_alive, self.frozen_until, self.wake_at = True, 0.0, math.inf
        self.connect()

    @property
    def time(self):
        return self.offset + self.network.now * self.rate

    def do(self, seconds, action, *arguments):
        def act():
            if self.network.now < self.frozen_until:
                self.do(self.frozen_until - self.network.now, action, *arguments)
            elif self.is_alive:
                action(*arguments)
                self.set_alarm()

        self.network.later(seconds, act)

    def set_alarm(self):
        wait = min(self.rounds.next_wake - self.time if self.rounds else math.inf, 0.5)
        wait = max(wait / self.rate, 0) + self.network.work
        if self.network.now + wait < self.wake_at:
            self.wake_at = when = self.network.now + wait
            self.do(wait, self.wake, when)

    def wake(self, when):
        if when == self.wake_at:
            self.wake_at = math.inf
            if self.network.now - self.heard_at > self.network.scenario.network.deadline:
                self.connect()
            if self.rounds:
                self.rounds.wake(self.time)

    def connect(self):
        if self.rounds and self.rounds.has_started:
            self.rounds.note_disconnected()
        else:
            self.rounds = None
        self.connection, self.heard_at = Connection(self), self.network.now
        self.network.connections[self.connection.route] = self.connection
        version = messages.PROTOCOL_VERSION, FINGERPRINT
        self.tell(messages.Hello(*version, self.sensor, self.pid, self.pid, {}))
        self.set_alarm()

    def hear(self, connection, message):
        if connection is not self.connection:
            return
        self.heard_at = self.network.now
        if isinstance(message, messages.Welcome):
            self.join(message)
        elif isinstance(message, messages.Rejoin | messages.StartAnew):
            self.rounds = self.rounds if isinstance(message, messages.Rejoin) else None
            self.connect()
        elif isinstance(message, messages.InterimRequest):
            farewell = self.site.farewell(message.round, (), False)
            self.tell(messages.Interim(message.round, farewell))
        else:
            self.rounds.hear(message, self.time)

    def join(self, welcome):
        if self.rounds:
            seconds = self.rounds.clock.read(self.time)
            self.tell(messages.Ready("", self.pid, False, self.site.intake.live, seconds))
            return
        settings = Settings.from_toml(welcome.settings)
        if self.site:
            self.site.rejoin(welcome, settings)
        else:
            self.site = self.network.open_site(self, welcome, settings)
        self.rounds = ClockRounds(self.site, welcome, self, next(self.network.numbers) << 12)
        self.tell(messages.Ready("", self.pid, self.site.is_reset, self.site.intake.live))

    def put(self, share):
        if self.rounds:
            self.rounds.put(share, self.time)

    def tell(self, message):
        self.network.carry(self.connection, (self.sensor, 0), message)

    def dial(self, addresses, receivers):
        pass  # `post_later` reads the addresses from the round logic

    def post_later(self, seconds, receivers, share):
        network = self.network
        for receiver in receivers:
            life, port = network.lives.get(receiver), self.rounds.addresses[receiver].port
            if life and life.pid == port and (self.sensor, receiver) not in network.cut:
                life.do(seconds + network.delay(), life.put, share)


class ClockNetwork:
    surveys = False

    def __init__(self, folder, scenario, seed=0, latency=0.001, jitter=0.001, rates=(), work=1e-6):
        """`work` is how long a sensor takes over each half of a round."""
        self.folder, self.scenario, self.random = folder, scenario, random.Random(seed)
        self.latency, self.jitter, self.rates, self.work = latency, jitter, dict(rates), work
        self.numbers, self.now, self._queue = count(1), 0.0, []
        self.cut, self.connections, self.collector = set(), {}, None
        self.distances = {}  # by sensor: the further seconds to the coordinator, and as many back
        self.start_coordinator(resume=False)
        self.lives = {sensor: ClockLife(self, sensor) for sensor in scenario.ids.tolist()}
        self._wake()

    def open_site(self, life, welcome, settings):
        return LocalSite(life.sensor, welcome, settings)

    def later(self, seconds, action):
        heappush(self._queue, (self.now + seconds, next(self.numbers), action))

    def delay(self):
        return self.latency + self.random.uniform(0, self.jitter)

    def run(self, seconds=None):
        """For so long, or else to the end of the run."""
        end = self.now + (seconds or 600 + self.scenario.period * (self.scenario.rounds or 1000))
        while not (self.collector and self.collector.is_over):
            if self._queue[0][0] > end:
                assert seconds, f"stuck after round {self.recorder.ledger.round}"
                self.now = end
                return
            self.now, _, action = heappop(self._queue)
            action()
        self.recorder.flush_last_round()

    def close(self):
        self.recorder.close()

    def carry(self, connection, way, message):
        connection.is_stuck |= way in self.cut
        if connection.is_stuck or connection.is_closed:
            return
        seconds = self.delay() + self.distances.get(connection.life.sensor, 0)
        connection.due[way] = due = max(connection.due.get(way, 0), self.now + seconds) + 1e-9
        message, life = decode(encode(message)), connection.life
        if way[0]:
            self.later(due - self.now, lambda: self._receive(connection, message))
        else:
            life.do(due - self.now, life.hear, connection, message)

    def _receive(self, connection, message):
        if self.collector and connection.route in self.connections:
            self.collector.receive(connection.route, ANYONE, message, self.now)

    def _send(self, route, message):
        connection = self.connections[route]
        self.carry(connection, (0, connection.life.sensor), message)
        return not connection.is_closed

    def _wake(self):
        wait = 0.05
        if self.collector:
            self.collector.wake(self.now)
            self.recorder.flush()
            wait = max(self.collector.next_wake(self.now) - self.now, 1e-4)
        self.later(wait, self._wake)

    # What may happen to it

    def start_coordinator(self, resume=True):
        if not self.collector:
            self.connections.clear()
            self.recorder = Recorder(
                self.folder, self.scenario, Observer(), resume=resume, durable=False
            )
            self.recorder.event("listening", 0, address="memory")
            context = ServerContext(self._send, first_grant=0, surveys=self.surveys)
            self.collector = Collector(self.recorder, context)

    def kill_coordinator(self, lost_rounds=0):
        if self.collector:
            self.collector = None
            self.recorder.close()
            for connection in self.connections.values():
                connection.is_stuck = True
            drop_last_rounds(self.folder, lost_rounds)

    def kill(self, sensor, silently=False):
        """A machine that loses its power closes no connection."""
        if life := self.lives.pop(sensor, None):
            life.is_alive = False
            life.connection.is_closed = not (silently or life.connection.is_stuck)
            if close := getattr(life.site, "close", None):
                close()

    def start(self, sensor):
        self.lives[sensor] = self.lives.get(sensor) or ClockLife(self, sensor)

    def freeze(self, sensor, seconds):
        if life := self.lives.get(sensor):
            life.frozen_until = self.now + seconds

    def part(self, side):
        """Cut every link between these and the others."""
        others = {0, *self.scenario.ids.tolist()} - set(side)
        self.cut |= {link for a in side for b in others for link in ((a, b), (b, a))}

    def request(self, **request):
        """Returns the refusal, if there is one."""
        (self.folder / ".request-0").write_text(json.dumps(request))
        (answer := self.folder / ".answer-0").unlink(missing_ok=True)
        Injector(self.recorder, self.collector, is_allowed=True).poll(self.now)
        return answer.exists() and json.loads(answer.read_text()).get("refusal")

    def suffer(self, mishaps, faults=INJECTED):
        """Let so many things go wrong at random, each for a while."""
        chance, n = self.random, self.scenario.sensors
        for _ in range(mishaps):
            self.run(chance.uniform(1e-3, 6 * self.scenario.period))
            if self.collector and self.collector.is_over:
                return
            sensor, seconds = chance.randint(1, n), chance.uniform(0, 20 * self.scenario.period)
            kind = chance.choice(["kill", "freeze", "link", "part", "coordinator", "fault"])
            if kind == "kill":
                self.kill(sensor, silently=chance.random() < 0.5)
                self.later(seconds, lambda sensor=sensor: self.start(sensor))
            elif kind == "freeze":
                self.freeze(sensor, seconds)
            elif kind == "coordinator":
                self.kill_coordinator(lost_rounds=chance.randint(0, 3))
                self.later(seconds, self.start_coordinator)
            elif kind == "fault" and self.collector and faults:
                fault = dict(chance.choice(faults))
                fault |= {"node": sensor} if "node" in fault else {}
                self.request(add=fault, duration=chance.randint(1, 5), heal_all=sensor == 1)
            else:
                self.cut.add((chance.randint(0, n), sensor))
                self.part(chance.sample(range(1, n + 1), chance.randint(1, 2) * (kind == "part")))
                self.later(seconds, self.cut.clear)
