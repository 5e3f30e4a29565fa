"""The scenarios that a comparison sets side by side."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from itertools import product
from typing import Any, NamedTuple

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.estimator import EstimatorSection
from dremnet.coordinator.scenario.overrides import parse_value, plain
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import find_kind, is_built_in
from dremnet.node.estimators import ESTIMATORS

MAX_VARIANTS = 1000
_CONSTANT_STEP = {"gain": 1.0, "power": 0.0}
# These answer to the scenario's links and faults, and mean the same for each kind that has them.
_FOR_ALL = ("bits", "combine", "trim", "huber", "weighting")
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


def make_variants(
    scenario: Scenario,
    estimators: Sequence[str] = (),
    vary: Mapping[str, Iterable[Any]] | None = None,
    shared: Mapping[str, Any] | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> list[Variant]:
    """Each estimator with each combination of values. With neither, all the named estimators.

    `shared` are changes that every estimator gets, even one that takes no tuning from the scenario.
    """
    values = {key: _as_list(key, choices) for key, choices in (vary or {}).items()}
    names: Sequence[str | None] = estimators or ([None] if values else list(NAMED))
    if len(names) * math.prod(map(len, values.values())) > MAX_VARIANTS:
        raise InputError(f"A comparison has at most {MAX_VARIANTS:,} variants. Vary less.")
    variants, warnings = [], list[str]()
    lacking: dict[str, dict[str, None]] = {}  # by key, the estimators that cannot take it over
    for name, *chosen in product(names, *values.values()):
        changes = dict(zip(values, chosen, strict=True))
        parts = [f"{key}={_show(value)}" for key, value in changes.items()]
        label = ", ".join([name, *parts] if name else parts)
        if name:
            changes = _switch_to(name, scenario, shared or {}) | changes
        try:
            variants.append(Variant(label, load_scenario(scenario, changes, warnings.append)))
            for key in _lost_remedies(scenario, variants[-1].scenario, changes) if name else ():
                lacking.setdefault(key, {})[str(name)] = None
        except InputError as error:
            if estimators or values or (name == names[-1] and not variants):
                raise InputError(f"With {label}: {error}") from error
            warnings.append(f"{label} is left out. {error}")
    for key, those in lacking.items():
        warnings.append(f"The scenario's estimator.{key} does not apply to {', '.join(those)}.")
    for warning in dict.fromkeys(warnings):
        # Where the rule is varied, the scenario's trim is there for one of the variants.
        if not ("estimator.combine" in values and warning.startswith("estimator.trim")):
            warn(warning)
    label, count = Counter(variant.label for variant in variants).most_common(1)[0]
    if count > 1:
        raise InputError(f"'{label}' is listed twice.")
    return variants


def parse_variation(text: str) -> tuple[str, list[Any]]:
    """KEY=V1,V2, where a value may be a TOML list or table with commas of its own."""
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
        parse_value(",".join(pieces))
    return key.strip(), values


def _switch_to(name: str, scenario: Scenario, shared: Mapping[str, Any]) -> dict[str, Any]:
    """A step size or μ that suits one estimator can ruin another, so strangers get defaults."""
    find_kind(dict.fromkeys([*NAMED, *ESTIMATORS]), "estimator", name)
    wanted, own = NAMED.get(name, {"kind": name}), scenario.estimator
    stranger = EstimatorSection(kind=wanted["kind"], extension=wanted.get("extension", "window"))
    related = _family(stranger) == _family(own)
    # A memory answers to the drift, if there is one. Otherwise it is tuning.
    for_all = (*_FOR_ALL, "forgetting") if scenario.drift else _FOR_ALL
    table = {
        key: value
        for key, value in own.model_dump(exclude_none=True).items()
        if key == "initial"
        or (related and stranger.settings.uses(key))
        or (key in for_all and stranger.settings.uses("combine" if key == "trim" else key))
    }
    if wanted["kind"] != "pooled" and table.get("weighting") == "estimated":
        del table["weighting"]
    defining = {f"estimator.{key}": value for key, value in wanted.items()}
    kept = {key: value for key, value in shared.items() if key not in defining}
    return {"estimator": table} | kept | defining


def _lost_remedies(scenario: Scenario, variant: Scenario, changes: Mapping[str, Any]) -> list[str]:
    """The scenario's answers to bad sensors that a variant runs without, unasked."""
    return [
        key
        for key in ("combine", "huber", "weighting")
        if f"estimator.{key}" not in changes
        and scenario.estimator.settings.uses(key)
        and getattr(scenario.estimator, key) != getattr(variant.estimator, key)
    ]


def _family(estimator: EstimatorSection) -> str:
    """Estimators that mix share their tuning if they have the same extension."""
    mixes = is_built_in(ESTIMATORS[estimator.kind]) and estimator.settings.uses("extension")
    return estimator.extension if mixes else estimator.kind


def _as_list(key: str, choices: Any) -> list[Any]:
    values = plain(list(choices) if isinstance(choices, Iterator | Set) else choices)
    if not (isinstance(values, list) and values):
        raise InputError(f"{key}: needs a list of values to compare, not {choices!r}.")
    return values


def _show(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
