"""What a study asks of its passages, and the variables that answer it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.quantiles import Curve, quantiles
from qsweep.model.arrays import xp
from qsweep.runtime.padding import bucket
from qsweep.solvers.interface import Problem


class Places(NamedTuple):
    """Each is [value, 1], and empty if no variable needs it."""

    times: Any
    quantiles: Any
    laplace: Any


class Request(NamedTuple):
    places: Places
    moments: int  # the highest
    tolerance: float

    @property
    def sensitivity(self) -> float:
        """How much more a truncation disturbs these answers than it does the mean jobs."""
        rarest = 1 - self.places.quantiles.max(initial=0)
        higher = (40.0 ** (order - 1) / math.factorial(order) for order in range(self.moments + 1))
        return max(1.0, 0.1 / rarest, *higher)

    @property
    def described(self) -> tuple:
        """For the shape of a stage. The `repr` of a long array leaves entries out."""
        return [each.tolist() for each in self.places], self.moments, self.tolerance

    @property
    def padded(self) -> Places:
        return Places(*(_padded(each) for each in self.places))

    def trimmed(self, answers: "Answers", lanes: int) -> "Answers":
        return Answers(*(each[:n, :lanes] for each, n in zip(answers, self._counts, strict=True)))

    @property
    def _counts(self) -> tuple[int, ...]:
        times, levels, arguments = map(len, self.places)
        return times, times, levels, self.moments, arguments


class Answers(NamedTuple):
    """Each is [value, lane]."""

    tail: Any
    density: Any
    quantiles: Any
    moments: Any
    transform: Any


def request_of(problem: Problem) -> Request:
    def listed(dimension: str) -> np.ndarray:
        return np.array(problem.report.get(dimension, ()), float).reshape(-1, 1)

    orders = {"passage_mean": 1, "passage_variance": 2}
    needed = [orders.get(name, 0) for name in problem.metrics]
    highest = int(max(*needed, listed("moment").max(initial=0)))
    places = Places(listed("time"), listed("quantile"), listed("laplace"))
    return Request(places, highest, problem.tolerance)


def answers_from(
    places: Places,
    curve: Curve,
    moments: Array,
    transform: Callable[[Array], Array],
    is_fixed: bool = False,
) -> Answers:
    """Inside a program. The first of the `moments` is where the search for quantiles begins."""
    nothing = jnp.zeros((0, moments.shape[1]))
    return Answers(
        *(curve(places.times) if len(places.times) else (nothing, nothing)),
        quantiles(curve, places.quantiles, moments[0], is_fixed)
        if len(places.quantiles)
        else nothing,
        moments,
        transform(places.laplace) if len(places.laplace) else nothing,
    )


def metrics_from(answers: Answers, problem: Problem) -> dict[str, np.ndarray]:
    """[..., 1, lane], of those that these answers hold."""
    tail, moments = (
        answers.tail + xp.fixed(xp.clip(answers.tail, 0, 1) - answers.tail),
        answers.moments,
    )
    found = {
        "passage_cdf": 1 - tail,
        "passage_tail": tail,
        "passage_density": answers.density,
        "passage_quantile": answers.quantiles,
        "passage_laplace": answers.transform,
    }
    found = {name: values for name, values in found.items() if len(values)}
    if len(moments) > 0:
        found["passage_mean"] = moments[0]
        found["passage_moment"] = moments[np.array(problem.report.get("moment", ()), int) - 1]
    if len(moments) > 1:
        found["passage_variance"] = moments[1] - moments[0] ** 2
    return {name: values[..., None, :] for name, values in found.items() if name in problem.metrics}


def _padded(values: np.ndarray) -> np.ndarray:
    length = max(bucket(len(values), 8), 4) if len(values) else 0
    return np.pad(values, ((0, length - len(values)), (0, 0)), "edge" if length else "constant")
