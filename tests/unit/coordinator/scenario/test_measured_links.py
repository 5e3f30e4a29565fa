"""One file gives both the graph and each link's delivery rate."""

from itertools import islice

import numpy as np
import pandas
import pytest

import dremnet
from dremnet.coordinator.planning.planner import Planner
from dremnet.display.viewer.run_view import RunView
from dremnet.workflows.weak_points import NetworkMap

from support.manual import blocks
from support.places import CHECKOUT
from support.scenarios import small

pytestmark = pytest.mark.filterwarnings("ignore::dremnet.DremnetWarning")
LMS = {"kind": "lms"}
RING = "src,dst,pdr\n1,2,1\n2,1,0.8\n2,3,0.5\n3,4,0.9\n4,1,0.7\n2,3,0.1\n"


@pytest.fixture
def load(tmp_path):
    def load(content, rounds=40, **keys):
        (path := tmp_path / "links.csv").write_text(content)
        topology = {"kind": "edges", "file": path, "delivery": "pdr"} | keys
        return dremnet.load_scenario(small(None, rounds, topology=topology, estimator=LMS))

    return load


def delivered(scenario, rounds, trials=1):
    """By [sender id, receiver id], the share of trials whose message arrives in each round."""
    plans = list(islice(Planner(scenario, range(trials)).scripted(), rounds))
    graph = plans[0].graph
    shares = np.array([1 - plan.link_faults.lost[graph.is_link].mean(axis=1) for plan in plans])
    return dict(zip(map(tuple, graph.pairs(graph.is_link)), shares.T, strict=True))


@pytest.mark.parametrize("keys", [{}, {"directed": True}])
def test_each_link_delivers_its_mean_rate_and_only_in_its_direction(load, keys):
    found = {link: each.mean() for link, each in delivered(load(RING, **keys), 50, 200).items()}
    expected = {(1, 2): 1, (2, 1): 0.8, (2, 3): 0.3, (3, 4): 0.9, (4, 1): 0.7}
    assert found == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(
    ("content", "column"),
    [("a,b,pdr\n1,2,0.25\n", "PDR"), ("1 2 0.25\n", 3), ("i;j;w\n1;2;0,25", "w")],
)
def test_a_link_that_is_listed_once_goes_both_ways(load, content, column):
    found = delivered(load(content, delivery=column), 50, 200)
    assert [found[1, 2].mean(), found[2, 1].mean()] == pytest.approx([0.25, 0.25], abs=0.015)


def test_each_round_has_the_latest_rate_and_the_first_until_then(load):
    lines = ["40,1,2,1", "0,1,2,1", "20,1,2,1", "29,1,2,0", "30,2,1,0", "50,2,1,1"]
    scenario = load("\n".join(["t,src,dst,pdr", *lines]), time="t", slot=10)
    found = delivered(scenario, 9)
    assert found[1, 2].tolist() == [1, 1, 0, 0, 1, 1, 1, 1, 1]
    assert found[2, 1].tolist() == [0, 0, 0, 0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (RING + "3,1,1.2\n", {}, "line 8: the delivery rate 1.2 is not a share from 0 to 1"),
        (RING + "\n3,1,-0.1\n", {}, "line 9: the delivery rate -0.1"),
        (RING + "3,1,NaN\n", {}, "line 8: 'NaN' is not a number"),
        (RING + "3,1,\n", {}, "line 8: column 'pdr' is empty"),
        (RING, {"directed": False}, "go one way only"),
        (RING, {"delivery": "prr"}, "no column 'prr'"),
        (RING, {"delivery": "src"}, "no other use"),
        (RING, {"delivery": 0}, "no other use"),
        (RING, {"slot": 5}, "`slot` needs `time`"),
    ],
)
def test_what_is_no_rate_is_refused(load, content, keys, cause):
    with pytest.raises(dremnet.InputError, match=cause):
        load(content, **keys)


def test_a_run_stands_without_the_file_and_the_page_has_its_rates(load, tmp_path):
    scenario = load(RING)
    (tmp_path / "links.csv").unlink()
    run = dremnet.run(scenario, out=tmp_path / "out")
    assert np.array_equal(run.final, dremnet.simulate(scenario).final)
    assert 0 < run.summary["messages"]["dropped"] < 100 and dremnet.replay(run.folder).ok
    rates = np.asarray(RunView(run.folder).frame(40)["rates"]).tolist()
    assert sorted(rates) == [[0, 1, 1], [1, 0, 0.8], [1, 2, 0.3], [2, 3, 0.9], [3, 0, 0.7]]


@pytest.mark.parametrize(
    ("last", "keys", "is_connected"),
    [
        ("9,3,1,0.3", {}, True),
        ("9,3,1,0", {}, True),
        ("9,3,1,0", {"time": "t", "slot": 1}, False),
        ("39,3,1,0", {"time": "t", "slot": 1}, True),
    ],
)
def test_check_takes_a_dead_link_for_cut(load, last, keys, is_connected):
    scenario = load(f"t,src,dst,pdr\n0,1,2,1\n0,2,3,1\n0,3,1,1\n{last}", directed=True, **keys)
    diagnosis = dremnet.check(scenario)
    assert diagnosis.connected == is_connected
    assert any("measured links deliver" in finding.message for finding in diagnosis.findings)


@pytest.mark.parametrize("keys", [{}, {"time": "t"}])
def test_stress_meets_the_rates(load, keys):
    """A ring with one dead link is a line, and a link that is added has the mean rate."""
    lines = [f"0,{i},{i % 5 + 1},{0.9 * (i < 5)}" for i in range(1, 6)]
    scenario = load("\n".join(["t,src,dst,pdr", *lines]), **keys)
    cycles = [[[1, 0], [0, 1]], *[[[0, 0]]] * 3, [[1, 0], [0, 1]]]
    source = {"kind": "periodic", "regressors": cycles, "noise_variance": 0.01}
    scenario = dremnet.load_scenario(scenario, source=source)
    result = dremnet.stress(scenario, trials=4)
    assert result.mse == pytest.approx(dremnet.simulate(scenario, trials=4).mse[-1])
    assert "link 1-5" not in [case.label for case in result.cases]
    changed = dremnet.load_scenario(scenario, NetworkMap(scenario).with_link((1, 5)))
    found = {link: each.mean() for link, each in delivered(changed, 50, 200).items()}
    assert [found[1, 5], found[5, 1], found[1, 2]] == pytest.approx([0.72, 0.72, 0.9], abs=0.015)


def grenoble(public_data, rounds, **keys):
    path = public_data / "k7_grenoble" / "grenoble.k7.gz"
    topology = {"kind": "edges", "file": path, "directed": True, "delivery": "pdr"} | keys
    return dremnet.load_scenario(small(None, rounds, topology=topology, estimator=LMS))


@pytest.mark.parametrize("how", [dremnet.simulate, dremnet.run])
def test_the_grenoble_trace_delivers_its_mean_rate(public_data, tmp_path, how):
    run = how(grenoble(public_data, 100), out=tmp_path / "out")
    messages = run.summary["messages"]
    assert (run.scenario.sensors, messages["sent"]) == (50, 477 * 100)
    assert messages["delivered"] / messages["sent"] == pytest.approx(0.765276, abs=0.006)


def test_the_grenoble_trace_over_time_is_as_pandas_reads_it(public_data):
    scenario = grenoble(public_data, 100, time="datetime", slot=1800)
    trace = pandas.read_csv(public_data / "k7_grenoble" / "grenoble.k7.gz", skiprows=1)
    trace["t"] = (when := pandas.to_datetime(trace.datetime)).sub(when.min()).dt.total_seconds()
    rates = trace.groupby(["dst", "src", "t"]).pdr.mean().reset_index("t")
    for k in (1, 2, 40, 96, 200):
        known = rates.pdr.where(rates.t < 1800 * k).groupby(["dst", "src"]).last()
        expected = known.fillna(rates.pdr.groupby(["dst", "src"]).first())
        found = scenario.measured_loss.delivery.rates_in(scenario.make_topology().graph(1), k)
        assert found == pytest.approx(expected.to_numpy())


@pytest.mark.lengthy
def test_the_manuals_study_of_the_grenoble_trace(public_data, tmp_path):
    """`pooled` is left out, as it takes ten times as long as the others together."""
    (text,) = [body for _, body in blocks(CHECKOUT / "docs" / "studies.md") if ".k7.gz" in body]
    (path := tmp_path / "grenoble.toml").write_text(text)
    changes = {"topology.file": public_data / "k7_grenoble" / "grenoble.k7.gz"}
    scenario = dremnet.load_scenario(path, changes | {"variants.Pooled": None})
    rows = dremnet.compare(scenario, trials=20, steady=100).table
    assert [row["ratio"] for row in rows] == pytest.approx([2.1, 49, 1.2, 1.26], rel=0.03)
    assert [row["bytes_per_message"] for row in rows] == [32, 32, 112, 112]
