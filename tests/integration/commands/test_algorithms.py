"""What a user's `Algorithm` is given, and what it is told when it breaks a rule."""

import dataclasses
import datetime
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet

from support.records import read_lines
from support.scenarios import save, small

BASE = """
from typing import NamedTuple
import numpy as np
import dremnet

class State(NamedTuple):
    theta: np.ndarray

class Base(dremnet.Algorithm):
    def start(self, theta): return State(theta)
    def send(self, state, step): return state, state
    def update(self, state, step, inbox): return inbox.mean()
    def estimate(self, state): return state.theta

class Mine(Base, kind="mine"):
"""
UPDATE = "    def update(self, state, step, inbox):\n        "
MINE = {"kind": "mine"}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (UPDATE + "self.last = state; return state", r"Mine.update keeps state in self.last"),
        (
            "    def __init__(self, scenario): super().__init__(scenario); self.seen = []\n"
            + (UPDATE + "self.seen.append(1); return state"),
            r"Mine.update keeps state in self.seen",
        ),
        (
            "    def __init__(self, scenario): super().__init__(scenario); self.last = np.ones(2)\n"
            + (UPDATE + "self.last = self.last[None]; return state"),
            r"Mine.update keeps state in self.last",
        ),
        (
            "    seen = __import__('functools').cached_property(lambda self: [])\n"
            "    def __init__(self, scenario): super().__init__(scenario); self.seen\n"
            + (UPDATE + "self.seen.append(1); return state"),
            r"Mine.update keeps state in self.seen",
        ),
        (UPDATE + "step.note = 1; return state", "no attribute 'note'"),
        (
            UPDATE + "return State(state.theta * (0.9 if abs(state.theta).max() > 1 else 1))",
            "another among others",
        ),
        (UPDATE + "return State(state.theta[..., :1])", r"state.theta of the shape \[..., 1\], wh"),
        (UPDATE + "return State(np.ones(2))", "without the leading axes"),
        (UPDATE + "return state.theta", "must give its state as a NamedTuple"),
        (UPDATE + "return State(state.theta + np.sum(step.phi))", "another among others"),
        (UPDATE + "state.theta[...] += 1; return state", r"read-only.*mine.py, line 17.*x = x"),
        (UPDATE + "return state if step.present else None", r"line 17.*np.where"),
        ("    def send(self, state, step): return state", "Mine.send must return two things"),
        ("    def estimate(self, state): return state.theta[..., 0]", r"where \[..., 2\] is due"),
    ],
)
def test_a_broken_rule_gets_the_same_error_from_simulate_and_run(plug_in, tmp_path, body, message):
    plug_in(BASE + body)
    errors = []
    for start in (dremnet.simulate, dremnet.run):
        with pytest.raises(dremnet.InputError, match=message) as raised:
            start(small(estimator=MINE), out=tmp_path / start.__name__)
        errors.append(str(raised.value))
    assert errors[0] == errors[1]


def test_an_estimators_own_init_gets_the_scenarios_table(plug_in):
    plug_in("""
import dremnet

class Mine(dremnet.Estimator, kind="mine"):
    def __init__(self, settings, dimension):
        super().__init__(settings, dimension)
        assert settings["step"] == {"gain": 2, "offset": 0, "power": 1}
        self.value = settings["options"]["value"] * settings["step"]["gain"]
    def adapt(self, theta, phi, y, alpha): return 0 * theta + self.value
""")
    estimator = MINE | {"step": {"gain": 2}, "options": {"value": 3}}
    assert_array_equal(dremnet.simulate(small(estimator=estimator)).final, 6)


@pytest.mark.parametrize(
    ("role", "base", "method"),
    [
        ("estimator", "Base", "update(self, state, *_): return State(state.theta + self.value)"),
        ("estimator", "Estimator", "adapt(self, theta, *_): return theta + self.value"),
        ("source", "Source", "regressors(self, k): return self.value + self.normal('', k, 2)"),
        ("topology", "Topology", "edges(self, k): return [(1, self.value)]"),
        ("faults", "Attack", "forge(self, message, *_): return message + self.value"),
    ],
)
def test_each_object_of_a_plug_in_has_options_of_its_own(plug_in, role, base, method):
    plug_in(f"""{BASE}    pass

from dremnet import Attack, Estimator, Source, Topology

class Knows({base}, kind="knows"):
    value = 3
    def {method}

class Takes(Knows, kind="takes"):
    def __init__(self, *given):
        super().__init__(*given)
        self.value = self.options.pop("value", 1)
""")
    finals = []
    for kind in ("takes", "knows"):
        table = {"kind": kind, "options": {"value": 3}}
        table = [table | {"nodes": [2]}] if role == "faults" else table
        finals.append(dremnet.simulate(small(**{role: table})).final)
    assert_array_equal(*finals)


def test_an_attacks_options_may_hold_any_object_in_a_simulation(plug_in):
    plug_in("""
import dremnet

class Mine(dremnet.Attack, kind="mine"):
    def forge(self, message, receiver, step): return 0 * message + self.options["lie"].value
""")
    lie = dataclasses.make_dataclass("Lie", ["value"])(5.0)
    own = [MINE | {"nodes": [2], "options": {"lie": lie}}]
    built_in = [{"kind": "lie", "node": 2, "value": 5.0}]
    assert_array_equal(*(dremnet.simulate(small(faults=each)).final for each in (own, built_in)))


def test_a_rule_that_is_broken_late_is_caught_too(plug_in, tmp_path):
    plug_in(BASE + UPDATE + "if step.round == 30: self.late = 1\n        return state")
    for start in (dremnet.simulate, dremnet.run):
        with pytest.raises(dremnet.InputError, match=r"Mine.update keeps state in self.late"):
            start(small(sensors=1, estimator=MINE), out=tmp_path / start.__name__)


def test_the_inbox_and_the_step_say_what_the_record_says(plug_in, tmp_path):
    plug_in(
        BASE
        + "    def send(self, state, step): return state, State(1.0 + 0 * state.theta)\n"
        + UPDATE
        + """absent = ~inbox.arrived
        return State(np.concatenate([
            (inbox.senders * absent).sum(axis=0), (inbox.senders * inbox.ages).sum(axis=0),
            ((inbox.weights + inbox.messages.theta[..., :1]) * absent).sum(axis=0),
            step.out_degree, step.sensor + 10 * step.round * inbox.own.theta[..., :1],
        ], axis=-1))"""
    )
    faults = [{"kind": "loss", "probability": 0.3}, {"kind": "delay", "by": 2, "probability": 0.5}]
    table = small(4, 20, 5, estimator=MINE, topology={"kind": "star"}, faults=faults)
    run = dremnet.run(table, out=tmp_path / "run")
    expected = np.zeros((20, 4, 5))
    expected[..., 3], expected[..., 4] = [3, 1, 1, 1], np.add.outer(range(10, 210, 10), range(1, 5))
    for k, entry in enumerate(read_lines(run.folder / "rounds.jsonl")):
        for sender, receiver in entry.get("missed", ()):
            expected[k, receiver - 1, 0] += sender
        for sender, receiver, age in entry.get("stale", ()):
            expected[k, receiver - 1, 1] += sender * age
    assert expected[..., :2].any(axis=(0, 1)).all()
    assert_array_equal(run.estimates[1:], expected)
    assert_array_equal(dremnet.simulate(table).estimates[1:], expected)


def test_fields_may_be_matrices_scalars_and_integers(plug_in, tmp_path):
    plug_in("""
from typing import NamedTuple
import numpy as np
import dremnet

class Sums(NamedTuple):
    gram: np.ndarray
    moment: np.ndarray
    seen: np.ndarray

class Information(dremnet.Algorithm, kind="information"):
    def start(self, theta):
        batch = theta.shape[:-1]
        return Sums(1e-9 * np.eye(2) + np.zeros((*batch, 2, 2)), 0 * theta, np.zeros(batch, int))
    def send(self, state, step):
        gram = state.gram + step.phi[..., None] * step.phi[..., None, :]
        state = Sums(gram, state.moment + step.phi * step.y, state.seen + 1)
        return state, state
    def update(self, state, step, inbox):
        return inbox.mean()._replace(seen=state.seen)
    def estimate(self, state):
        return np.linalg.solve(state.gram, state.moment[..., None])[..., 0]
    def diagnostics(self, state):
        return {"seen": [state.seen]}
""")
    table = small(topology={"kind": "line"}, estimator={"kind": "information"})
    run = dremnet.run(table, out=tmp_path / "run")
    built_in = dremnet.simulate(table | {"estimator": {"kind": "least-squares"}})
    assert_allclose(run.final, built_in.final, rtol=1e-8)
    assert_allclose(dremnet.simulate(table).final, built_in.final, rtol=1e-8)
    assert (run.summary["floats_per_message"], run.summary["sites"]["1"]) == (7, {"seen": [40]})


def test_options_arrive_the_same_everywhere(plug_in, tmp_path):
    options = {
        "hold": [0, 1],
        "day": datetime.date(2020, 2, 29),
        "huge": 10**30,
        "by_id": {1: 0.5, "two": [{3: [True]}]},
        "limit": float("inf"),
    }
    wanted = repr(options).replace("inf", "float('inf')")
    body = f"assert self.options == {wanted}; return State(state.theta + 1)"
    plug_in("import datetime" + BASE + UPDATE + body)
    table = small(1, 3, estimator=MINE | {"options": options})
    for run in (dremnet.run(table, out=tmp_path / "run"), dremnet.simulate(table, jobs=2)):
        assert run.final.tolist() == [[3, 3]]
    assert dremnet.load_run(tmp_path / "run").scenario.estimator.options == options
    assert dremnet.replay(tmp_path / "run").ok


def test_an_option_that_cannot_be_sent_is_named(plug_in, tmp_path):
    plug_in(BASE + "    pass")
    with pytest.raises(dremnet.InputError, match=r"options: \{1\} cannot be stored or sent"):
        dremnet.run(small(estimator=MINE | {"options": {"ids": {1}}}), out=tmp_path / "run")


@pytest.mark.parametrize(
    ("estimator", "warning"),
    [
        ({"kind": "lms", "mu": 0.01}, r"estimator.mu is ignored by .*'lms'.*estimator.step.gain"),
        ({"forgetting": 0.9}, r"estimator.forgetting is ignored.*extension=kreisselmeier"),
        ({"kind": "pooled", "step": {"gain": 3}}, r"estimator.step is ignored.*no step size"),
        ({"kind": "nlms", "compensation": 0.1}, r"estimator.compensation is ignored.*key of lms\."),
        ({"kind": "lms", "options": {"a": 1}}, r"estimator.options is ignored.*plug-ins"),
    ],
)
def test_a_key_that_the_kind_ignores_brings_a_warning_with_the_right_one(estimator, warning):
    with pytest.warns(UserWarning, match=warning):
        dremnet.load_scenario(small(estimator=estimator))


@pytest.mark.parametrize("kind", ["drem", "least-squares", "pooled", "lms", "nlms", "local-pe"])
def test_a_stored_scenario_holds_every_key_and_brings_no_warning(tmp_path, kind):
    stored = dremnet.load_scenario(small(estimator={"kind": kind})).resolved
    assert {"mu", "step", "order", "forgetting", "compensation"} <= stored["estimator"].keys()
    with warnings.catch_warnings(action="error"):
        assert dremnet.load_scenario(save(tmp_path, stored)).resolved == stored


def test_varying_an_ignored_key_warns_once(shell):
    given = save(shell.folder, small(rounds=3, estimator={"kind": "lms"}))
    output = shell.run("compare", given, "--vary", "estimator.mu=0.001,0.01,0.1", "--trials", 1)
    assert output.count("estimator.mu is ignored by the kind 'lms'") == 1
