"""The scenarios that a comparison sets side by side."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from itertools import islice, permutations, product
from typing import Any, NamedTuple

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.estimator import EstimatorSection
from dremnet.coordinator.scenario.overrides import dotted, parse_value, plain, variant_label
from dremnet.coordinator.scenario.warnings import settings_without_effect
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import find_kind, is_built_in
from dremnet.node.estimators import ESTIMATORS

MAX_VARIANTS = 1000
_CONSTANT_STEP = {"gain": 1.0, "power": 0.0}
# These are chosen for the scenario's links and faults, so they carry over to each estimator.
_REMEDIES = ("combine", "huber", "weighting", "trigger")
_FOR_ALL = ("bits", "trim", *_REMEDIES)
_TUNING = ("step", "order", "mu")
NAMED: dict[str, dict[str, Any]] = {
    "drem": {"kind": "drem", "extension": "window"},
    "kreisselmeier": {"kind": "drem", "extension": "kreisselmeier"},
    "least-squares": {"kind": "least-squares"},
    "lms": {"kind": "lms"},
    "nlms": {"kind": "nlms"},
    "matveev": {"kind": "drem", "extension": "window", "step": _CONSTANT_STEP},
    "local-pe": {"kind": "local-pe", "extension": "window"},
}


class Variant(NamedTuple):
    label: str
    scenario: Scenario
    series: str = ""  # the label without the varied `values`
    values: Mapping[str, Any] = {}


def make_variants(
    scenario: Scenario,
    estimators: Sequence[str] = (),
    vary: Mapping[str, Iterable[Any]] | None = None,
    shared: Mapping[str, Any] | None = None,
    warn: Callable[[str], None] = lambda _: None,
    named: Mapping[str, Mapping[str, Any]] | None = None,
) -> list[Variant]:
    """Each `named` set of changes, with each estimator and each combination of values.

    The sets are the scenario's own by default. With nothing to vary, all the usual estimators run.
    `shared` are changes that every estimator gets, even one that takes no tuning from the scenario.
    """
    values = {key: _as_list(key, choices) for key, choices in (vary or {}).items()}
    _refuse_cancelling(values, estimators)
    named = (scenario.variants or {}) if named is None else named
    tracks = scenario.estimator.kind == "kalman" or scenario.dynamics.kind == "linear"
    usual = [*NAMED, "kalman"] if tracks else list(NAMED)
    names: Sequence[str] = estimators or ([""] if values or named else usual)
    if len(names) * len(named or [0]) * math.prod(map(len, values.values())) > MAX_VARIANTS:
        raise InputError(f"A comparison has at most {MAX_VARIANTS:,} variants. Vary less.")
    variants: dict[str, Variant] = {}
    warnings: list[str] = []
    lacking: dict[str, dict[str, None]] = {}  # by setting, the estimators that do not inherit it
    sets = _labelled_changes(named)
    for (title, own), name, *chosen in product(sets, names, *values.values()):
        varied = dict(zip(values, chosen, strict=True))
        series = ", ".join(filter(None, [title, name]))
        label, of_variant = variant_label(series, varied), list[str]()
        if label in variants:
            raise InputError(f"'{label}' is listed twice.")
        # A table is set before the keys in it, so that both apply.
        nested = dict(sorted(varied.items(), key=lambda change: len(_path(change[0]))))
        switch = _switch_to(name, scenario, shared or {}) if name else {}
        changes = _in_turn(switch, dotted(own), nested, {"variants": None})
        try:
            loaded = load_scenario(scenario, changes, of_variant.append)
        except InputError as error:
            if estimators or values or named or (name == names[-1] and not variants):
                raise InputError(f"With {label}: {error}") from error
            warnings.append(f"{label} is left out. {error}")
            continue
        variants[label] = Variant(label, loaded, series, varied)
        # A variant that changes the kind is not warned that the scenario's tuning is ignored.
        base = [f"estimator.{key}" for key in _TUNING if "estimator.kind" in dotted(own)]
        excused = [f"{key} is ignored" for key in base if key not in changes]
        if "estimator.combine" in values:  # Only some of the varied rules use the scenario's trim.
            excused.append("estimator.trim")
        warnings += [text for text in of_variant if not text.startswith(tuple(excused))]
        for key in _REMEDIES if name else ():
            is_wanted = scenario.estimator.uses(key) and f"estimator.{key}" not in changes
            if is_wanted and getattr(scenario.estimator, key) != getattr(loaded.estimator, key):
                lacking.setdefault(key, {})[name] = None
    made = _with_equal_rounds(list(variants.values()))
    _refuse_overridden(made, values, estimators, named)
    for warning in dict.fromkeys([*warnings, *_joint_warnings(made, values, lacking)]):
        warn(warning)
    return made


def _in_turn(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Merge layers of changes. They apply in order, so a key that is set again moves to the end."""
    changes: dict[str, Any] = {}
    for layer in layers:
        changes = {key: value for key, value in changes.items() if key not in layer} | dict(layer)
    return changes


def _path(key: str) -> list[str]:
    return re.findall(r"[^.\[\]]+", key)


def _with_equal_rounds(variants: list[Variant]) -> list[Variant]:
    """Give each variant one row a round, if their estimators' default batches of rows differ."""
    sources = [each.scenario.source for each in variants]
    open_ = [s for s in sources if s.is_data and "rows_per_round" not in s.model_fields_set]
    if len({dict(source)["rows_per_round"] for source in open_}) < 2:
        return variants
    return [
        each._replace(scenario=load_scenario(each.scenario, {"source.rows_per_round": 1}))
        if any(each.scenario.source is source for source in open_)
        else each
        for each in variants
    ]


def _refuse_cancelling(values: Mapping[str, list[Any]], estimators: Sequence[str]) -> None:
    """Refuse to vary a setting in two ways at once, as a label would name two values of it."""
    for outer, inner in permutations(values, 2):
        whole, part = _path(outer), _path(inner)
        is_within = part[: len(whole)] == whole
        if is_within and any(_holds(value, part[len(whole) :]) for value in values[outer]):
            raise InputError(
                f"{inner} is varied, and so is {outer}, which sets it too. Leave it out of one."
            )
    key = "estimator" if "estimator" in values else "estimator.kind"
    if estimators and key in values:
        raise InputError(f"{key} is varied, which undoes the choice of estimators. Give only one.")


def _holds(value: Any, path: list[str]) -> bool:
    if isinstance(value, list):
        value = {str(index): item for index, item in enumerate(value)}
    return not path or (
        isinstance(value, dict) and path[0] in value and _holds(value[path[0]], path[1:])
    )


def _refuse_overridden(
    variants: Sequence[Variant],
    keys: Iterable[str],
    estimators: Sequence[str],
    named: Mapping[str, Mapping[str, Any]],
) -> None:
    """Refuse two variants that are the same run because their only difference is overridden."""
    own = [_path(key) for changes in named.values() for key in dotted(changes)]
    chosen = [["estimator", key] for name in estimators for key in NAMED.get(name, ["kind"])]
    later = [*product(map(_path, keys), own + chosen), *product(own, chosen)]
    overriding = [path for path, earlier in later if earlier[: len(path)] == path]
    labels: dict[str, str] = {}
    for variant in variants if overriding else ():
        first = labels.setdefault(repr(variant.scenario.resolved), variant.label)
        if first != variant.label:
            raise InputError(
                f"'{first}' and '{variant.label}' would be the same run, as "
                f"{'.'.join(overriding[0])} is set twice. Set it in one place."
            )


def settings_used(scenario: Scenario) -> dict[str, Any]:
    """The estimator's kind, and each setting that it reads."""
    table, kind = scenario.estimator.used(), scenario.estimator.kind
    if not is_built_in(ESTIMATORS[kind]):  # A plug-in is given every key, but uses few.
        given = scenario.estimator.model_dump(exclude_defaults=True)
        table = {key: value for key, value in table.items() if key in ("step", "order", *given)}
    return {"kind": kind} | {key: value for key, value in table.items() if value != {}}


def show_setting(value: Any) -> str:
    """A setting as text. A step size is shown as its formula, such as "1.8/k"."""
    if isinstance(value, dict) and "gain" in value:
        gain, offset, power = (show_setting(value[key]) for key in ("gain", "offset", "power"))
        k = "k" if offset == "0" else f"(k + {offset})"
        formula = {"0": gain, "1": f"{gain}/{k}"}.get(power, f"{gain}/{k}^{power}")
        return f"min({formula}, {show_setting(value['max'])})" if "max" in value else formula
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={show_setting(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{list_some(list(map(show_setting, value)), ', ')}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _joint_warnings(
    variants: Sequence[Variant], keys: Iterable[str], lacking: Mapping[str, Iterable[str]]
) -> Iterator[str]:
    """The warnings that come from setting the variants side by side."""
    scenarios = [each.scenario for each in variants]
    idle = [
        {text.split()[0].rstrip(","): text for text in settings_without_effect(each)}
        for each in scenarios
    ]
    # A setting is without effect only if it does nothing in any variant.
    yield from (text for key, text in idle[0].items() if all(key in each for each in idle))
    for key in keys:
        # A varied fault is named by its index, where variants may have faults of different kinds.
        if found := re.match(r"faults[.\[](\d+)]?\.(?!kind)", key):
            kinds = dict.fromkeys(each.faults[int(found[1])].kind for each in scenarios)
            if len(kinds) > 1:
                yield f"{key} varies a {' in one variant, and a '.join(kinds)} in another."
    # More exchanges can leave a variant fewer measurements, and so seem to do harm.
    counts = {each.time_steps or 0 for each in scenarios}
    if len({each.exchanges for each in scenarios}) > 1 and len(counts) > 1:
        yield (
            f"The variants take from {min(counts):,} to {max(counts):,} measurements, as each "
            "exchange uses up a round. To give all the same measurements, write [variants] that "
            f"each set exchanges = L and rounds = {max(counts)} × L."
        )
    for key, names in lacking.items():
        yield f"The scenario's estimator.{key} does not apply to {', '.join(names)}."
    yield from _unequal_tuning(variants)


def _unequal_tuning(variants: Sequence[Variant]) -> Iterator[str]:
    """A sentence for each key of the tuning that differs because a default filled it in."""
    settings = [settings_used(each.scenario) for each in variants]
    for key in _TUNING:
        users: dict[str, dict[str, None]] = {}  # by value
        has_default = False
        for variant, used in zip(variants, settings, strict=True):
            if key in used:
                value = show_setting(used[key])
                users.setdefault(value, {})[variant.series or variant.label] = None
                has_default |= getattr(variant.scenario.estimator, key) is None
        if len(users) > 1 and has_default:
            each = "; ".join(f"{value} for {', '.join(who)}" for value, who in users.items())
            yield (
                f"estimator.{key} differs by default: it is {each}. "
                f"To give all the same one, add --set estimator.{key}=VALUE."
            )


def _labelled_changes(
    named: Mapping[str, Mapping[str, Any]],
) -> list[tuple[str, Mapping[str, Any]]]:
    if not isinstance(named, Mapping):
        raise InputError("variants must map labels to changes.")
    for label, changes in named.items():
        if isinstance(changes, Mapping) and any(str(key)[:1].isdigit() for key in changes):
            raise InputError(f'variants.{label}: a label with a dot needs quotes, as in "p0.5".')
        if not (isinstance(label, str) and label.strip() and isinstance(changes, Mapping)):
            raise InputError(
                f"variants: {label!r} must be a label with a table of changes, as in "
                '{"CTA": {"estimator.order": "cta"}}.'
            )
    return list(named.items()) or [("", {})]


def parse_variation(text: str) -> tuple[str, list[Any]]:
    """Parse KEY=V1,V2, where a value may be a TOML list or table with commas of its own."""
    key, equals, listed = text.partition("=")
    if not (equals and key.strip() and listed.strip()):
        raise InputError(f"'{text}' is not KEY=V1,V2. For example: --vary topology.radius=1,3,10")
    values, pieces = [], []
    for piece in listed.split(","):
        pieces.append(piece)
        try:
            values.append(parse_value(",".join(pieces)))
            pieces = []
        except InputError:
            if not pieces[0].strip():
                raise InputError(f"'{text}' has an empty value. Remove the spare comma.") from None
    if pieces:
        parse_value(",".join(pieces))  # This raises the error that the loop passed over.
    return key.strip(), values


def _switch_to(name: str, scenario: Scenario, shared: Mapping[str, Any]) -> dict[str, Any]:
    """The changes that switch to the estimator `name`.

    A step size or μ that suits one estimator can ruin another, so an unrelated one gets defaults.
    """
    find_kind(dict.fromkeys([*NAMED, *ESTIMATORS]), "estimator", name)
    wanted, own = NAMED.get(name, {"kind": name}), scenario.estimator
    stranger = EstimatorSection(kind=wanted["kind"], extension=wanted.get("extension", "window"))
    related = _family(stranger) == _family(own)
    # If θ drifts, forgetting is chosen to suit the drift, so it carries over to any estimator.
    for_all = (*_FOR_ALL, "forgetting") if scenario.drift else _FOR_ALL
    table = {
        key: value
        for key, value in own.model_dump(exclude_none=True).items()
        if key == "initial"
        or (related and stranger.uses(key))
        or (key in for_all and stranger.uses("combine" if key == "trim" else key))
    }
    if not (related or is_built_in(ESTIMATORS[stranger.kind])):
        # A plug-in has no defaults of its own, so it runs as the scenario's estimator does.
        for key, value in settings_used(scenario).items():
            if key in ("step", "order") and stranger.uses(key):
                table[key] = value
    if wanted["kind"] != "pooled" and table.get("weighting") == "estimated":
        del table["weighting"]
    defining = {f"estimator.{key}": value for key, value in wanted.items()}
    kept = {key: value for key, value in shared.items() if key not in defining}
    return {"estimator": table} | kept | defining


def _family(estimator: EstimatorSection) -> str:
    """A name shared by estimators that can share their tuning: the extension, or else the kind."""
    return estimator.extension if estimator.uses("extension") else estimator.kind


def _as_list(key: str, choices: Any) -> list[Any]:
    if isinstance(choices, Iterator | Set | range):
        choices = list(islice(choices, MAX_VARIANTS + 1))  # One more shows that there are too many.
    values = plain(choices)
    if not (isinstance(values, list) and values):
        raise InputError(f"{key}: needs a list of values to compare, not {choices!r}.")
    return values
