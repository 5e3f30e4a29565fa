"""The live page and report.html in real headless Chromium."""

import json
import signal
import subprocess
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import numpy as np
import pytest

import dremnet

from support import records
from support.network import Cluster
from support.pictures import FAULTS, MARKUP, View, chromium, simulate_markup
from support.processes import wait_until
from support.scenarios import save, small
from support.sites import Deployment, as_csv, make_rows, on_files, pooled

pytestmark = pytest.mark.xdist_group("browser")


class Page:
    """Reads the page in single steps, as its elements are replaced all the time."""

    def __init__(self, browser):
        self.browser = browser

    def all(self, selector, read="element.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map((element) => {read})"
        return self.browser.execute_script(script, selector)

    def text(self, selector):
        return "\n".join(self.all(selector))

    def round(self):
        return int(self.text("#round").replace(",", "") or 0)

    def wait(self, condition):
        wait_until(condition, lambda: f"{self.text('body')}\n{self.browser.get_log('browser')}")

    def wait_for(self, selector, text):
        self.wait(lambda: text in self.text(selector))

    def click(self, selector):
        self.browser.find_element("css selector", selector).click()


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture
def page(browser, shell):
    """Any console message fails the test. The page is left before `shell` ends its server."""
    yield Page(browser)
    browser.get("about:blank")
    assert browser.get_log("browser") == []


def test_the_page_follows_a_live_run_as_a_sensor_is_killed_and_rejoins(page, shell):
    page.browser.get(View(shell, shell.folder).url)
    page.wait_for("#notice", "Waiting for a run")
    cluster = Cluster(shell, small(3, 1_000_000, period=0.05))
    cluster.start_coordinator()
    cluster.start_node(1)
    page.wait(lambda: page.all(".sensor.absent text") == ["2", "3"])
    cluster.start_node(2)
    cluster.start_node(3)
    page.wait(page.round)
    seen, curve = page.round(), page.all("#errors .line.blue", "element.getAttribute('d')")
    page.wait(lambda: page.round() > seen)
    assert page.all("#errors .line.blue", "element.getAttribute('d')") != curve

    cluster.nodes[2].kill()
    page.wait(lambda: page.all(".sensor.down text") == ["2"] and page.all("#links-down"))
    page.wait_for("#news", "lost sensor 2")
    assert page.text("#up") == "2"
    body = page.all("#sensor-2 .body", "getComputedStyle(element).stroke")
    assert body != page.all("#sensor-1 .body", "getComputedStyle(element).stroke")

    cluster.start_node(2)
    page.wait_for("#news", "sensor 2 rejoined")
    page.wait(lambda: page.text("#up") == "3" and page.all("#errors .outage"))
    cluster.coordinator.send(signal.SIGINT)
    page.wait_for("#status", "interrupted")


def test_the_page_follows_a_split_network_whose_record_waits(page, shell):
    cluster = Cluster(shell, small(4, 10**6, period=0.1, network={"sync": "clock", "deadline": 2}))
    cluster.start_coordinator()
    for sensor in (1, 2, 3, 4):
        cluster.start_node(sensor)
    page.browser.get(View(shell, cluster.folder).url)
    page.wait(lambda: page.round() and page.text("#coordinator") == "coordinator")
    cluster.nodes[2].send(signal.SIGSTOP)
    dremnet.fault(cluster.folder, "cut", links=[[3, 4]])
    page.wait_for("#parts", "3 parts: sensors 1, 4 | sensor 2 | sensor 3")
    page.wait(lambda: page.all(".sensor.unheard text") == ["2"] and len(page.all(".part")) == 3)
    assert "sensor 2 out of touch" in page.text("#failures")
    assert "cut" in page.text("#faults")
    page.click("#minutes option[value='1']")
    page.wait_for("#errors", "seconds before the latest round")
    seen = page.round()
    page.wait(lambda: page.round() > seen)
    cluster.coordinator.send(signal.SIGINT)
    page.wait_for("#coordinator", "coordinator away")


def test_past_rounds_can_be_chosen_and_played(page, shell):
    run = dremnet.simulate(small(faults=FAULTS), out=shell.folder / "run")
    page.browser.get(f"{View(shell, run.folder).url}#round=14")
    page.wait(lambda: page.round() == 14)
    assert (page.all(".sensor.down text"), page.all("#links-lost")) == (["2"], [])
    page.browser.find_element("id", "slider").send_keys("\ue014")  # the right arrow
    page.wait(lambda: page.round() == 15 and page.all("#links-lost"))
    assert float(page.text("#error")) == pytest.approx(run.mse[15], rel=0.01)
    page.click("#news .rejoined button")
    page.wait(lambda: page.round() == 20 and not page.all(".sensor.down"))
    page.click("#logarithmic")
    page.click("#play")
    page.wait(lambda: page.round() > 21)
    page.click("#latest")
    page.wait(lambda: page.round() == 40)


def test_a_straggler_a_silent_feed_and_a_spare_id_are_shown(page, shell):
    scenario = on_files(
        source={"rows_per_round": 50},
        sensors=4,
        period=0.1,
        estimator={"kind": "pooled"},
        network={"quorum": 3, "deadline": 2},
        faults=[{"kind": "slow", "node": 3, "seconds": 0.7}],
    )
    network = Deployment(shell, scenario)
    page.browser.get(View(shell, network.folder).url)
    feed, *_ = (network.sensor(s, "--data", "-", stdin=subprocess.PIPE) for s in (1, 2, 3))

    def cells(sensor):
        return page.all(f"#sites tr:nth-child({sensor}) td")

    for batch in (1, 2):
        feed.popen.stdin.write(as_csv(make_rows(10, batch)).encode() + b"ERR\n")
        feed.popen.stdin.flush()
        page.wait(lambda batch=batch: cells(1)[1:2] == [f"{10 * batch}"])
    page.wait_for("#fit-size", "of 20 rows")
    shown = [float(text.replace("−", "-")) for text in page.all("#fit td:nth-child(2)")]
    assert shown == pytest.approx(pooled([make_rows(10, 1), make_rows(10, 2)])[0], abs=1e-4)
    page.wait_for("#warnings", "sensor 3 is a straggler")
    assert "Mend its machine" in page.text("#warnings")
    page.wait_for("#news", "the feed of sensor 1 has given no row")
    page.wait(lambda: cells(1)[:5] == ["feed silent", "20", "0", "0", "2"])
    assert cells(1)[5].endswith(" s ago") and cells(3)[0] == "straggler"
    assert (page.all(".sensor.absent text"), page.all("#errors .outage")) == (["4"], [])
    assert (cells(4)[0], page.all("#up.short")) == ("not yet joined", [])
    assert "L" in page.all("#errors .line.blue", "element.getAttribute('d')")[0]
    assert float(page.text("#error").replace("−", "-")) < 1e-9


def test_a_liar_is_marked_and_a_diverged_run_is_called_so(page, shell):
    lie = {"kind": "lie", "node": 3, "value": 1.0, "rounds": [10, 20]}
    wild = {"kind": "lms", "step": {"gain": 3.0, "power": 0}}
    run = dremnet.simulate(small(rounds=99, faults=[lie], estimator=wild), out=shell.folder / "run")
    page.browser.get(f"{View(shell, run.folder).url}#round=20")
    page.wait(lambda: page.all(".sensor.false text") == ["3"])
    assert page.text("#error-title") == "Mean squared error of the 3 sound sensors"
    assert page.text("#status") == "diverged"
    assert "not an answer" in page.text("#warnings")
    page.click("#latest")
    page.wait(lambda: page.round() == 99 and not page.all(".sensor.false"))


def test_markup_in_names_stays_text_in_the_page_and_in_the_report(page, shell):
    folder = simulate_markup(shell.folder).folder
    page.browser.get(View(shell, folder).url)
    page.wait(lambda: page.text("#name") == MARKUP)
    assert page.all("#parameter option") == ["intercept", MARKUP]
    assert MARKUP in page.text("#sensor-1 title")
    assert page.all("img", "element.getAttribute('src')") == ["icon.svg"]

    shell.run("report", folder, "--out", "elsewhere")
    report = shell.folder / "elsewhere"
    names = ["agreement", "estimates", "messages", "residuals", "sensors", "topology"]
    for suffix, start in [("png", b"\x89PNG"), ("pdf", b"%PDF")]:
        paths = sorted(report.glob(f"*.{suffix}"))
        assert [path.stem for path in paths] == [f"figure-{name}" for name in names]
        assert all(path.read_bytes().startswith(start) for path in paths)
    alone = (report / "report.html").rename(shell.folder / "alone.html")
    page.browser.get(alone.as_uri())
    assert page.text("h1") == MARKUP
    assert MARKUP in page.all("td")
    assert page.all("img", "element.naturalWidth > 0") == [True] * len(names)


@pytest.fixture
def demo(shell):
    shell.start("run", save(shell.folder, small(rounds=10**6, period=0.05)), "--out", "demo")
    records.wait_for_rounds(shell.folder / "demo", 2)
    return shell.folder / "demo"


def test_a_click_cuts_and_heals_a_link_and_keys_crash_a_sensor(page, shell, demo):
    page.browser.get(View(shell, demo, "--control").url)
    page.wait(lambda: page.all("#link-1-2"))
    page.click("#link-1-2")
    page.wait_for("#faults", "1. cut, 1 ↔ 2")
    page.wait(lambda: page.all("#links-lost"))
    page.click("#link-1-2")
    page.wait(lambda: not page.all("#faults li") and not page.all("#links-lost"))
    cut, healed = (records.wait_for_event(demo, f"fault_{e}")["round"] for e in ("added", "healed"))
    assert dremnet.load_run(demo).scenario.faults[0].rounds == [cut, healed - 1]

    page.browser.find_element("id", "sensor-3").send_keys("\n")
    page.wait(lambda: page.all(".sensor.down text") == ["3"])
    page.browser.find_element("id", "group").send_keys("1, 2\n")
    page.browser.find_element("id", "loss").send_keys("\n")
    page.wait(lambda: len(page.all("#faults li")) == 3)
    assert {fault.keys["kind"] for fault in dremnet.faults(demo)} == {"crash", "partition", "loss"}
    page.click("#heal-all")
    page.wait(lambda: not page.all("#faults li") and not page.all(".sensor.down"))


def test_neither_another_site_nor_a_page_without_control_changes_the_run(browser, shell, demo):
    def post(url, **headers):
        body = json.dumps({"serial": 1, "heal": [], "add": {"kind": "crash", "node": 1}}).encode()
        with pytest.raises(HTTPError) as refused:
            urlopen(Request(f"{url}faults", body, {"Content-Type": "application/json", **headers}))
        with refused.value as answer:
            return answer.code, answer.read().decode()

    watching = View(shell, demo, "--no-token").url
    controlling = View(shell, demo, "--control", "--no-token").url
    assert "--control" in post(watching)[1]
    for headers in ({"Origin": "http://other.invalid"}, {"Host": "other.invalid"}):
        assert post(controlling, **headers)[0] == 403

    browser.get(f"{watching}healthz")  # another origin, whose content policy would stop the script
    browser.execute_cdp_cmd("Page.setBypassCSP", {"enabled": True})
    browser.refresh()
    script = """
        const [url, done] = arguments;
        const body = JSON.stringify({serial: 1, heal: [], add: {kind: "crash", node: 1}});
        const json = {headers: {"Content-Type": "application/json"}};
        const post = (options) => fetch(url, {method: "POST", body, ...options});
        const tries = [json, {mode: "no-cors"}].map(post);
        Promise.allSettled(tries).then(() => done());
    """
    browser.execute_async_script(script, f"{controlling}faults")
    browser.execute_cdp_cmd("Page.setBypassCSP", {"enabled": False})
    browser.get("about:blank")
    assert "CORS" in str(browser.get_log("browser"))
    assert records.events(demo, "fault_added") == []


def test_the_page_shows_measured_delivery_rates(page, shell):
    links = {"kind": "edges", "edges": [[1, 2], [2, 3], [3, 1]], "directed": True}
    dremnet.simulate(small(3, topology=links | {"rates": [1, 0.5, 0.3]}), out=shell.folder / "out")
    page.browser.get(View(shell, shell.folder / "out").url)
    page.wait_for("#link-count", "measured to deliver 60.0%")
    bars = page.all(
        "#network .rate", "[element.textContent, parseFloat(element.style.strokeWidth)]"
    )
    widths = dict(bars)
    assert widths["2 → 3 delivers 50.0%"] == pytest.approx(
        widths["1 → 2 delivers 100.0%"] / 2, 0.01
    )


def test_the_page_draws_a_moving_target_and_the_estimates_in_the_plane(page, shell):
    run = dremnet.simulate("moving-target", out=shell.folder / "run")
    page.browser.get(View(shell, run.folder).url)
    page.wait(lambda: len(page.all("#plane .believed")) == 12)
    place = "[element.cx.baseVal.value, element.cy.baseVal.value]"
    offsets = np.subtract(
        page.all("#plane .believed", place), page.all("#plane .true-place", place)
    )
    scales = offsets * [1, -1] / (run.final - run.truth[-1])[:, :2]
    assert scales == pytest.approx(abs(scales[0, 0]), rel=0.01)


def test_the_page_draws_each_clusters_truth_and_no_plane(page, shell):
    run = dremnet.simulate(small(theta=[[1, 0], [1, 0], [2, 3], [2, 3]]), out=shell.folder / "run")
    page.browser.get(View(shell, run.folder).url)
    page.wait(lambda: len(page.all("#estimates .reference")) == 2)
    assert page.all("#plane-card", "element.hidden") == [True]
    assert float(page.text("#error")) == pytest.approx(run.mse[-1], rel=0.01)
