"""Plug-ins as a researcher first writes them get right numbers, or a refusal with the cause."""

import json
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet
from dremnet.node.rounds import inputs
from dremnet.simulator import monte_carlo

from support.places import STORED
from support.random_scenarios import PLUG_INS, random_scenario
from support.scenarios import save, small

CASES = STORED / "cases" / "scenarios"
MORE = """
class LookingBack(dremnet.Source, kind="looking-back"):
    def regressors(self, rounds):
        lags = (range(rounds.start - lag, rounds.stop - lag) for lag in range(self.dimension))
        return np.concatenate([self.normal("input", earlier, 1) for earlier in lags], axis=-1)

class Misshapen(dremnet.Source, kind="misshapen"):
    def regressors(self, rounds):
        return np.ones((len(rounds), self.dimension))

class Gossip(Momentum, kind="gossip"):
    def send(self, state, step):
        masked = state.theta + 0.1 * step.normal("mask", state.theta.shape[-1])
        return state, Message(masked), step.uniform("speak", 1) < 0.3

class Coin(Momentum, kind="coin"):
    def send(self, state, step):
        return state, Message(state.theta), np.random.rand(*step.y.shape) < 0.5

class Unlucky(Momentum, kind="unlucky"):
    def update(self, state, step, inbox):
        theta, velocity = super().update(state, step, inbox)
        return State(theta * np.where(step.uniform("luck", 1) < 0.003, np.inf, 1), velocity)

class WholeNorm(Momentum, kind="whole-norm"):
    def send(self, state, step):
        return state, Message(state.theta), np.linalg.norm(state.theta - [2.5, -1]) > 1.5

class AllArrived(Momentum, kind="all-arrived"):
    def update(self, state, step, inbox):
        return super().update(state, step, inbox) if inbox.arrived.all() else state

class WholeClip(dremnet.Estimator, kind="whole-clip"):
    def adapt(self, theta, phi, y, alpha):
        gradient = phi * (y - np.sum(phi * theta, axis=-1, keepdims=True))
        return theta + alpha * gradient / (1 + np.linalg.norm(gradient))

class Counting(dremnet.Estimator, kind="counting"):
    calls = 0
    def adapt(self, theta, phi, y, alpha):
        self.calls += 1
        return theta + phi * (y - np.sum(phi * theta, axis=-1, keepdims=True)) / (9 + self.calls)

class Batched(dremnet.Estimator, kind="batched"):
    def adapt(self, theta, phi, y, alpha):
        return theta + alpha * phi * (y - np.einsum("ntd,ntd->nt", phi, theta)[..., None])

class LateDice(Momentum, kind="late-dice"):
    def update(self, state, step, inbox):
        theta, velocity = super().update(state, step, inbox)
        return State(theta + (step.round > 30) * np.random.default_rng().normal(), velocity)
"""
GENTLE = {"gain": 0.05, "power": 0}


@pytest.fixture(autouse=True)
def _plug_ins(plug_in):
    plug_in((CASES / "plugins.py").read_text(), "first.py")
    plug_in(PLUG_INS + MORE)


@pytest.mark.parametrize("command", [dremnet.simulate, dremnet.check, dremnet.compare, dremnet.run])
@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (CASES / "tapped.toml", "how the rounds are grouped.*To look back"),
        (CASES / "unseeded.toml", "'unseeded' draws unseeded"),
        (small(source={"kind": "misshapen"}), "shape"),
        (small(estimator={"kind": "coin"}), "draws unseeded"),
    ],
    ids=["memory", "unseeded", "shape", "coin"],
)
def test_a_faulty_plug_in_is_refused(command, scenario, cause, tmp_path):
    keys = {dremnet.run: {"out": tmp_path / "out"}, dremnet.compare: {"variants": {"own": {}}}}
    with pytest.raises(dremnet.DremnetError, match=cause):
        command(scenario, **keys.get(command, {}))


@pytest.mark.parametrize("source", [{"kind": "looking-back"}, {"kind": "fir", "correlation": 0.9}])
def test_a_delay_line_holds_its_earlier_inputs(source):
    scenario = dremnet.load_scenario(small(dimension=3, source=source))
    phi = inputs.make_source(scenario.setup()).measure(range(600)).phi
    assert_array_equal(phi[1:, ..., 1:], phi[:-1, ..., :-1])
    assert phi[0].all()


def test_the_bound_of_fir_is_that_of_its_toeplitz_covariance():
    source = {"kind": "fir", "correlation": 0.8, "noise_variance": 0.1}
    table = small(4, 300, 3, source=source, estimator={"kind": "pooled"})
    run = dremnet.simulate(table | {"topology": {"kind": "complete"}}, 300)
    covariance = 0.8 ** np.abs(np.subtract.outer(range(3), range(3)))
    closed_form = 0.1 * np.trace(np.linalg.inv(covariance)) / (4 * 300)
    assert run.cramer_rao[-1] == pytest.approx(closed_form, rel=0.02)
    assert run.mse[-1] == pytest.approx(closed_form, rel=0.2)


def test_seeded_chance_and_silence_are_alike_in_a_run_a_simulation_and_a_replay(tmp_path):
    faults = [{"kind": "loss", "probability": 0.2}, {"kind": "delay", "by": [0, 2]}]
    table = small(estimator={"kind": "gossip", "step": GENTLE}, faults=faults)
    run = dremnet.run(table, out=tmp_path / "run")
    assert_allclose(run.estimates, dremnet.simulate(table).estimates, atol=1e-12)
    assert dremnet.replay(run.folder).ok
    sent = dremnet.simulate(table | {"faults": []}, 200).messages_sent[-1]
    assert sent == pytest.approx(0.3 * 8 * 40, rel=0.03)


def test_replay_names_a_plug_in_that_draws_unseeded_numbers_late(shell, tmp_path):
    dremnet.simulate(small(estimator={"kind": "late-dice", "step": GENTLE}), out=tmp_path / "run")
    said = " ".join(shell.run("replay", "run", "--plugin", "mine.py", status=1).split())
    assert "cannot be verified: computed twice, round 31" in said
    assert "'late-dice' draws unseeded" in said


def test_compare_gives_a_plug_in_the_step_of_the_built_in_beside_it():
    both = dremnet.compare(CASES / "lms.toml", ["lms", "plain-lms"], trials=3)
    assert_allclose(both.runs["plain-lms"].mse, both.runs["lms"].mse)
    assert [row["settings"]["step"]["gain"] for row in both.table] == [0.01, 0.01]
    with pytest.warns(UserWarning, match="differs by default") as warned:
        dremnet.compare(small(), ["lms", "plain-lms"], trials=3)
    assert "0.05 for lms; 8/(k + 8) for plain-lms" in str(warned[0].message)


def test_check_sees_a_floor_and_no_floor_where_the_error_falls():
    def rate(*changes):
        findings = dremnet.check(
            dremnet.load_scenario(CASES / "extra-loss.toml", *changes)
        ).findings
        return next(finding for finding in findings if finding.topic == "rate")

    floor = dremnet.simulate(dremnet.load_scenario(CASES / "extra-loss.toml", seed=5), 300).mse[-1]
    found = rate({"rounds": 1000})
    assert found.severity == "warning"
    assert float(found.message.split("floor of about ")[1].split(". ")[0]) == pytest.approx(
        floor, 0.3
    )
    assert rate({"faults": [], "rounds": 300}).severity == "ok"


def test_no_remedy_switches_cooperation_off_in_disguise():
    said = str(dremnet.check(CASES / "liars.toml"))
    assert said.count("better off alone. Use --set topology.kind=isolated") == 1
    assert "trim=3" not in said or "reach" in said


def test_trials_that_overflow_are_counted_and_the_others_are_kept(shell, tmp_path):
    table = small(estimator={"kind": "unlucky", "step": GENTLE})
    with pytest.raises(dremnet.DremnetError, match="overflowed"):
        dremnet.simulate(table, 20)
    flags = "--keep-going", "--plugin", "mine.py", "--out", "kept"
    shell.run("simulate", save(tmp_path, table), "--trials", 20, *flags)
    left_out = json.loads((tmp_path / "kept" / "summary.json").read_text())["diverged_trials"]
    kept = dremnet.load_run(tmp_path / "kept")
    assert 0 < len(left_out) < 20 == len(left_out) + len(kept.trial_mse)
    lucky = dremnet.simulate(small(estimator={"kind": "momentum", "step": GENTLE}), 20).trial_mse
    assert_allclose(kept.trial_mse, np.delete(lucky, np.subtract(left_out, 1)))
    assert kept.mse[-1] == pytest.approx(kept.trial_mse.mean())
    assert dremnet.replay(tmp_path / "kept").ok
    compared = dremnet.compare(table, ["unlucky"], trials=20)
    assert compared.table[0]["diverged_trials"] == len(left_out)
    assert f"{len(left_out)} of 20" in compared.warnings()[0]


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"network": {"cutoff": 1}}, "network.cutoff"),
        ({"independent": ["topology"]}, "'topology' in independent"),
        ({"faults": [{"kind": "cut", "links": [[1, 3]]}]}, "faults[0], cut, 1 ↔ 3,"),
        ({"faults": [{"kind": "crash", "node": 1, "rounds": [41]}]}, "faults[0], sensor 1 down,"),
    ],
)
def test_a_setting_without_effect_is_named(shell, keys, named):
    said = shell.run("simulate", save(shell.folder, small(**keys)), "--out", "out")
    assert f"{named} has no effect" in said


@pytest.mark.parametrize(("cutoff", "is_said"), [(0.05, True), (0.2, False)])
def test_a_cutoff_that_loses_every_message_is_named(shell, cutoff, is_said):
    table = small(network={"cutoff": cutoff}, faults=[{"kind": "latency", "seconds": 0.1}])
    said = shell.run("simulate", save(shell.folder, table), "--out", "out")
    assert ("No message arrived" in said) == is_said


@pytest.mark.parametrize("trials", [1, 20])
@pytest.mark.parametrize("kind", ["whole-norm", "all-arrived", "whole-clip"])
def test_a_forgotten_axis_is_refused_though_only_real_rounds_show_it(kind, trials):
    faults = [{"kind": "loss", "probability": 0.1}]
    table = small(5, 100, estimator={"kind": kind, "step": GENTLE}, faults=faults)
    with pytest.raises(
        dremnet.InputError, match=r"one result alone in round .* along the last axis"
    ):
        dremnet.simulate(table, trials)


def test_an_estimator_with_a_memory_on_self_is_still_simulated():
    table = small(rounds=100, estimator={"kind": "counting", "step": GENTLE})
    assert dremnet.simulate(table, 5).mse[-1] < 0.2


def test_an_estimator_that_no_sensor_process_could_run_is_refused():
    with pytest.raises(dremnet.InputError, match=r"Batched fails for sensor 1 alone.*einstein"):
        dremnet.simulate(small(estimator={"kind": "batched", "step": GENTLE}), 5)


@pytest.mark.parametrize(("cutoff", "arrives"), [(0.15, True), (0.149, False)])
def test_latency_and_bandwidth_add_up_against_the_cutoff(cutoff, arrives):
    slow = [{"kind": "latency", "seconds": 0.1}, {"kind": "bandwidth", "bytes_per_second": 320}]
    table = small(faults=slow, network={"cutoff": cutoff})  # a message has 16 bytes
    compared = dremnet.compare(table, ["drem"], trials=2)
    assert compared.runs["drem"].summary["messages"]["delivered"] == 320 * arrives
    assert any("No message arrived" in text for text in compared.warnings()) != arrives
    assert dremnet.check(table).connected == arrives


def test_a_variant_does_not_rank_first_by_leaving_its_diverged_trials_out(shell, tmp_path):
    variants = {"sound": {"estimator.kind": "momentum", "estimator.step.gain": 0.002}}
    variants["risky"] = {"estimator.kind": "unlucky"}
    table = small(rounds=100, estimator={"kind": "momentum", "step": GENTLE})
    compared = dremnet.compare(table, variants=variants, trials=20)
    sound, risky = compared.table
    assert risky["diverged_trials"] and risky["mse"] is None
    assert compared.runs["risky"].mse[-1] < sound["mse"]
    axes = compared.plot("ranking")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["sound", "risky"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--vary", "network.cutoff=1,2"], "network.cutoff has no effect"),
        (["--vary", "faults.0.probability=0,0.5"], "varies a loss in one variant, and a sleep"),
    ],
)
def test_a_sweep_that_is_not_what_it_seems_is_named(shell, flags, said):
    variants = {"loss": {}, "sleep": {"faults": [{"kind": "sleep", "probability": 0.1}]}}
    table = small(faults=[{"kind": "loss", "probability": 0.1}], variants=variants)
    output = shell.run("compare", save(shell.folder, table), *flags, "--trials", 2, "--out", "out")
    assert " ".join(output.split()).count(said) == 1


def test_a_thinned_record_gives_the_same_seconds_to_a_level(shell):
    def cells(*flags):
        output = shell.run("compare", "radio", "--trials", 4, *flags, "--out", "o", "--overwrite")
        return next(line for line in output.splitlines() if line.startswith("NLMS")).split()

    assert float(cells("--record-every", 10)[-1]) == float(cells()[-1])


def varied_scenario(seed):
    table, draw = random_scenario(seed), random.Random(seed)
    table["rounds"] = 60
    if seed % 3 == 0:
        table["estimator"] = {"kind": draw.choice(["gossip", "extra"]), "step": GENTLE}
        table["topology"].pop("weights", None)
    if seed % 4 == 0 and "motion" not in table:
        table["source"] = {"kind": draw.choice(["fir", "looking-back"])}
    by_chance = [
        {"kind": "churn", "mtbf": 15, "mttr": 4},
        {"kind": "sleep", "probability": 0.3},
        {"kind": "delay", "by": [0, 3]},
    ]
    table["faults"].append(draw.choice(by_chance))
    return table


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "seeds", [range(16), pytest.param(range(300), marks=pytest.mark.lengthy)], ids=["few", "many"]
)
def test_no_result_depends_on_the_trials_the_batches_or_the_blocks(seeds, monkeypatch):
    for seed in seeds:
        table = varied_scenario(seed)
        whole = dremnet.simulate(table, 7, keep_going=True).trial_mse
        with monkeypatch.context() as patch:
            patch.setattr(inputs, "_BLOCK_ROUNDS", 7)
            patch.setattr(monte_carlo, "_BATCH_TRIALS", 1 + seed % 3)
            parts = dremnet.simulate(table, 4, keep_going=True).trial_mse
        assert_allclose(parts, whole[: len(parts)], rtol=1e-6, err_msg=f"seed {seed}")


def test_no_result_depends_on_the_jobs():
    table = varied_scenario(12)
    alone, shared = (dremnet.simulate(table, 1001, jobs=jobs) for jobs in (1, 200))
    assert_array_equal(alone.trial_mse, shared.trial_mse)
    assert_array_equal(alone.mse, shared.mse)
