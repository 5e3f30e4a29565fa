"""The table `source.noise`: the shape of the measurement noise."""

from typing import Annotated

from pydantic import Field, SerializeAsAny

from dremnet.coordinator.scenario.section import Probability, Section, by_kind, no_other_kind


class Noise(Section):
    kind: str


class StudentT(Noise):
    dof: Annotated[float, Field(gt=2)] = 3.0  # with fewer degrees of freedom it has no variance


class Outliers(Noise):
    probability: Probability = 0.05
    scale: Annotated[float, Field(ge=1)] = 30.0


_NOISES: dict[str, type[Section]] = {
    "gaussian": Noise,
    "laplace": Noise,
    "uniform": Noise,
    "student-t": StudentT,
    "outliers": Outliers,
}
AnyNoise = Annotated[SerializeAsAny[Noise], by_kind(_NOISES, no_other_kind(_NOISES))]
