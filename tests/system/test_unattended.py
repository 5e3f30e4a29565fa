"""A service at separate sites, through what happens to one that nobody watches."""

import json
import signal
import subprocess
from contextlib import closing

import numpy as np
import pytest

from support import records
from support.feeds import Broker, Instrument, append
from support.machines import Lan
from support.processes import wait_until
from support.scenarios import small
from support.sites import as_csv, make_rows, on_files, pooled

SERIAL, LOG, MQTT, PIPE = SITES = (1, 2, 3, 4)
BEHIND_NAT = (LOG, MQTT)
BAD_LINES = b'1.5,ERR,2\n\xff\xfe\x03\x04\n1,2,34,5,6\n1,"2,3\n'
HEADER = b"a,b,y\n"
PLANT = on_files(
    source={"rows_per_round": 50},
    sensors=4,
    period=0.05,
    estimator={"kind": "pooled"},
    topology={"kind": "ring", "among": "present"},
    network={"quorum": 3},
)


class Boot:
    """All machines, from power on to power off. Only their files outlive it."""

    def __init__(self, shell, good_rows):
        self._shell, self._good_rows, self.sensors = shell, good_rows, {}
        self.lan = Lan(shell, sites=4)
        for site in BEHIND_NAT:
            self.lan.put_behind_nat(site)
        self._broker, self._port = Broker(shell), Instrument(shell.folder / "ttyUSB0")
        self.log = shell.folder / "site.log"

    def start(self, *sites):
        for site in sites:
            flags = ["--state", f"state-{site}", "--estimate-file", f"estimate-{site}.json"]
            flags += ["--outbound-only"] * (site in BEHIND_NAT)
            if site == SERIAL:
                flags, source = [*flags, "--data", self._port.path, "--baud", 9600], None
            elif site == LOG:
                flags, source = [*flags, "--data", self.log, "--follow"], None
            else:
                flags, source = [*flags, "--data", "-"], subprocess.PIPE
            sensor = self.lan.start_sensor(site, *flags, stdin=source or subprocess.DEVNULL)
            self.sensors[site] = sensor
            if site == MQTT:
                subscribe = self._broker.client("mosquitto_sub", "plant")
                self._subscriber = subprocess.Popen(subscribe, stdout=sensor.popen.stdin)
                self._broker.await_subscriber("plant")

    def measure(self, site, header=b""):
        """Good rows, with bad lines among them."""
        rows = make_rows(20, seed=len(self._good_rows))
        self._good_rows.append(rows)
        if site == MQTT:
            lines = [json.dumps(dict(zip("aby", row, strict=True))) + "\n" for row in rows.tolist()]
        else:
            lines = as_csv(rows, header="").splitlines(keepends=True)
        content = "".join(lines[:9]).encode() + BAD_LINES + "".join(lines[9:]).encode()
        if site == SERIAL:
            self._port.write(header + content)
        elif site == LOG:
            append(self.log, header + content)
        elif site == MQTT:
            self._broker.publish("plant", content)
        else:
            self.sensors[site].popen.stdin.write(header + content)
            self.sensors[site].popen.stdin.flush()

    def await_fit(self):
        """Until each running site's file holds NumPy's fit of all good rows so far."""
        fit = pooled(self._good_rows)[0]
        files = [self._shell.folder / f"estimate-{site}.json" for site in self.sensors]

        def held():
            return [json.loads(f.read_text())["estimate"] if f.exists() else 0 for f in files]

        wait_until(
            lambda: all(np.allclose(each, fit, rtol=1e-10, atol=0) for each in held()),
            lambda: (fit, held(), [sensor.output for sensor in self.sensors.values()]),
            seconds=40,
        )

    def close(self):
        self.lan.close()  # which kills every process
        self._port.unplug()
        if MQTT in self.sensors:
            self._subscriber.kill()
            self._subscriber.wait()


def test_four_sites_keep_the_exact_fit_through_nat_bad_lines_lateness_and_a_reboot(shell):
    good_rows, folder = [], shell.folder / "run"
    with closing(Boot(shell, good_rows)) as boot:
        boot.lan.start_coordinator(PLANT, "--service")
        boot.start(SERIAL, LOG, MQTT)
        assert records.wait_for_event(folder, "started")["absent"] == [PIPE]
        for site in (SERIAL, LOG, MQTT):
            boot.measure(site, HEADER)
        boot.await_fit()
        boot.log.rename(boot.log.with_suffix(".log.1"))
        boot.measure(LOG, HEADER)
        boot.start(PIPE)
        boot.measure(PIPE, HEADER)
        boot.await_fit()

    with closing(Boot(shell, good_rows)) as boot:
        boot.measure(LOG)  # its writer is up before its sensor
        boot.start(*SITES)
        coordinator = boot.lan.start_coordinator(PLANT, "--service")
        for sensor in boot.sensors.values():
            sensor.wait_for("Joined")
        for site in SITES:
            boot.measure(site, HEADER if site == PIPE else b"")
        boot.await_fit()
        coordinator.send(signal.SIGTERM)
        coordinator.finish()
    summary = records.summary(folder)
    assert summary["messages"]["relayed"] > 0
    assert "feed_resets" not in summary


@pytest.fixture
def lan(shell):
    with closing(Lan(shell)) as made:
        yield made


def test_an_outage_of_the_hub_frees_its_connections_and_ends_nothing(lan):
    scenario = small(sensors=2, rounds=10**6, period=0.02, network={"deadline": 1.0})
    coordinator = lan.start_coordinator(scenario, "--service", "--rejoin-timeout", 0.1)
    sensors = [lan.start_sensor(sensor) for sensor in (1, 2)]
    records.wait_for_rounds(lan.folder, 5)
    hub = lan.machines[0]
    assert hub.connections() == 2
    hub.drop("meta l4proto tcp")
    wait_until(lambda: not hub.connections(), "the connections were freed", seconds=20)
    hub.drop()
    for sensor in (1, 2):
        records.wait_for_event(lan.folder, "rejoined", node=sensor)
    records.wait_for_rounds(lan.folder, 5)
    assert all(process.popen.poll() is None for process in (coordinator, *sensors))


def test_a_service_starts_without_a_link_into_nat_and_suggests_the_flag(lan):
    lan.put_behind_nat(2)
    scenario = small(sensors=2, rounds=10**6, period=0.02, network={"deadline": 0.5})
    coordinator = lan.start_coordinator(scenario, "--service", "--link-timeout", 0.5)
    _, hidden = (lan.start_sensor(sensor) for sensor in (1, 2))
    assert "--outbound-only" in records.wait_for_event(lan.folder, "link_lost")["remedy"]
    coordinator.wait_for("start it with --outbound-only")
    hidden.kill()
    lan.start_sensor(2, "--outbound-only")
    records.wait_for_event(lan.folder, "link_restored", link=[1, 2])
