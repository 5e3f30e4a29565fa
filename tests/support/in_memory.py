"""A coordinator and its sensors joined in memory, where a seeded adversary is the network.

A connection to the coordinator keeps its order, as TCP does. Messages between sensors may be lost,
repeated and delivered in any order, however late.
"""

import json
import random
from collections import deque
from itertools import count

from dremnet.coordinator.membership.attendance import ServerContext
from dremnet.coordinator.rounds.barrier import Barrier
from dremnet.coordinator.rounds.injection import Injector
from dremnet.node.protocol.codec import FINGERPRINT, decode, encode
from dremnet.node.protocol.messages import (
    PROTOCOL_VERSION,
    Hello,
    Ready,
    Rejoin,
    Welcome,
)
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.barrier_rounds import BarrierRounds
from dremnet.node.rounds.site import LocalSite
from dremnet.node.transport.sockets import ANYONE

MOST_STEPS = 20_000
# One of each kind. Those that name a sensor get one at random.
INJECTED = [
    *({"kind": kind, "node": None} for kind in ("crash", "pause", "reset")),
    {"kind": "slow", "node": None, "seconds": 0.1},
    {"kind": "misread", "node": None, "offset": 3.0},
    {"kind": "lie", "node": None, "variance": 3.0},
    {"kind": "equivocate", "nodes": [2], "offset": 2.0},
    {"kind": "dropout", "probability": 0.5},
    {"kind": "churn", "mtbf": 3, "mttr": 2},
    {"kind": "sleep", "probability": 0.4},
    {"kind": "loss", "probability": 0.4},
    {"kind": "burst", "enter": 0.3, "leave": 0.3},
    {"kind": "cut", "links": [[1, 2]]},
    {"kind": "partition", "groups": [[1]]},
    {"kind": "delay", "by": [0, 2]},
    {"kind": "duplicate", "probability": 0.4},
    {"kind": "noise", "variance": 0.01},
    {"kind": "latency", "seconds": 0.1},
    {"kind": "bandwidth", "bytes_per_second": 1000},
]
SCRIPT = [
    {"kind": "loss", "probability": 0.2},
    {"kind": "delay", "by": 2, "probability": 0.4},
    {"kind": "duplicate", "probability": 0.3},
    {"kind": "slow", "node": 1, "seconds": 0.1, "rounds": [2, 6]},
    {"kind": "crash", "node": 3, "rounds": [3, 4]},
]
BY_CHANCE = [
    {"kind": "sleep", "probability": 0.2},
    {"kind": "churn", "mtbf": 8, "mttr": 2, "nodes": [2]},
    {"kind": "noise", "variance": 0.01},
    {"kind": "equivocate", "nodes": [1], "offset": 0.5, "rounds": [2, 5]},
    {"kind": "delay", "by": [0, 2]},
    {"kind": "latency", "seconds": 0.1, "jitter": 0.1},
]
TRIGGER = {"kind": "nlms", "trigger": {"threshold": 0.6}}
TURNING = [[[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]], [[0.5, 0, 0.5], [0, 1, 0], [0.5, 0, 0.5]]]
HOSTILE_SETTINGS = {
    "ring": {},
    "switching": {
        "topology": {"kind": "matrices", "matrices": TURNING},
        "estimator": {"order": "atc"},
    },
    "lookahead": {"network": {"lookahead": 3}},
    "scripted": {"faults": SCRIPT},
    "scripted, lookahead": {"faults": SCRIPT, "network": {"lookahead": 2}},
    "by chance": {"faults": BY_CHANCE, "network": {"cutoff": 0.18}},
    "silence": {"faults": SCRIPT + BY_CHANCE, "estimator": TRIGGER, "network": {"lookahead": 2}},
    "thinned, with memory": {"record_every": 3, "estimator": {"kind": "least-squares"}},
}


class Life:
    """One sensor process. It is the links of the product's own round logic."""

    def __init__(self, network, sensor):
        self.network, self.sensor, self.life = network, sensor, next(network.numbers)
        self.site, self.rounds, self.queue, self.paused_until = None, None, None, 0.0
        self.connect()

    def connect(self):
        self.route = b"%d" % next(self.network.numbers)
        self.inbox, self.outbox, self.welcomed = deque(), deque(), False
        self.tell(Hello(PROTOCOL_VERSION, FINGERPRINT, self.sensor, self.life, self.life))

    def hear_coordinator(self):
        message = self.inbox.popleft()
        if isinstance(message, Welcome):
            self.join(message)
        elif isinstance(message, Rejoin):
            self.connect()
        else:
            self.rounds.hear(message)

    def join(self, welcome):
        settings = Settings.from_toml(welcome.settings)
        if self.site:
            self.site.rejoin(welcome, settings)
        else:
            self.site = self.network.open_site(self, welcome, settings)
        self.rounds = BarrierRounds(self.site, welcome, self)
        self.welcomed, self.peers, self.port = True, {}, next(self.network.numbers)
        self.tell(Ready("", self.port, self.site.is_reset, self.site.intake.live))

    def end(self):
        if hasattr(self.site, "close"):
            self.site.close()

    def tell(self, message):
        self.outbox.append(message)

    def dial(self, addresses):
        self.peers |= {address.sensor: address for address in addresses}

    def post(self, receivers, share):
        grant = self.network.barrier._grant
        if grant and grant.serial == share.grant:
            assert all(self.peers[peer] == grant.members[peer].address for peer in receivers)
        self.network.in_flight += [(self.peers[receiver], share) for receiver in receivers]

    def post_later(self, _seconds, receivers, share):
        self.post(receivers, share)  # any message here may be late

    def collect(self):
        pass  # `deliver_share` fills the mailbox


class Network:
    def __init__(self, recorder, seed, mishaps):
        self.recorder, self.random, self.mishaps = recorder, random.Random(seed), mishaps
        self.numbers, self.now = count(1), 0.0
        self.barrier = Barrier(recorder, ServerContext(self.send, first_grant=seed << 33))
        self.lives = {sensor: Life(self, sensor) for sensor in recorder.scenario.ids.tolist()}
        self.restarts, self.silent_routes = {}, set()
        self.in_flight, self.delivered = [], []

    def open_site(self, life, welcome, settings):
        return LocalSite(life.sensor, welcome, settings)

    def send(self, route, message):
        for life in self.lives.values():
            if life.route == route:
                life.inbox.append(decode(encode(message)))
                return True
        return route in self.silent_routes

    def run(self, until=None):
        for _ in range(MOST_STEPS):
            if self.barrier.is_over or self.recorder.ledger.round == until:
                return
            if self.mishaps and self.barrier.started and self.random.random() < 0.06:
                self.mishaps -= 1
                self.random.choice(self.MISHAPS)(self)
            self.random.choice(self.possible_steps() or [self.let_time_pass])()
            self.recorder.flush()
        raise AssertionError(f"stuck after round {self.recorder.ledger.round}")

    def possible_steps(self):
        steps = [self.deliver_share] * bool(self.in_flight)
        for life in self.lives.values():
            if life.outbox:
                steps.append(lambda life=life: self.hear_sensor(life))
            if life.paused_until > self.now:
                continue
            if life.inbox:
                steps.append(life.hear_coordinator)
            if life.welcomed and life.rounds.can_finish:
                steps.append(life.rounds.finish_round)
        return steps

    def hear_sensor(self, life):
        self.barrier.receive(life.route, ANYONE, life.outbox.popleft(), self.now)

    def deliver_share(self):
        receiver, share = self.in_flight.pop(self.random.randrange(len(self.in_flight)))
        life = self.lives.get(receiver.sensor)
        if life and life.welcomed and life.port == receiver.port:
            life.rounds.mailbox.put(share)
            self.delivered.append((receiver, share))

    def let_time_pass(self):
        self.now = max(self.now + 1e-3, self.barrier.next_wake(self.now))
        for sensor in [sensor for sensor, when in self.restarts.items() if when <= self.now]:
            del self.restarts[sensor]
            self.lives[sensor] = Life(self, sensor)
        self.barrier.wake(self.now)

    def someone(self):
        return self.lives[self.random.choice(sorted(self.lives))]

    def a_while(self):
        return self.now + self.random.uniform(0, 2.5) * self.recorder.scenario.network.deadline

    def lose_message(self):
        if self.in_flight:
            self.in_flight.pop(self.random.randrange(len(self.in_flight)))

    def repeat_message(self):
        self.in_flight += self.random.sample(self.delivered, min(3, len(self.delivered)))

    def crash(self):
        if len(self.lives) > 1:
            life = self.lives.pop(self.someone().sensor)
            life.end()
            if self.random.random() < 0.5:
                self.silent_routes.add(life.route)  # its machine went, so nothing was closed
            self.restarts[life.sensor] = self.a_while()

    def pause(self):
        if self.lives:
            self.someone().paused_until = self.a_while()

    def reconnect(self):
        if self.lives:
            self.someone().connect()

    MISHAPS = (lose_message, repeat_message, crash, pause, reconnect, let_time_pass)


class Injecting:
    """Mixed into a network: a user also adds and heals `faults`, at any moment of a round."""

    faults = INJECTED

    def inject(self):
        fault = dict(self.random.choice(self.faults))
        if "node" in fault:
            fault["node"] = self.random.randint(1, self.recorder.scenario.sensors)
        self.request(add=fault, duration=self.random.randint(1, 3))

    def heal(self):
        self.request(heal_all=True)

    def request(self, **request):
        (self.recorder.folder / ".request-0").write_text(json.dumps(request))
        Injector(self.recorder, self.barrier, is_allowed=True).poll(self.now)


class InjectedNetwork(Injecting, Network):
    MISHAPS = (*Network.MISHAPS, *[Injecting.inject] * 5, Injecting.heal)
