"""A sensor's clock on made-up time. True time is the run's."""

import random

import pytest

from dremnet.node.rounds.run_clock import RunClock

PERIOD = 0.1


class Machine:
    def __init__(self, rate, offset):
        self.rate, self.offset, self.clock = rate, offset, RunClock(PERIOD, patience=1.0)

    def local(self, true):
        return self.offset + self.rate * true

    def error(self, true):
        return self.clock.read(self.local(true)) - true

    def ask(self, true, there, back):
        self.clock.hear_coordinator(self.local(true), true + there, self.local(true + there + back))

    def send(self, k, sender, receiver, delay):
        true = (self.clock.start_of(k) - self.offset) / self.rate
        receiver.clock.hear_neighbour(sender, k, receiver.local(true + delay))


@pytest.mark.parametrize("rate", [0.9995, 1.0005])
def test_the_rate_learnt_in_a_minute_keeps_a_lone_sensor_within_a_round_for_an_hour(rate):
    machine, chance = Machine(rate, 5e4), random.Random(1)
    for k in range(600):
        machine.ask(k * PERIOD, *(2e-4 + chance.expovariate(1000) for _ in range(2)))
    assert abs(machine.error(60)) < 1e-3
    assert abs(machine.error(3660)) < PERIOD / 2  # and not the 1.8 s that its own rate would give


def test_a_slow_answer_does_not_spoil_the_time():
    machine = Machine(1, 7)
    machine.ask(0, 0.001, 0.001)
    machine.ask(1, 0.001, 3.0)
    assert abs(machine.error(5)) < 1e-9


def test_a_chain_that_never_learnt_its_rates_stays_in_step_for_an_hour_by_its_messages():
    """The clocks are 500 ppm apart, and each message must fit in a round beside a 50 ms link."""
    chain, chance = [Machine(1 + 5e-4 * (i - 1) / 2, 100 * i) for i in range(3)], random.Random(2)
    worst = 0.0
    for k in range(1, 36_000):
        for machine in chain if k < 40 else ():
            machine.ask((k - 1) * PERIOD, 0.05, 0.05)
        for i, machine in enumerate(chain):
            for j in {i - 1, i + 1} & {0, 1, 2}:
                machine.send(k, i, chain[j], 0.05 + chance.uniform(0, 0.01))
        first, middle, last = (machine.error(k * PERIOD) for machine in chain)
        worst = max(worst, abs(first - middle), abs(middle - last))
    assert worst < 0.02


def test_a_sensor_that_is_far_behind_its_neighbour_jumps_to_its_round():
    behind = Machine(1, 0)
    behind.ask(0, 0, 0)
    behind.clock.hear_neighbour(2, 500, 10.0)
    assert behind.clock.present_round(10.001) == 500


def test_the_coordinators_time_outranks_a_neighbours():
    machine = Machine(1, 0)
    machine.ask(10, 0, 0)
    machine.clock.hear_neighbour(2, 500, 10.05)
    assert machine.clock.present_round(10.05) == 101
