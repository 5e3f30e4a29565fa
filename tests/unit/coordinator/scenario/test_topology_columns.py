"""A graph file is read only when its meaning is certain, and each refusal's remedy works."""

import re
import shutil
import tomllib

import networkx as nx
import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

import dremnet
from dremnet.cli.check import check
from dremnet.cli.simulate import simulate

from support.places import STORED
from support.scenarios import small

CASES = STORED / "cases" / "graphs"
pytestmark = pytest.mark.filterwarnings("ignore::dremnet.DremnetWarning")


def size(scenario):
    return scenario.sensors, dremnet.simulate(scenario).summary["messages"]["sent"]


def remedy(scenario):
    """The setting that the refusal gives, as a change to the scenario."""
    with pytest.raises(dremnet.InputError, match="It begins") as refusal:
        dremnet.load_scenario(scenario)
    return {"topology.columns": tomllib.loads(str(refusal.value).splitlines()[-1])["columns"]}


@pytest.mark.parametrize(
    ("name", "sensors", "messages"),
    [
        ("grid", 12, 340),
        ("parallel", 4, 80),
        ("mixed", 3, 50),
        ("month", 3, 20),
        ("count", 5, 100),
        ("json-line", 3, 60),
        ("comma-name", 4, 80),
    ],
)
def test_cases_that_are_read(name, sensors, messages):
    assert size(dremnet.load_scenario(CASES / f"{name}.toml")) == (sensors, messages)


@pytest.mark.parametrize(
    ("name", "sensors", "messages"), [("branch", 5, 100), ("keyword", 4, 60), ("no-id", 4, 40)]
)
def test_cases_that_are_read_by_the_remedy(name, sensors, messages):
    path = CASES / f"{name}.toml"
    assert size(dremnet.load_scenario(path, remedy(path))) == (sensors, messages)


@pytest.mark.parametrize("columns", [None, [1, 3, 4]])
def test_links_that_go_up_and_down_are_refused_whatever_the_columns(columns):
    with pytest.raises(dremnet.InputError, match="when links begin and end"):
        dremnet.load_scenario(CASES / "events.toml", {"topology.columns": columns})


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("sections", "stands above 7 links between 8 sensors"),
        ("nested", "it has groups"),
        ("serial", "does not suit slot = 20"),
        ("space-name", "quotes around a name with spaces"),
        ("rtt", "adjacency matrix"),
    ],
)
def test_cases_that_are_refused(name, cause):
    with pytest.raises(dremnet.InputError, match=cause):
        dremnet.load_scenario(CASES / f"{name}.toml")


def of_file(path, kind="edges", **keys):
    return small(None, topology={"kind": kind, "file": path} | keys)


@pytest.mark.parametrize(
    ("kind", "content", "columns"),
    [
        ("edges", "1 11 12\n2 11 13\n3 12 14\n4 13 14\n", [2, 3]),
        ("edges", "line,bus1,bus2\n7,1,2\n8,2,3\n9,3,1\n", ["bus1", "bus2"]),
        ("edges", "link a b\nlink b c\nlink c a\nlink c d\n", [2, 3]),
        ("edges", "hall,Room 1,Room 2\nhall,Room 2,Room 3\n", [2, 3]),
        ("contacts", "20 1 2 -61\n40 2 3 -70\n", [1, 2, 3]),
        ("contacts", "1 2 400\n2 3 520\n3 4 700\n", [3, 1, 2]),
        ("contacts", "a,b,time\n1,2,400\n2,3,520\n", ["time", "a", "b"]),
        ("radius", "x,y,z\n1,2,3\n4,5,6\n", [0, "x", "y", "z"]),
        ("radius", "mast,east,north,volts\na,1,2,3\nb,4,5,6\n", ["mast", "east", "north"]),
    ],
)
def test_the_suggested_columns_are_right_and_can_be_pasted(tmp_path, kind, content, columns):
    (path := tmp_path / "graph").write_text(content)
    scenario = of_file(path, kind, **{"radius": 1} if kind == "radius" else {})
    assert remedy(scenario) == {"topology.columns": columns}
    assert dremnet.load_scenario(scenario, remedy(scenario)).topology.columns == columns


def test_plain_files_of_random_graphs_are_read_without_a_false_alarm(tmp_path):
    path, random = tmp_path / "graph", np.random.default_rng(0)
    for seed in range(100):
        links = np.array(nx.connected_watts_strogatz_graph(5 + seed % 20, 4, 0.5, seed=seed).edges)
        links, numbers = random.permutation(links + 1), random.integers(1, 9, (len(links), 1))
        np.savetxt(path, np.hstack([links, numbers]), "%d")
        assert dremnet.load_scenario(of_file(path)).topology.edges == links.tolist()
        np.savetxt(path, contacts := np.hstack([np.sort(numbers, axis=0), links]), "%d")
        assert (
            dremnet.load_scenario(of_file(path, "contacts")).topology.contacts == contacts.tolist()
        )


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (["From Bus", "Too"], "no column 'Too'"),
        ([2, 9], "a number from 1 to 5"),
        ([2], r"'i j \[weight\]'"),
        ([2, "From Bus"], r"'i j \[weight\]'"),
        ("From Bus", "must be a list"),
    ],
)
def test_columns_that_do_not_fit_the_file(columns, cause):
    with pytest.raises(dremnet.InputError, match=cause):
        dremnet.load_scenario(CASES / "branch.toml", {"topology.columns": columns})


def test_columns_cannot_change_without_their_file():
    loaded = dremnet.load_scenario(CASES / "branch.toml", {"topology.columns": [2, 3, "X"]})
    assert loaded.topology.edge_weights[:2] == [0.02, 0.21]
    with pytest.raises(dremnet.InputError, match=r"set topology\.file with it"):
        dremnet.load_scenario(loaded, {"topology.columns": [3, 2]})
    assert dremnet.load_scenario(loaded, {"topology.kind": "grid"}).topology.columns is None


def test_weeks_of_a_spreadsheets_date_numbers_are_not_taken_for_seconds(tmp_path):
    (path := tmp_path / "graph").write_text("45400.50023148,1,2\n45460.25046296,2,3\n")
    with pytest.raises(dremnet.InputError, match="numbers for dates"):
        dremnet.load_scenario(of_file(path, "contacts", slot=20))


def test_a_workbook_is_read_like_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Our links"], [], ["to", "from"], [2, 1], [3, 2]):
        book.active.append(row)
    book.save(path := tmp_path / "links.xlsx")
    assert dremnet.load_scenario(of_file(path)).topology.edges == [[1, 2], [2, 3]]


def test_a_command_says_what_it_read(tmp_path):
    scenario = str(CASES / "json-line.toml")
    said = CliRunner().invoke(simulate, [scenario, "--out", str(tmp_path / "out")]).stdout
    assert "3 sensors and 3 two-way links, from columns `src` and `dst` of json-line.k7." in said
    assert CliRunner().invoke(check, [scenario, "--json"]).stdout.startswith("{")


@pytest.mark.parametrize("name", ["Surfnet.gml", "Surfnet.graphml"])
def test_surfnet(public_data, name):
    scenario = dremnet.load_scenario(of_file(public_data / "topology_zoo" / name))
    assert (scenario.sensors, scenario.make_topology().graph(1).link_count) == (50, 2 * 68)
    assert "50 sensors and 68 two-way links" in scenario.topology.what_was_read(50)


@pytest.mark.parametrize("offset", [0, 1.2, 5_400_000.3])
@pytest.mark.parametrize("gap", [0.1, 0.6, 0.7, 33.3])
def test_sensors_exactly_a_radius_apart_are_linked(offset, gap):
    positions = [[offset + gap * i, offset + gap * j] for i in range(5) for j in range(5)]
    for radius, links in ((gap, 80), (gap * (1 - 1e-5), 0)):
        scenario = small(25, topology={"kind": "radius", "positions": positions, "radius": radius})
        assert dremnet.load_scenario(scenario).make_topology().graph(1).link_count == links


def test_a_stored_run_keeps_the_links_that_rounding_gave_it(tmp_path):
    folder = shutil.copytree(STORED / "d8a28d1" / "grid", tmp_path / "grid")
    assert not re.search("tolerance", (folder / "scenario.toml").read_text())
    assert dremnet.replay(folder).ok
    assert dremnet.load_run(folder).scenario.make_topology().graph(1).link_count == 6


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("hill,port\nport,mill\n", "links.csv. Sensor 1 is hill, 2 is port, 3 is mill."),
        ("0,1\n1,2\n", "links.csv. Sensor 1 is 0, 2 is 1, 3 is 2."),
        ("1,2\n2,3\n", "links.csv."),
    ],
)
def test_the_ids_are_told_where_they_differ_from_the_files_names(tmp_path, text, end):
    (tmp_path / "links.csv").write_text(f"src,dst\n{text}")
    topology = {"kind": "edges", "file": tmp_path / "links.csv"}
    scenario = dremnet.load_scenario(small(sensors=3, topology=topology))
    assert scenario.topology.what_was_read(3).endswith(end)
