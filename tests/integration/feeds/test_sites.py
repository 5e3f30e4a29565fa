"""Four kinds of feed on real processes, as their operators and their monitoring see them."""

import json
import os
import shlex
import signal

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

from support.feeds import Broker, Instrument, append
from support.pictures import View
from support.processes import DREMNET, wait_until
from support.records import estimates, read_lines, summary, wait_for_event
from support.scenarios import small
from support.sites import Deployment, as_csv, make_rows, on_files, pooled

BAD = b'1,ERR,2\n\xff\x03\x04\xfe\n1,2,31,2,3\n1,"2,3\n'


def test_each_good_row_of_a_port_a_log_mqtt_and_a_pipe_counts_once(shell):
    tables, folder = [make_rows(30, seed) for seed in range(4)], shell.folder
    first = [as_csv(rows[:20]).encode() + BAD for rows in tables]
    rest = [as_csv(rows[20:], "").encode() for rows in tables]
    scenario = on_files(
        source={"rows_per_round": 50}, sensors=4, period=0.05, estimator={"kind": "pooled"}
    )
    network, broker = Deployment(shell, scenario | {"network": {"deadline": 3}}), Broker(shell)
    view, port, log = View(shell, network.folder), Instrument(folder / "tty"), folder / "log.csv"
    log.write_bytes(first[1] + rest[1][:5])
    os.mkfifo(folder / "pipe")
    serial = network.sensor(1, "--data", "tty", "--baud", 115200, "--estimate-file", "1.json")
    follow = 2, "--data", log, "--follow", "--estimate-file", "2.json"
    follower = network.sensor(*follow)
    network.sensor(4, "--data", "pipe", "--follow", "--estimate-file", "4.json")
    address = wait_for_event(network.folder, "listening")["address"]
    node = [*DREMNET, "node", "--id=3", f"--coordinator={address}", "--data=-", "--estimate-file=-"]
    source = broker.client("mosquitto_sub", "rows", "-C", "31")
    pipeline = " | ".join(
        map(shlex.join, [source, node, broker.client("mosquitto_pub", "out", "-l")])
    )
    bridge = shell.spawn("sh", "-c", pipeline, start_new_session=True)
    try:
        heard = shell.spawn(*broker.client("mosquitto_sub", "out"))
        broker.await_subscriber("rows")
        wait_for_event(network.folder, "started")

        def wait_for_sites(key, values):
            def found():
                return [site[key] for site in view.ask("/healthz")["sites"]]

            wait_until(lambda: found() == values, found, 20)

        port.write(first[0])
        (folder / "pipe").write_bytes(first[3])
        records = [json.dumps(dict(zip("aby", row, strict=True))) for row in tables[2].tolist()]
        broker.publish("rows", "\n".join([*records, "ERR\n"]).encode())
        wait_for_sites("rows", [20, 20, 30, 20])

        follower.kill()
        append(log, rest[1][5:])
        log.rename(folder / "log.csv.1")
        log.write_text("a,b,y\n")
        network.sensor(*follow)
        port.unplug()
        serial.wait_for("has gone")
        port.plug_in()
        serial.wait_for("is back")
        port.write(rest[0])
        (folder / "pipe").write_bytes(rest[3])
        wait_for_sites("rows", [30] * 4)
        wait_for_sites("bad_lines", [4, 4, 1, 4])
        wait_for_event(network.folder, "feed_ended", node=3)
        wait_for_event(network.folder, "feed_silent", node=4)

        shown = [read_lines(folder / f"{sensor}.json")[0] for sensor in (1, 2, 4)]
        for result in [*shown, json.loads(heard.output.splitlines()[-2])]:
            assert result["names"] == ["intercept", "a", "b"]
            np.testing.assert_allclose(result["estimate"], pooled(tables)[0], rtol=1e-9)
        families = text_string_to_metric_families(view.request("/metrics")[1].decode())
        metrics = {family.name: [each.value for each in family.samples] for family in families}
        assert metrics["dremnet_site_bad_lines"] == [4, 4, 1, 4]
        assert metrics["dremnet_site_joined"] == [1] * 4
        assert metrics["dremnet_site_seconds_since_row"][3] > 5
        assert len(metrics["dremnet_site_answer_seconds"]) == 4
        assert "ERR" in serial.output and "ERR" not in network.coordinator.output
        assert view.request("/healthz")[0] == 200
        network.coordinator.send(signal.SIGINT)
        serial.finish()
        wait_for_event(network.folder, "finished")
        assert read_lines(folder / "1.json")[0]["round"] == summary(network.folder)["rounds"]
        assert view.request("/healthz")[0] == 503
    finally:
        if bridge.popen.poll() is None:
            os.killpg(bridge.pid, signal.SIGKILL)
        port.unplug()


def test_the_printed_estimates_are_those_on_record(shell):
    network = Deployment(shell, small(3, 40))
    address = wait_for_event(network.folder, "listening")["address"]
    node = [*DREMNET, "node", "--id=1", f"--coordinator={address}", "--estimate-file=-"]
    first = shell.spawn("sh", "-c", 'exec "$@" >printed', "sh", *node)
    for sensor in (2, 3):
        network.sensor(sensor)
    assert "The run ended" in first.finish()
    printed = read_lines(shell.folder / "printed")
    network.coordinator.finish()
    assert [line["round"] for line in printed] == list(range(1, 41))
    assert [line["estimate"] for line in printed] == estimates(network.folder)[1:, 0].tolist()
