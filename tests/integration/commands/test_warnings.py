"""Each warning that a command prints also comes from the function of its name."""

import warnings
from pathlib import Path

import pytest

import dremnet
from dremnet.coordinator.scenario import load_scenario, scenario_toml

WILD = {"estimator": {"kind": "lms", "step": {"gain": 3.0, "power": 0}}, "rounds": 60}
IDLE = {"settle": 5, "rounds": 20}


def written(changes):
    Path("mine.toml").write_text(scenario_toml(load_scenario("example1", changes)))
    return "mine.toml"


def assert_same_warnings(shell, arguments, call):
    lines = shell.run(*arguments).splitlines()
    printed = [line.removeprefix("Warning: ") for line in lines if line.startswith("Warning: ")]
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    assert printed
    assert sorted(str(each.message) for each in caught) == sorted(printed)
    assert {(each.category, each.filename) for each in caught} == {
        (dremnet.DremnetWarning, __file__)
    }


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "changes", "keywords"),
    [
        ("run", WILD, {}),  # it diverges, which is a result and so has exit status 0
        ("simulate", WILD | IDLE, {"trials": 3}),
        ("check", IDLE, {}),
        ("compare", WILD, {"estimators": "lms,drem", "trials": 2}),
        ("stress", IDLE, {"failures": 2, "budget": 3, "trials": 2}),
    ],
)
def test_a_function_gives_the_warnings_of_its_command(shell, command, changes, keywords):
    scenario, flags = written(changes), [f"--{key}={value}" for key, value in keywords.items()]
    function = getattr(dremnet, command)
    assert_same_warnings(shell, [command, scenario, *flags], lambda: function(scenario, **keywords))


def test_so_do_fit_and_status(shell):
    Path("a.csv").write_text("x,y\n" + "".join(f"{i},{2 * i + i * i % 7}\n" for i in range(20)))
    Path("b.csv").write_text("x,y\n1,\n2,\n")
    assert_same_warnings(
        shell,
        ["fit", "a.csv", "b.csv", "--y", "y", "--x", "x", "--out", "fit"],
        lambda: dremnet.fit(["a.csv", "b.csv"], "y", ["x"]),
    )
    assert_same_warnings(shell, ["status", "fit"], lambda: dremnet.status("fit"))


def test_no_command_prints_a_warning_by_another_way():
    commands = Path(dremnet.__file__).parent / "cli"
    printers = [path.name for path in commands.glob("*.py") if "Warning: " in path.read_text()]
    assert printers == ["__init__.py"]
