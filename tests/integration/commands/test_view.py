"""What `dremnet view` reads and serves. The page itself is in test_browser.py."""

import os
import shutil
import signal
from contextlib import closing
from io import BytesIO

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.record.folder import Log
from dremnet.display.viewer.follower import Follower
from dremnet.display.viewer.server import PageAccess, PageServer
from dremnet.node.transport.addresses import Endpoint
from dremnet.topologies import TOPOLOGIES

from support.pictures import FAULTS, View, cut_short
from support.processes import Shell
from support.scenarios import small
from support.sites import make_rows, on_files, write_sites

pytestmark = pytest.mark.xdist_group("view")


@pytest.fixture
def run(tmp_path):
    return dremnet.simulate(small(faults=FAULTS), out=tmp_path / "runs" / "first")


@pytest.fixture(scope="module")
def view(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "private.txt").write_text("not of the run")
    dremnet.simulate(small(), out=folder / "run")
    with closing(Shell(folder)) as shell:
        yield View(shell, "run", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})


def links(frame, fate):
    return sorted((frame["links"][fate] + 1).tolist())


def test_a_frame_tells_what_became_of_each_message(run):
    frame = Follower(run.folder).frame(15)
    assert frame["down"] == [2]
    assert links(frame, "down") == [[1, 2], [2, 1], [2, 3], [3, 2]]
    assert links(frame, "lost") == [[3, 4]]
    assert links(frame, "delayed") == [[1, 4]]
    assert links(frame, "delivered") == [[4, 1], [4, 3]]
    errors = np.linalg.norm(run.estimates[15] - run.scenario.theta, axis=1)
    np.testing.assert_allclose(frame["distances"], errors)


def test_the_news_holds_events_and_scripted_faults_in_order(run):
    news = Follower(run.folder).overview(0)["news"]
    assert [(item.round, item.kind) for item in news] == [
        *[(10, "lost"), (15, "fault"), (15, "fault"), (17, "healed")],
        *[(20, "rejoined"), (26, "healed"), (40, "finished")],
    ]


@pytest.mark.parametrize("sensors", [3, 14])
def test_on_data_a_sensor_that_is_down_is_left_out_of_the_agreement(tmp_path, sensors):
    files = write_sites(tmp_path, [make_rows(20, seed) for seed in range(sensors)])
    run = dremnet.simulate(
        on_files(files, rounds=9, faults=[{"kind": "crash", "node": 1}]), out=tmp_path / "run"
    )
    follower, up = Follower(run.folder), run.final[1:]
    curves, frame = follower.overview(1)["curves"], follower.frame(9)
    spread = (np.ptp(up, axis=0) / np.abs(up).max(axis=0)).max()
    assert frame["error"] == curves["errors"][0, -1] == pytest.approx(spread)
    assert np.isnan(frame["distances"][0]) and frame["distances"][1:].max() <= spread
    assert np.nanmin(curves["estimates"][:, -1]) == up[:, 1].min()


def test_a_run_is_shown_without_its_topologys_plug_in(plug_in, tmp_path):
    class Chain(dremnet.Topology, kind="chain"):
        def edges(self, k):
            return [(1, 2), (2, 3)]

    faults = [{"kind": "loss", "probability": 0.5}, {"kind": "crash", "node": 2, "rounds": [2, 3]}]
    run = dremnet.simulate(small(3, topology={"kind": "chain"}, faults=faults), out=tmp_path)
    assert Follower(tmp_path).frame(3)["link_count"] == 4
    del TOPOLOGIES["chain"]
    follower = Follower(tmp_path)
    frame = follower.frame(3)
    assert (frame["link_count"], frame["down"]) == (None, [2])
    assert np.array_equal(frame["estimates"], run.estimates[3])
    assert "chain topology" in follower.overview(0, 0)["outline"]


def test_links_point_from_sender_to_receiver(tmp_path):
    dremnet.simulate(small(3, topology={"kind": "directed-ring"}), out=tmp_path)
    assert links(Follower(tmp_path).frame(1), "delivered") == [[1, 2], [2, 3], [3, 1]]


@pytest.mark.parametrize("trials", [1, 3])
def test_the_curves_are_those_of_the_record(tmp_path, trials):
    run = dremnet.simulate(small(faults=FAULTS), trials, out=tmp_path)
    if trials == 1:
        (tmp_path / "errors.csv").unlink()  # as in a real run
    course = Follower(tmp_path).overview(1)
    curves = course["curves"]
    np.testing.assert_allclose(
        curves["errors"], [run.mse, run.mse_low, run.mse_high, run.v1, run.v2], atol=1e-15
    )
    np.testing.assert_array_equal(curves["estimates"], run.estimates[..., 1].T)
    np.testing.assert_allclose(curves["bound"]["values"][:5], run.cramer_rao[1:6])
    assert course["spans"] == [(10, 25)]


def test_a_thinned_record_shows_the_recorded_round_before_the_one_asked_for(tmp_path):
    dremnet.simulate(small(rounds=45, record_every=10, faults=FAULTS), out=tmp_path)
    follower = Follower(tmp_path)
    assert follower.overview(0)["curves"]["rounds"] == [0, 10, 20, 30, 40, 45]
    assert [follower.frame(k)["round"] for k in (9, 19, 44, 45, 999)] == [0, 10, 40, 45, 45]


def test_a_round_that_is_half_written_is_not_shown_until_it_is_whole(run):
    whole = (run.folder / "estimates.csv").read_bytes()
    cut_short(run.folder, 12)
    follower = Follower(run.folder)
    course = follower.overview(0)
    assert (course["last"], course["spans"]) == (12, [(10, 12)])
    (run.folder / "estimates.csv").write_bytes(whole)
    course = follower.overview(0)
    assert (course["last"], course["spans"]) == (40, [(10, 25)])


def test_a_run_whose_files_have_stopped_growing_is_called_silent(run):
    cut_short(run.folder, 12)
    follower = Follower(run.folder)
    for when, status in [(1 << 32, "running"), (0, "silent")]:
        for name in ("rounds.jsonl", "events.jsonl"):
            os.utime(run.folder / name, (when, when))
        assert follower.overview(0)["status"] == status


def test_a_round_among_a_hundred_thousand_is_found_in_a_few_reads():
    class Counting(BytesIO):
        reads = 0

        def readline(self):
            self.reads += 1
            return super().readline()

    file = Counting(b"round,node\n" + b"".join(b"%d,1\n%d,2\n" % (k, k) for k in range(100_001)))
    log = Log(file, "estimates.csv")
    assert log.lines_of(76_543, 2) == [b"76543,1\n", b"76543,2\n"]
    assert log.round_before() == 100_000
    assert file.reads < 200


def test_answers_stay_small_for_many_rounds_and_for_many_sensors(tmp_path):
    dremnet.simulate(small(2, 1500), out=tmp_path / "long")
    rounds = Follower(tmp_path / "long").overview(0)["curves"]["rounds"]
    assert len(rounds) < 700
    assert {0, 1, 2, 1500} <= set(rounds)
    dense = small(1000, 2, topology={"kind": "random", "probability": 0.05})
    dremnet.simulate(dense, out=tmp_path / "wide")
    follower = Follower(tmp_path / "wide")
    assert follower.overview(0)["curves"]["estimates"].shape == (5, 3)
    frame = follower.frame(2)
    assert len(frame["links"]["delivered"]) == 4000
    assert frame["link_count"] > 40_000


def test_only_mobile_sensors_move(tmp_path):
    dremnet.simulate(dremnet.load_scenario("example3", rounds=2), out=tmp_path)
    first, second = (Follower(tmp_path).frame(k)["places"] for k in (1, 2))
    assert (first != second).any(axis=1).tolist() == [True] * 50 + [False] * 50


def test_a_folder_of_runs_is_awaited_and_its_newest_run_followed(tmp_path):
    follower = Follower(tmp_path)
    assert follower.overview(0)["status"] == "waiting"
    for when, name, folder in [(1, "old", "z"), (2, "new", "a"), (3, "overwritten", "z")]:
        dremnet.simulate(small(rounds=when, name=name), out=tmp_path / folder, overwrite=True)
        os.utime(tmp_path / folder / "scenario.toml", (when, when))
        course = follower.overview(0)
        assert (course["name"], course["last"], course["serial"]) == (name, when, when)


@pytest.mark.parametrize(
    "name",
    [
        "scenario.toml",
        "estimates.csv",
        "events.jsonl",
        "rounds.jsonl",
        "errors.csv",
        "summary.json",
    ],
)
def test_a_file_that_is_a_link_out_of_the_run_is_not_read(run, tmp_path, name):
    (run.folder / name).rename(tmp_path / name)
    (run.folder / name).symlink_to(tmp_path / name)
    assert f"{name} is a link" in Follower(run.folder).overview(0)["notice"]


def test_a_link_to_a_run_elsewhere_is_not_followed(run, tmp_path):
    (tmp_path / "shown").mkdir()
    (tmp_path / "shown" / "link").symlink_to(run.folder)
    assert Follower(tmp_path / "shown").overview(0)["status"] == "waiting"


def test_a_topology_file_that_the_folder_names_is_not_read(run, tmp_path):
    (tmp_path / "edges.txt").write_text("a b\nb c\nc d\n")
    path = run.folder / "scenario.toml"
    outside = 'kind = "edges"\nfile = "../../edges.txt"'
    path.write_text(path.read_text().replace('kind = "ring"', outside))
    assert "names a topology file" in Follower(run.folder).overview(0)["notice"]


@pytest.mark.parametrize("name", ["scenario.toml", "estimates.csv", "events.jsonl", "summary.json"])
def test_a_damaged_file_gives_a_notice_that_names_it(run, name):
    (run.folder / name).write_text("rubbish\n" * 3)
    answer = Follower(run.folder).overview(0)
    assert answer["status"] == "unreadable"
    assert name in answer["notice"]


def test_the_page_is_served_without_matplotlib(view):
    assert view.request("/")[0] == 200
    assert view.ask("/course/0")["last"] == view.ask("/frame/99")["round"] == 40
    assert "numpy" in view.process.output
    assert "matplotlib" not in view.process.output


@pytest.mark.parametrize(
    "path",
    ["/../private.txt", "/%2e%2e/private.txt", "/../server.py", "/summary.json", "/frame/-1"],
)
def test_no_path_leads_to_a_file(view, path):
    assert view.request(path)[0] == 404


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_nothing_can_be_written(view, method):
    assert view.request("/course/0", method)[0] == (403 if method == "POST" else 501)


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *[("localhost:9", 200), ("[::1]:8000", 200), ("site.invalid", 403)],
        *[("localhost.invalid", 403), ("view:8000", 200), ("host.docker.internal:8000", 200)],
    ],
)
def test_only_local_names_are_answered(view, host, status):
    assert view.request("/course/0", token=False, Host=host)[0] == status
    assert view.request("/course/0", Host=host)[0] == 200
    assert b"dremnet_healthy 1" in view.request("/metrics", token=False, Host=host)[1]


def test_a_run_on_measured_data_is_shown_only_with_the_token(shell, tmp_path):
    scenario = on_files(write_sites(tmp_path, [make_rows(20, seed) for seed in range(2)]))
    dremnet.simulate(scenario, out=tmp_path / "runs" / "measured")
    view = View(shell, "runs", "--control", "--open-control", "--token", "a b&c")
    for path in ("/", "/course/0", "/frame/1"):
        assert view.request(path, token=False)[0] == 403
        assert view.request(f"{path}?token=wrong", token=False)[0] == 403
        assert view.request(path)[0] == 200
        assert view.request(path, token=False, Authorization="Bearer a b&c")[0] == 200
    assert view.request("/healthz", token=False) == (200, b'{"status":"completed"}\n')
    lines = view.request("/metrics", token=False)[1].splitlines()
    assert [line for line in lines if not line.startswith(b"#")] == [b"dremnet_healthy 1.0"]
    assert view.ask("/healthz")["round"] > 0
    assert view.request("/faults", "POST", token=False)[0] == 403

    dremnet.simulate(small(), out=tmp_path / "runs" / "synthetic")
    assert view.request("/course/0", token=False)[0] == 200
    behind_a_proxy = {"Host": "lab", "Origin": "https://lab", "Content-Type": "application/json"}
    assert b"not JSON" in view.request("/faults", "POST", token=False, **behind_a_proxy)[1]


@pytest.mark.parametrize(("flags", "status"), [([], 403), (["--no-token"], 400)])
def test_control_takes_the_token(shell, run, flags, status):
    view, as_json = (
        View(shell, run.folder, "--control", *flags),
        {"Content-Type": "application/json"},
    )
    assert view.request("/faults", "POST", token=False, **as_json)[0] == status
    assert view.request("/faults", "POST", **as_json)[0] == 400  # it is let in, and says nothing


def test_a_port_in_use_is_refused_with_a_remedy(view, tmp_path):
    with pytest.raises(dremnet.InputError, match="Choose another --bind"):
        PageServer(Follower(tmp_path), Endpoint("127.0.0.1", view.port), PageAccess())


def test_listening_beyond_loopback_needs_insecure(tmp_path):
    with pytest.raises(dremnet.InputError, match="--insecure"):
        PageServer(Follower(tmp_path), Endpoint("0.0.0.0", 0), PageAccess())


def test_a_plugin_runs_only_when_the_user_names_it(run, shell, monkeypatch):
    plugin = run.folder / "mine.py"
    plugin.write_text(
        "import dremnet\nopen('ran', 'w').close()\n"
        "class Mine(dremnet.Topology, kind='mine'):\n    def edges(self, k): return [(1, 3)]\n"
    )
    path = run.folder / "scenario.toml"
    path.write_text(path.read_text().replace('"ring"', '"mine"'))
    monkeypatch.chdir(shell.folder)
    without = View(shell, run.folder)
    assert without.ask("/frame/1")["links"]["delivered"] == []
    assert "The network is not drawn" in dremnet.report(run.folder).read_text()
    assert not (shell.folder / "ran").exists()
    view = View(shell, run.folder, "--plugin", plugin)
    assert view.ask("/frame/1")["links"]["delivered"] == [[2, 0], [0, 2]]
    shutil.rmtree(run.folder)
    assert view.ask("/course/0")["status"] == "waiting"
    view.process.send(signal.SIGTERM)
    view.process.finish()
