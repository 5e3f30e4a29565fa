"""Each mistake gets one message that names it, before any process starts."""

import codecs
import socket

import pytest

import dremnet
from dremnet.topologies.bundled import bundled_scenarios

from support.scenarios import save, small

NAN = float("nan")
IDENTITY = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


def matrices(first_row):
    return {"topology.matrices": [[first_row, *IDENTITY[1:]]]}


def fault(**keys):
    return {"faults": [keys]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensor": 4}, "unknown key 'sensor'. Did you mean 'sensors'?"),
        ({"estimator.step.gian": 2}, "estimator.step: unknown key 'gian'. Did you mean 'gain'?"),
        ({"source.noise_varience": 1}, "Did you mean 'noise_variance'?"),
        ({"topology.kind": "rnig"}, "Did you mean 'ring'?"),
        ({"estimator.kind": "least_squares"}, "Did you mean 'least-squares'?"),
        ({"estimator.order": "tca"}, "must be 'cta' or 'atc', not 'tca'"),
        ({"rounds": 0}, "rounds: must be greater than or equal to 1"),
        ({"rounds": "many"}, "rounds: must be of type integer, not 'many'"),
        ({"rounds": None}, "rounds: is missing"),
        ({"theta": None}, "theta: is missing"),
        ({"theta": [1, 2, 3]}, "source.regressors[0][0]: has 2 entries, but needs 3"),
        ({"theta": [NAN, 1]}, "theta[0]: must be a finite number, not nan"),
        ({"estimator.mu": [1, 2]}, "estimator.mu: has 2 entries, but needs 4"),
        ({"estimator.mu": 0}, "estimator.mu: must be greater than 0"),
        ({"estimator.initial": [1]}, "estimator.initial: has 1 entry, but needs 2"),
        ({"source.noise_variance": -1}, "noise_variance: must be greater than or equal to 0"),
        ({"source.noise_variance": [1, 1, NAN, 1]}, "noise_variance[2]: must be a finite"),
        (matrices([1, 0, 0]), "matrices[0][0]: has 3 entries, but needs 4"),
        (matrices([1.5, -0.5, 0, 0]), "matrices[0][0][1]: must be greater than or equal to 0"),
        (matrices([0.5, 0.4, 0, 0]), "row 1 of matrix 1 sums to 0.9"),
        (fault(kind="los"), "Did you mean 'loss'?"),
        (fault(kind="loss", probability=30), "probability: must be less than or equal to 1"),
        (fault(kind="crash", node=5), "there is no sensor 5; ids are 1 to 4"),
        (fault(kind="crash", node=1, rounds=[9, 3]), "the first round comes after the last"),
        (fault(kind="cut", links=[[2, 2]]), "joins a sensor to itself"),
        (fault(kind="partition", groups=[[1, 2], [2]]), "sensor 2 is listed twice"),
        ({"faults.0.probability": 0.1}, "no such list"),
        ({"source.regressors": [[1, 0]] * 4}, "[0][0]: must be a list in square brackets, not 1"),
        ({"estimator.decay": 2}, "go in options, as in options = { decay = 1 }"),
        ({"sensors": 10**7}, "sensors: must be less than or equal to 1000000"),
        ({"theta": [1.0] * 201}, "theta: has 201 entries, but must have at most 200"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(changes, message):
    with pytest.raises(dremnet.InputError) as caught:
        dremnet.load_scenario("example1", changes)
    assert message in str(caught.value)


def test_a_column_that_does_not_sum_to_one_is_only_a_warning():
    with pytest.warns(UserWarning, match="Column 1 of the weights of round 1 sums to 0.5"):
        scenario = dremnet.load_scenario("example1", matrices([0.5, 0.5, 0, 0]), rounds=3)
    assert dremnet.simulate(scenario).status == "completed"


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["BOM", "UTF-16", "UTF-16 BE", "UTF-16 without BOM", "CRLF", "CRLF in UTF-16"],
)
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, encode):
    text = bundled_scenarios()["example1"].read_text().replace('"example1"', '"Messung θ"')
    (tmp_path / "saved.toml").write_bytes(encode(text))
    clean = dremnet.load_scenario("example1", name="Messung θ")
    assert dremnet.load_scenario(tmp_path / "saved.toml").resolved == clean.resolved


@pytest.mark.parametrize("name", ['a "b" \\ c', "two\nlines", "[bold]../x[/bold]", "\x1b[2J θ"])
def test_any_name_survives_the_run_s_folder(tmp_path, name):
    dremnet.simulate(small(rounds=1, name=name), out=tmp_path)
    stored = dremnet.load_run(tmp_path)
    assert stored.scenario.name == stored.summary["name"] == name


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.toml"], "There is no file 'nowhere.toml'"),
        (["broken.toml"], "broken.toml is not valid TOML"),
        (["huge.toml"], "too large (over 16,777,216 bytes)"),
        (["example1", "--set", "rounds"], "is not KEY=VALUE"),
        (["example1", "--set", "estimater.mu=1"], "Did you mean 'estimator'?"),
        (["given.toml", "--set", "sensors=5001"], "limit of 5,000 real processes"),
    ],
)
def test_the_command_line_refuses_in_one_line_and_writes_nothing(
    shell, tmp_path, arguments, message
):
    save(tmp_path, small())
    (tmp_path / "broken.toml").write_text("theta = [1,")
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(1 << 33)
    (line,) = shell.run("run", *arguments, status=2).splitlines()
    assert message in line
    assert not (tmp_path / "runs").exists()


def test_a_misspelt_command_gets_the_near_one(shell):
    assert "Did you mean 'simulate'?" in shell.run("simulte", "example1", status=2)


def test_a_port_in_use_is_named(shell, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        output = shell.run("coordinator", "example1", "--bind", address, status=2)
    assert f"Cannot listen on {address}: the port is in use" in output
    assert not (tmp_path / "runs").exists()
