"""Topologies from users' files and graphs: the right links, or a message with the line."""

import gzip
import tomllib

import networkx as nx
import numpy as np
import pytest

import dremnet
from dremnet.coordinator.scenario import scenario_toml

from support.scenarios import small
from support.tables import SAMPLES

TRIANGLE = [[1, 2], [2, 3], [3, 1]]
PLACES = [[21.5, 23], [1200.25, -2], [0, 4]]
CONTACTS = [[140, 1, 3], [160.5, 1, 2], [1500, 2, 3]]


@pytest.fixture
def load(tmp_path):
    def load(kind, content, sensors=None, **keys):
        path = tmp_path / "graph"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        topology = {"kind": kind, "file": path} | ({"radius": 5} if kind == "radius" else {})
        return dremnet.load_scenario(small(sensors, topology=topology | keys))

    return load


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 3\n3 1\n",
        "0\t1\r\n1\t2\r\n2\t0\r\n",
        "10;20\n20;1.200\n1.200;10\n".encode("utf-16"),
        gzip.compress(b"1,2\n2,3\n3,1", mtime=0),
        "# links\n1 2 0.5\n\n2 3 0.25\n3 1 7\n",
        "1 2 {}\n2 3 {'weight': 2, 'kind': 'radio'}\n3 1 {}\n",
        "a b {}\nb c {'weight': 2}\nc a {}\n",
        "Links of 3 sensors in 2024\nleft right\n1 2\n2 3\n3 1\n",
        "Our lab,,\n,Source,Target\n0,1,2\n1,2,3\n2,3,1\n",
        "dst_node,src_node\n2,1\n3,2\n1,3\n",
        "weight,to,from\n9,2,1\n9,3,2\n9,1,3\n",
        ",1,,2\n,2,,3\n,3,,1\n",
        "i,j\n1,2\n2,3\ni,j\n3,1\nTotal,3\n",
        "Fibre, March\nfrom,to\nNew York,Köln\nKöln,Bern\nBern,New York\n".encode("cp1252"),
        "Ѓ Ќ\nЌ ђ\nђ Ѓ\n".encode("cp1251"),
        "u v\nv w\nw u\n",
        "3\n3\n1 2\n2 3\n3 1\n",
        "1 2\t0.5\n2 3\t0.25\n3 1\t7\n",
        "a b 0,5\nb c 0,25\nc a 7,5\n",
        "Room 1,Room 2\nRoom 2,Room 3\nRoom 3,Room 1\n",
        'i,j,note\n1,2,"buried,\n4,5 deep"\n2,3,\n3,1,\n',
        "a, b, 1\nb, c, 1\nc, a, 1\n",
        "1, 2\n2, 3\n3, 1\n",
        "i,j\n1E+00,2\n2E+00,3\n3,1E+00\n",
        "1.00e+00 2.00e+00\n2.00e+00 3.00e+00\n3.00e+00 1.00e+00\n",
        "# Directed graph\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n3\t1\n",
        "% sym unweighted\n1 2\n2 3\n3 1\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*has weights")
def test_edge_lists(load, content):
    scenario = load("edges", content)
    assert (scenario.sensors, scenario.topology.edges) == (3, TRIANGLE)


@pytest.mark.parametrize(
    "content",
    [
        "1 21.5 23\n2 1200.25 -2\n3 0 4\n",
        "9 0 4\n5 1200,25 -2\n2 21,5 23\n",
        "Lab, floor 2\n\nid;x;y\na;21,5;23\nb;1.200,25;-2\nc;0;4\n",
        "Y (m),X (m),Mote,battery\n23,21.5,1,90\n-2,1200.25,2,80\n4,0,3,70\n",
        "# x y id\n21.5 23 1\n1200.25 -2 2\n0 4 3\n",
        "1,21.5,23,hall\n2,1200.25,-2\n3,0,4,roof\n",
    ],
)
def test_positions(load, content):
    assert load("radius", content).topology.positions == PLACES


@pytest.mark.parametrize("header", ["", "id x y z\n"])
def test_positions_in_space(load, header):
    assert load("radius", header + "1 0 0 3\n2 0 0 9\n").topology.positions[1] == [0, 0, 9]


@pytest.mark.parametrize(
    "content",
    [
        "140\t1157\t1232\tMED\tADM\n160.5\t1157\t1191\tMED\tMED\n1500\t1191\t1232\tMED\tADM\n",
        "Ward 7\nsource,target,time\n1,3,140\n1,2,160.5\n2,3,1500\n",
        "time,i,j\n,-,-\n1970/1/1 0:02:20,1,3\n1 Jan 1970 00:02:40.5,1,2\n1970/1/1 0:25,2,3\n",
        "01.01.1970 00:02:20;1;3\n1970-01-01 00:02:40.5;1;2\n01.01.1970 00:25:00;2;3\n",
        "1970-01-01 00:02:20 1 3\n1970-01-01 00:02:40.5 1 2\n1970-01-01 00:25:00 2 3\n",
        "0:02:20 1 3\n0:02:40.5 1 2\n0:25:00 2 3\n",
        "i;j;Time [s]\n1;3;140\n1;2;160,5\n2;3;1.500\n",
        "1970-01-01 00:02:20,1,3\n1970-01-01T00:02:40.5Z,1,2\n1970-01-01T01:25+01:00,2,3\n",
    ],
)
def test_contact_traces(load, content):
    assert load("contacts", content).topology.contacts == CONTACTS


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("edges", "", "has no rows"),
        ("edges", "source,target\n", "has no rows"),
        ("edges", "1 2\n2\n3 1\n", "line 2: has 1 cells where most have 2"),
        ("edges", "1,2\n2,\n3,1\n", "line 2: column 2 is empty"),
        ("edges", "1\n2 3\n3 1\n", "the number 1 stands above 2 links"),
        ("edges", "4 3\n0 1\n1 2\n2 3\n", "may be the numbers of sensors and links"),
        ("edges", "i,j\n1,2\n2,NA\n", "line 3: 'NA' marks a missing value"),
        ("edges", "i j\n1 2\n2 1O\n10 1\n", "line 3: '1O' occurs once"),
        ("edges", "Survey 2024\n1 2\n2 3\n", "not certain which columns"),
        ("edges", '"from" "to"\n"1" 4 5\n"2" 5 6\n', "not certain which columns"),
        ("edges", "a b\nb c\nc A\n", "line 3: 'A' may or may not be 'a'"),
        ("edges", "a b\nb c\nc a.\n", "line 3: 'a.' may or may not be 'a'"),
        ("edges", "left right\na b\nb c\n", "'left right' may be a header or a link"),
        ("edges", "0 1 1\n1 0 1\n1 1 0\n", "adjacency matrix"),
        ("edges", ",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "adjacency matrix"),
        ("edges", "0 2 5\n2 0 3\n5 3 0\n", "adjacency matrix"),
        ("edges", "a b\nb c\nc a\nexported last May\n", "line 4: has 3 cells"),
        ("edges", "1 2 3 4\n2 3\n3 4\n", "line 1: has 4 cells"),
        ("edges", "1,2,3,4\n2,3\n3,4\n", "line 1: has 4 cells"),
        ("edges", "<graphml><graph>", "cannot be read as GraphML"),
        ("radius", "1 2\n3 4\n", r"columns = \[0, 1, 2\]"),
        ("radius", "1 ? 2\n2 0 0\n3 1 1\n", r"line 1: '\?' is not a number"),
        ("radius", "1 0 0\n1 2 2\n", "line 2: '1' has a position already"),
        ("radius", "1 0 0 0 0\n", r"columns = \[1, 2, 3\]"),
        ("radius", "1;1.200;0\n2;5;5\n", "line 1: '1.200' .* decimals or thousands"),
        ("contacts", "noon 1 2\n20 2 3\n40 1 3\n", "line 1: 'noon' is not a number"),
        ("contacts", "01/02/2024,1,2\n01/03/2024,2,3\n", "line 2: '01/03/2024' is not a number"),
        ("edges", "source,target,weight\n,a,0.5\n,b,2\n", "line 2: column 'source' is empty"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(load, kind, content, message):
    with pytest.raises(dremnet.InputError, match=f"(?s)graph.*{message}"):
        load(kind, content)


def test_ids_with_gaps_are_ranked_unless_the_scenario_has_room_for_them(load):
    ranked, kept = load("edges", "7 2\n2 4\n"), load("edges", "7 2\n2 4\n", sensors=8)
    assert (ranked.topology.edges, ranked.topology.labels) == ([[3, 1], [1, 2]], ["2", "4", "7"])
    assert (kept.topology.edges, kept.topology.labels) == ([[7, 2], [2, 4]], None)
    with pytest.raises(dremnet.InputError, match="names 3 sensors, but the scenario has 5"):
        load("edges", "7 2\n2 4\n", sensors=5)


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [("utf-8", "utf-8"), ("utf-8", "utf-16"), ("windows-1251", "cp1251"), ("GBK", "gbk")],
)
def test_graphml_keeps_its_direction_names_and_lone_nodes(load, declared, encoding):
    graph = nx.DiGraph([("Омск", "b"), ("b", "c"), ("c", "Омск")])
    graph.add_node("alone")
    body = "".join(nx.generate_graphml(graph))
    topology = load("edges", f'<?xml version="1.0" encoding="{declared}"?>{body}'.encode(encoding))
    topology = topology.topology
    assert (topology.edges, topology.directed) == (TRIANGLE, True)
    assert topology.labels == ["Омск", "b", "c", "alone"]


@pytest.mark.parametrize(
    "graph", [nx.petersen_graph(), nx.grid_2d_graph(2, 3), nx.cycle_graph(4, nx.MultiDiGraph)]
)
def test_a_networkx_graph_is_a_topology(graph):
    built = dremnet.load_scenario(small(None, topology=graph)).make_topology().graph(1)
    linked = np.zeros((len(graph),) * 2)
    linked[built.senders, built.receivers] = built.is_link
    assert np.array_equal(linked, nx.to_numpy_array(graph))


def test_a_run_on_a_trace_stands_without_the_file(load, tmp_path):
    scenario = load("contacts", "20 ann bob\n40 bob cy\n100 cy ann\n", slot=20)
    (tmp_path / "graph").unlink()
    run = dremnet.run(scenario, out=tmp_path / "out")
    assert run.scenario.topology.labels == ["ann", "bob", "cy"]
    assert run.summary["messages"]["delivered"] == 40 // 5 * 3 * 2
    assert dremnet.replay(run.folder).ok
    assert "file" not in tomllib.loads(scenario_toml(scenario))["topology"]


def test_another_file_replaces_the_links_and_the_labels(load, tmp_path):
    named = load("edges", "a b\nb c\n")
    (tmp_path / "other").write_text("1 2\n2 3\n3 1\n")
    topology = dremnet.load_scenario(named, {"topology.file": tmp_path / "other"}).topology
    assert (topology.edges, topology.labels) == (TRIANGLE, None)


def sample(name):
    return (SAMPLES / name).read_bytes()


def links(scenario):
    return {tuple(sorted(edge)) for edge in scenario.topology.edges}


def test_a_header_with_spaces_counts_above_rows_with_tabs(load):
    scenario = load("contacts", sample("contacts-space-header-tab-rows.dat"))
    assert (scenario.sensors, scenario.topology.contacts[0]) == (4, [400, 1, 2])
    for header in ("target source", "# to from", "% j i", "%to from"):
        assert load("edges", f"{header}\n2\t1\n3\t2\n1\t3\n").topology.edges == TRIANGLE


@pytest.mark.parametrize(
    "content",
    [
        sample("contacts-i-j-t.dat"),
        "1 2 400\n2 3 520\n3 4 700\n",
        "3 1 1\n1 2 2\n2 3 3\n",
        "1 2 1 400\n2 3 1 520\n3 1 1 700\n",
        "ann bob 20\nbob cy 40\nann cy 60\n",
    ],
)
def test_a_trace_whose_order_is_in_doubt_is_refused(load, content):
    with pytest.raises(dremnet.InputError, match="not certain which columns are 't i j'"):
        load("contacts", content)


@pytest.mark.parametrize("content", ["1 1 2\n2 1 3\n3 1 4\n", "3 1 2\n1 2 3\n2 3 1\n"])
def test_times_that_look_like_sensors_are_no_doubt_by_themselves(load, content):
    expected = [list(map(int, line.split())) for line in content.splitlines()]
    assert load("contacts", content).topology.contacts == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_graph_formats(load, encoding):
    def saved(name):
        return load("edges", sample(name).decode().replace("\n", "\r\n").encode(encoding))

    for ring in map(saved, ("ring.mtx", "ring.net")):
        assert (ring.sensors, ring.topology.directed) == (4, False)
        assert links(ring) == {(1, 2), (2, 3), (3, 4), (1, 4)}
    assert (saved("ring.gml").sensors, saved("ring.gml").topology.edges) == (2, [[1, 2]])


def test_pajek_sections_of_both_kinds(load):
    content = '*Vertices 3\n1 "a b"\n2 c\n3 d\n*Arcs\n*Edgeslist\n1 2\n*Arcs\n2 3\n3 1\n'
    topology = load("edges", content).topology
    assert (topology.labels, topology.directed) == (["a b", "c", "d"], True)
    assert sorted(topology.edges) == [[1, 2], [2, 1], [2, 3], [3, 1]]


WEIGHED = nx.Graph([(1, 2, {"weight": 0.5}), (2, 3, {"weight": 0.25})])


@pytest.mark.parametrize(
    "content",
    [
        "1 2 0.5\n2 3 0.25\n",
        "weight;from;to\n0,5;1;2\n0,25;2;3\n",
        "from,to,metres,weight\n1,2,70,0.5\n2,3,80,0.25\n",
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 0.5\n3 2 0.25\n",
        *(
            "\n".join(write(WEIGHED))
            for write in (nx.generate_edgelist, nx.generate_gml, nx.generate_graphml)
        ),
        "\n".join(nx.generate_pajek(WEIGHED)),
    ],
)
def test_weights_are_used_or_noted(load, content):
    assert load("edges", content, weights="file").topology.edge_weights == [0.5, 0.25]
    with pytest.warns(UserWarning, match='not used.*weights = "file"'):
        load("edges", content)


def test_a_weight_of_zero_is_no_link(load):
    with pytest.warns(UserWarning, match="even those of weight 0"):
        unweighed = load("edges", sample("zero-weight.txt"))
    assert unweighed.make_topology().graph(1).link_count == 8
    graph = dremnet.load_scenario(unweighed, {"topology.weights": "file"}).make_topology().graph(1)
    assert graph.weights[graph.is_link] * 2.6 == pytest.approx([0.9, 0.9, 0.8, 0.8])


def test_the_weights_of_a_networkx_graph_are_used_or_noted():
    with pytest.warns(UserWarning, match="The graph has weights"):
        dremnet.load_scenario(small(None, topology=WEIGHED))
    weighed = dremnet.load_scenario(small(None, topology=WEIGHED), {"topology.weights": "file"})
    assert weighed.topology.edge_weights == [0.5, 0.25]


@pytest.mark.parametrize(("radius", "count"), [(89, 0), (89.1, 2), (118, 4), (196, 6)])
def test_latitudes_and_longitudes_give_kilometres(load, radius, count):
    scenario = load("radius", sample("lat-lon.csv"), radius=radius)
    assert scenario.make_topology().graph(1).link_count == count


@pytest.mark.parametrize(
    ("content", "name"),
    [("graph G {\n a -- b\n}", "DOT"), ("<gexf>", "GEXF"), ("*Vertices 2\n*Edges\n1 3", "outside")],
)
def test_other_formats_are_named(load, content, name):
    with pytest.raises(dremnet.InputError, match=name):
        load("edges", content)


def test_a_pajek_matrix_and_vertices_without_links(load):
    topology = load("edges", "*Vertices 3\n*Matrix\n0 1 0\n0 0 1\n1 0 0\n").topology
    assert (topology.edges, topology.directed) == (TRIANGLE, True)
    assert load("edges", "*Vertices 3\n*Edges\n").sensors == 3
