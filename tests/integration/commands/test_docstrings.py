"""Each public name and method explains its arguments or fields, and has an example that runs."""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import dremnet
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.model import SOURCES
from dremnet.topologies import TOPOLOGIES
from dremnet.workflows.sample import write_sample

from support.scenarios import small

# The manual does not offer these: dremnet's own parts call them. They need no example.
INNER = {
    "Inbox": "reduce",
    "Scenario": "initial_estimates initial_estimates_of settings setup round_step make_topology "
    "settings_table try_source",
    "Topology": "graph",
}
NAMES = {name: getattr(dremnet, name) for name in dremnet.__all__}
MEMBERS = {
    f"{name}.{key}": member
    for name, thing in NAMES.items()
    if inspect.isclass(thing)
    for key, member in vars(thing).items()
    if not key.startswith("_")
}
METHODS = {name: member for name, member in MEMBERS.items() if inspect.isfunction(member)}
KINDS = {"estimator": ESTIMATORS, "source": SOURCES, "topology": TOPOLOGIES}


def section(thing, title):
    text = inspect.cleandoc(thing.__doc__ or "")
    found = re.search(rf"^{title}:\n((?:(?: .*)?(?:\n|$))+)", text, re.MULTILINE)
    return textwrap.dedent(found[1]) if found else ""


def explained(thing, title):
    heads = re.findall(r"^\**(\w[\w, ]*): \S", section(thing, title), re.MULTILINE)
    return {word for head in heads for word in head.split(", ")}


EXAMPLES = NAMES | {name: method for name, method in METHODS.items() if section(method, "Example")}


@pytest.mark.parametrize("name", NAMES)
def test_arguments_and_fields_are_explained(name):
    thing = NAMES[name]
    if inspect.isfunction(thing):
        assert explained(thing, "Args") == set(inspect.signature(thing).parameters)
    elif dataclasses.is_dataclass(thing) or issubclass(thing, tuple):
        fields = {field for field in inspect.get_annotations(thing) if not field.startswith("_")}
        assert fields <= explained(thing, "Attributes")
    else:
        assert issubclass(thing, Exception) or explained(thing, "Attributes")


@pytest.mark.parametrize("name", METHODS)
def test_a_method_explains_its_arguments_and_is_in_an_example(name):
    method, (owner, key) = METHODS[name], name.split(".")
    arguments = set(inspect.signature(method).parameters) - {"self"}
    assert method.__doc__
    if key in INNER.get(owner, "").split():
        assert arguments <= set(re.findall(r"`(\w+)`", method.__doc__))
    else:
        assert explained(method, "Args") == arguments
        assert f"{key}(" in section(method, "Example") + section(NAMES[owner], "Example")


def test_each_property_is_explained():
    def is_silent(name, member):
        owner, key = name.split(".")
        return not (member.__doc__ or key in explained(NAMES[owner], "Attributes"))

    found = [each for each in MEMBERS.items() if isinstance(each[1], property | cached_property)]
    assert found
    assert [name for name, member in found if is_silent(name, member)] == []


def run_example(name):
    example = section(EXAMPLES[name], "Example")
    assert "dremnet." in example
    names = {"dremnet": dremnet, "np": np, "Path": Path, "NamedTuple": NamedTuple}
    names["__name__"] = "__main__"
    exec(example, names)
    return names


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_and_each_kind_that_it_defines_learns(
    name, plug_in, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_sample(Path("sites"))
    before = {table: set(kinds) for table, kinds in KINDS.items()}
    run_example(name)
    for table, kinds in KINDS.items():
        for kind in kinds.keys() - before[table]:
            step = {"estimator.step": {"gain": 20, "offset": 100}, f"{table}.kind": kind}
            run = dremnet.simulate(dremnet.load_scenario(small(rounds=300), step), 2)
            assert run.mse[-1] < run.mse[0] / 10


def test_the_examples_that_are_parts_of_an_algorithm_work_in_one(plug_in):
    diffusion = run_example("Algorithm")["Diffusion"]
    reporting = run_example("Algorithm.diagnostics")["Reporting"]
    residual = run_example("Step")["residual"]
    largest = run_example("Inbox")["largest"]
    disagreement = run_example("Inbox.mean")["disagreement"]

    class Assembled(reporting, diffusion, kind="assembled"):
        def update(self, state, step, inbox):
            theta = state.theta - disagreement(inbox)
            assert np.all(theta <= largest(inbox) + 1e-9)
            return state._replace(theta=theta + step.alpha * step.phi * residual(theta, step))

    whole, assembled = (
        dremnet.simulate(small(estimator={"kind": kind})) for kind in ("diffusion", "assembled")
    )
    assert np.allclose(assembled.estimates, whole.estimates)
    state = Assembled.start(None, np.array([3.0, 4.0]))
    assert Assembled.diagnostics(None, state) == {"length": [5]}
