"""Checks a user's `Algorithm`, both in made-up rounds before a run and at each call."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import ONLY_REAL, Floats, real
from dremnet.node.common.plugin_checks import BATCH_RULE, Watch
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.fields import FieldLayout, Fields, map_fields
from dremnet.node.estimators.inbox import Arrivals, Inbox, InLinks
from dremnet.node.estimators.step import Step

# The content of the algorithm's attributes is checked in this many calls, then at powers of two.
_ALWAYS_INSPECTED = 64
_REPEATS = 5  # several, as an unseeded random draw may come out the same way twice


class Checked:
    """Calls an algorithm's methods, and checks what they give and what they leave behind."""

    def __init__(self, algorithm: Algorithm[Any, Any]) -> None:
        self._algorithm = algorithm
        self._watch = Watch(algorithm, "sensors, so make it a field of the state")
        self._name, self._error = self._watch.name, self._watch.error
        self._first: dict[str, Fields] = {}  # a single sensor's first state and message
        self._calls = 0
        self.metric_names: list[str] | None = None
        self._is_tried = self.may_be_silent = False

    def try_out(self, layout: FieldLayout[Any], steps: list[Step]) -> None:
        """Run these made-up steps alone and in a batch, so that a mistake shows before a run."""
        alone = self._rehearse(layout, [step._at((0, -1)) for step in steps])
        batch = [step._at((slice(1),)) for step in steps]
        together = self._rehearse(layout, batch)
        for _ in range(_REPEATS):
            for method, again in self._rehearse(layout, batch).items():
                self._watch.require_repeatable(method, together[method], again)
        # Messages are not compared, as any difference in them shows in the estimate.
        for method, (one, *_) in alone.items():
            among_others = together[method][0][0, -1]
            size = np.fmax.reduce(np.abs(one), initial=0)
            if not np.allclose(one, among_others, rtol=0, atol=1e-6 * size, equal_nan=True):
                raise self._watch.mixing_error(method, "a sensor")
        self._is_tried = True

    def _rehearse(self, layout: FieldLayout[Any], steps: list[Step]) -> dict[str, list[Floats]]:
        """Run the steps with each sensor hearing only itself. Return the outputs by method name."""
        theta = steps[0].H[..., 0, :]  # Any random vector will do as the first estimate.
        state = self.start(theta)
        both = np.ones((2, *theta.shape[:-1], 1), dtype=np.int64)
        links = InLinks(both, both / 2, both > 0, 0 * both)
        sent = []
        for step in steps:
            state, message, *speaks = self.send(state, step)
            own = layout.pack(message, theta.shape[:-1])
            sent += [own, *speaks]
            inbox = Inbox(layout, [Arrivals(np.stack([own, own]), links, own)])
            state = self.update(state, step, inbox)
        metrics = self.metrics(state, step, truth=step.normal("made up", theta.shape[-1]))
        return {"update or send": [self.estimate(state), *sent], "metrics": [metrics]}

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
        if self._is_tried and not self.may_be_silent:
            raise self._error("send gave `speaks`, which it must then do from the first round on.")
        self.may_be_silent, speaks = True, np.asarray(given[2])
        if speaks.dtype != bool:
            raise self._error("send gave `speaks` as other than True and False.")
        if speaks.ndim:
            self._require_shape("send gave `speaks`", speaks, batch, (1,))
        return state, message, np.broadcast_to(speaks, (*batch, 1))

    def update(self, state: Fields, step: Step, inbox: Inbox[Any]) -> Fields:
        return map_fields(_read_only, inbox._apply(self._update, state, step))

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
        self._watch.require_no_state(method, by_content=False)
        if calls <= _ALWAYS_INSPECTED or calls.bit_count() == 1:
            self._watch.require_no_state(method)


def _read_only(values: Any) -> Any:
    """Return a read-only view, as a round that is done again needs the earlier state unchanged."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def _show(shape: tuple[int, ...]) -> str:
    return f"[{', '.join(['...', *map(str, shape)])}]"
