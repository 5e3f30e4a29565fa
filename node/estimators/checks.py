"""Holds a user's `Algorithm` to the rules, with the same words wherever it runs.

Breaking a rule would otherwise give one result in the simulator and another on real processes.
"""

from collections import deque
from typing import Any

import numpy as np

from dremnet.node.common.arrays import ONLY_REAL, Floats, real
from dremnet.node.common.errors import InputError
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.fields import Fields, map_fields
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.step import Step

BATCH_RULE = (
    "The simulator adds leading axes for sensors and trials, so work along the last axis, "
    "as in np.sum(x, axis=-1, keepdims=True)."
)
_ALWAYS_INSPECTED = 64  # After this many calls, what `self` holds is inspected ever more rarely.


class Checked:
    """Calls an algorithm's methods, and checks what they give and what they leave behind."""

    def __init__(self, algorithm: Algorithm[Any, Any]) -> None:
        self._algorithm, self._name = algorithm, type(algorithm).__name__
        self._attributes = dict(vars(algorithm))
        self._contents = {name: content_of(value) for name, value in self._attributes.items()}
        self._first: dict[str, Fields] = {}  # a single sensor's first state and message
        self._calls = 0
        self.metric_names: list[str] | None = None
        self.is_tried = self.may_be_silent = False

    def start(self, theta: Floats) -> Fields:
        state = self._algorithm.start(_read_only(theta))
        return self._fields("start", "state", state, theta.shape[:-1])

    def send(self, state: Fields, step: Step) -> tuple[Any, ...]:
        given: tuple[Any, ...] = self._algorithm.send(state, step)
        batch = step.sensor.shape[:-1]
        if type(given) is not tuple or len(given) not in (2, 3):
            raise self._error(
                "send must return two things: the state, and then the message. A third may say "
                "whether the sensor speaks."
            )
        state = self._fields("send", "state", given[0], batch)
        message = self._fields("send", "message", given[1], batch)
        if len(given) == 2:
            return state, message
        if self.is_tried and not self.may_be_silent:
            raise self._error("send gave `speaks`, which it must then do from the first round on.")
        self.may_be_silent, speaks = True, np.asarray(given[2])
        if speaks.dtype != bool:
            raise self._error("send gave `speaks` as other than True and False.")
        if speaks.ndim:
            self._require_shape("send gave `speaks`", speaks, batch, (1,))
        return state, message, np.broadcast_to(speaks, (*batch, 1))

    def update(self, state: Fields, step: Step, inbox: Inbox[Any]) -> Fields:
        state = inbox._apply(self._update, state, step)
        return map_fields(_read_only, state)

    def _update(self, state: Fields, step: Step, inbox: Inbox[Any]) -> Fields:
        state = self._algorithm.update(state, step, inbox)
        return self._fields("update", "state", state, step.sensor.shape[:-1])

    def estimate(self, state: Fields) -> Floats:
        theta = real(self._algorithm.estimate(state), f"{self._name}.estimate gave")
        batch = state[0].shape[: state[0].ndim - self._first["state"][0].ndim]
        self._require_shape("estimate gave an array", theta, batch, (self._algorithm.dimension,))
        self._require_no_state_on_self("estimate")
        return theta

    def metrics(self, state: Fields, step: Step, truth: Floats) -> Floats:
        """Call the algorithm's `metrics`, and return [..., metric], with NaN where not finite."""
        batch = step.sensor.shape[:-1]
        given = self._algorithm.metrics(map_fields(_read_only, state), step, truth)
        if not (isinstance(given, dict) and all(isinstance(name, str) for name in given)):
            raise self._error("metrics must return a dictionary of arrays, with names as its keys.")
        if self.metric_names is None:
            self.metric_names = list(given)
        if given.keys() != set(self.metric_names):
            raise self._error("metrics must give the same names in every round. NaN is no value.")
        self._require_no_state_on_self("metrics")
        values = np.empty((*batch, len(given)))
        for index, name in enumerate(self.metric_names):
            metric = real(given[name], f"{self._name}.metrics gave '{name}' as")
            self._require_shape(f"metrics gave '{name}'", metric, batch, (1,))
            values[..., index] = metric[..., 0]
        return np.where(np.isfinite(values), values, np.nan)

    def require_repeatable(self, first: Floats, others: list[Floats]) -> None:
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise self._error(
                "it draws unseeded random numbers, as the same rounds came out in two ways. "
                "Draw them with step.uniform or step.normal."
            )

    def require_alike(self, alone: Floats, in_batch: Floats, methods: str) -> None:
        size = np.fmax.reduce(np.abs(alone), initial=0)
        if not np.allclose(alone, in_batch, rtol=0, atol=1e-6 * size, equal_nan=True):
            raise self._error(
                f"{methods} a sensor one result alone, and another among others. {BATCH_RULE}"
            )
        self.is_tried = True

    def _fields(self, method: str, role: str, given: Any, batch: tuple[int, ...]) -> Fields:
        self._require_no_state_on_self(method)
        if not getattr(given, "_fields", None):
            raise self._error(
                f"{method} must give its {role} as a NamedTuple of arrays, "
                f"not as {type(given).__name__}."
            )
        fields = map_fields(_read_only, given)
        first = self._first.setdefault(role, fields)
        names = given._fields
        if names != first._fields:  # type: ignore[attr-defined]
            raise self._error(
                f"{method} gave a {type(given).__name__} as its {role}, "
                f"where a {type(first).__name__} is due."
            )
        for name, values, single in zip(names, fields, first, strict=True):
            if values.dtype.kind == "c":
                raise self._error(f"{method} gave {role}.{name} as complex numbers. {ONLY_REAL}")
            if values.dtype.kind not in "biuf":
                raise self._error(f"{method} gave {role}.{name} as other than real numbers.")
            self._require_shape(f"{method} gave {role}.{name}", values, batch, single.shape)
        return fields

    def _require_shape(
        self, what: str, values: Floats, batch: tuple[int, ...], due: tuple[int, ...]
    ) -> None:
        if values.shape == batch + due:
            return
        if values.shape[: len(batch)] != batch:
            raise self._error(f"{what} without the leading axes of its arguments. {BATCH_RULE}")
        given = values.shape[len(batch) :]
        raise self._error(
            f"{what} of the shape {_show(given)}, where {_show(due)} is due. {BATCH_RULE}"
        )

    def _require_no_state_on_self(self, method: str) -> None:
        self._calls = calls = self._calls + 1
        inspected = calls <= _ALWAYS_INSPECTED or not calls & (calls - 1)
        for name, value in vars(self._algorithm).items():
            if name not in self._attributes and is_cached(self._algorithm, name):
                continue
            rebound = self._attributes.get(name, self) is not value
            if rebound or (inspected and content_of(value) != self._contents[name]):
                raise self._error(
                    f"{method} keeps state in self.{name}. A round may be done again after a "
                    "fault, and one object serves many sensors, so make it a field of the state."
                )

    def _error(self, text: str) -> InputError:
        return InputError(f"{self._name}.{text}")


def _read_only(values: Any) -> Any:
    """Return a read-only view, as a round that is done again needs the earlier state unchanged."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def _show(shape: tuple[int, ...]) -> str:
    return f"[{', '.join(['...', *map(str, shape)])}]"


def is_cached(plugin: object, name: str) -> bool:
    """Whether the attribute belongs to a cached property, which is no state."""
    return hasattr(getattr(type(plugin), name, None), "func")


def content_of(value: Any, depth: int = 4) -> Any:
    """Something to compare, which changes if the value is changed in place."""
    if isinstance(value, np.ndarray):
        return hash(value.tobytes())
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if depth and isinstance(value, dict):
        return [(key, content_of(item, depth - 1)) for key, item in value.items()]
    if depth and isinstance(value, list | tuple | set | deque):
        return [content_of(item, depth - 1) for item in value]
    return repr(value) if isinstance(value, int | float | str) else id(value)
