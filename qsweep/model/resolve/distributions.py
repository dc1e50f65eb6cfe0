"""Resolve the shape of a random time."""

import numpy as np

from qsweep.model import schema
from qsweep.model.errors import StudyError, unknown
from qsweep.model.graphs import reached
from qsweep.model.network import Distribution, MeasuredTimes
from qsweep.model.quantities import Domain, Quantity, derived, require_sum_of_one, sum_tree
from qsweep.model.resolve.scope import Scope

# The keys of each type of distribution. `means` may stand for `rates`.
SHAPES = {
    "exponential": (),
    "fitted": ("scv",),
    "erlang": ("phases",),
    "erlang-mixture": ("phases", "probabilities"),
    "hyperexponential": ("probabilities", "rates"),
    "coxian": ("probabilities", "rates"),
    "phase-type": ("probabilities", "generator"),
    "map": ("generator", "restarts"),
    "deterministic": (),
    **dict.fromkeys(("lognormal", "gamma", "uniform", "weibull", "pareto", "normal"), ("scv",)),
    "empirical": ("times",),
}
MOST_GENERAL_PHASES = 50
# The largest scv of a type, and what goes wrong above it.
MOST_SCV = {
    "uniform": (1 / 3, "1/3", "times would be negative"),
    "normal": (0.8, "0.8", "nearly all of the bell would be cut off"),
}


def resolve_distribution(
    scope: Scope, table: schema.Distribution | None, key: str
) -> Distribution | None:
    """None is exponential."""
    if table is None:
        return None
    shape = scope.text(table.type)
    if shape not in SHAPES:
        raise unknown("distribution", shape, SHAPES, f"{key}.type")
    for field in ("scv", "phases", "probabilities", "rates", "generator", "restarts", "times"):
        given = getattr(table, field) is not None or (field == "rates" and table.means is not None)
        needed = field in SHAPES[shape]
        if (needed and not given) or (given and not needed and shape == table.type):
            keys = " and ".join(SHAPES[shape]).replace("rates", "rates or means") or "no other key"
            raise StudyError(f"the type {shape!r} takes {keys}", key)
    if table.column is not None:
        raise StudyError("it names a column of the file in times; remove it", f"{key}.column")
    if shape == "exponential":
        return None

    means = scope.listed(table.means, f"{key}.means", Domain.POSITIVE)
    rates = scope.listed(table.rates, f"{key}.rates", Domain.POSITIVE) or tuple(
        derived(("Div", 1.0, mean.expression.tree), [mean], mean.key, mean.domain) for mean in means
    )
    jumps: tuple[tuple[Quantity, ...], ...] = ()
    if "generator" in SHAPES[shape]:
        rates, jumps = _phase_type(scope, table.generator or [], f"{key}.generator")
    restarts = _restarts(scope, table.restarts or [], rates, jumps, key) if shape == "map" else ()
    phases = scope.listed(table.phases, f"{key}.phases", Domain.COUNT)
    chances = scope.listed(table.probabilities, f"{key}.probabilities", Domain.PROBABILITY)
    if shape == "erlang" and len(phases) > 1:
        raise StudyError('give one number, or use the type "erlang-mixture"', f"{key}.phases")
    if "probabilities" in SHAPES[shape]:
        wanted = len(phases) if shape == "erlang-mixture" else len(rates) - (shape == "coxian")
        if len(chances) != wanted:
            raise StudyError(f"give {wanted} of them, not {len(chances)}", f"{key}.probabilities")
        if shape != "coxian":
            require_sum_of_one(chances, f"{key}.probabilities")
    scv = scope.optional(table.scv, f"{key}.scv", Domain.POSITIVE)
    if shape in MOST_SCV and scv and (scv.constant or 0) > MOST_SCV[shape][0] + 1e-12:
        _, most, reason = MOST_SCV[shape]
        raise StudyError(f"{reason}; give {most} or less", f"{key}.scv")
    measured = _measured(table.times, f"{key}.times") if shape == "empirical" else None
    return Distribution(shape, key, scv, phases, chances, rates, jumps, measured, restarts)


def _phase_type(
    scope: Scope, generator: list[list[float | str]], key: str
) -> tuple[tuple[Quantity, ...], tuple[tuple[Quantity, ...], ...]]:
    """The rate of leaving each phase, and the chances of where to."""
    if len(generator) > MOST_GENERAL_PHASES:
        raise StudyError(f"the limit is {MOST_GENERAL_PHASES} phases; use fewer", key)
    rates, jumps = [], []
    for phase, listed in enumerate(generator):
        if len(listed) != len(generator):
            raise StudyError(f"give {len(generator)} rates, one for each phase", f"{key}.{phase}")
        row = [
            scope.quantity(
                each, f"{key}.{phase}.{to}", Domain.FINITE if to == phase else Domain.NON_NEGATIVE
            )
            for to, each in enumerate(listed)
        ]
        leaving = ("USub", row[phase].expression.tree)
        rates.append(derived(leaving, [row[phase]], f"minus {row[phase].key}", Domain.POSITIVE))
        rest = ("Div", ("USub", sum_tree(row)), leaving)
        ending = derived(rest, row, f"the chance of finishing in {key}.{phase}", Domain.PROBABILITY)
        if not ending.expression.names and not _is_sub_generator(row, phase):
            raise StudyError(
                "make the entry on the diagonal negative, and the sum of the row 0 or less",
                f"{key}.{phase}",
            )
        onward = (
            derived(
                0.0 if to == phase else ("Div", each.expression.tree, leaving),
                [] if to == phase else [each, row[phase]],
                f"the chance of {each.key}",
                Domain.PROBABILITY,
            )
            for to, each in enumerate(row)
        )
        jumps.append((*onward, ending))
    return tuple(rates), tuple(jumps)


def _restarts(
    scope: Scope,
    matrix: list[list[float | str]],
    rates: tuple[Quantity, ...],
    jumps: tuple[tuple[Quantity, ...], ...],
    within: str,
) -> tuple[tuple[Quantity, ...], ...]:
    """From rates to the chances after each phase."""
    key, count = f"{within}.restarts", len(rates)
    if [len(row) for row in matrix] != [count] * count:
        raise StudyError(f"give {count} rows of {count} rates, as in generator", key)
    found, steps = [], set()
    for phase, (row, leaving) in enumerate(zip(matrix, rates, strict=True)):
        given = scope.listed(row, f"{key}.{phase}", Domain.NON_NEGATIVE)
        chances = tuple(
            derived(
                ("Div", each.expression.tree, leaving.expression.tree),
                [each, leaving],
                f"the chance of {each.key}",
                Domain.PROBABILITY,
            )
            for each in given
        )
        found.append(chances)
        try:
            require_sum_of_one((*jumps[phase][:-1], *chances), key)
        except StudyError:
            raise StudyError(
                "this row and that of generator have to sum to 0 together; correct them",
                f"{key}.{phase}",
            ) from None
        onward = (*enumerate(jumps[phase][:-1]), *enumerate(given))
        steps |= {(phase, to) for to, each in onward if each.constant != 0}
    if not set.intersection(*(reached([phase], steps) for phase in range(count))):
        raise StudyError("some phases never lead to each other; add a rate between them", key)
    return tuple(found)


def _is_sub_generator(row: list[Quantity], phase: int) -> bool:
    rates = [each.constant or 0.0 for each in row]
    return rates[phase] < 0 and sum(rates) <= -1e-12 * rates[phase]


def _measured(times: object, key: str) -> MeasuredTimes:
    assert isinstance(times, list), "the file has been read by now"
    if any(isinstance(each, str) for each in times):
        raise StudyError("measured times are plain numbers; remove the quotes", key)
    found = np.array(times, float)
    if (found < 0).any() or not found.any():
        raise StudyError("some are negative, or none is above 0; correct them", key)
    return MeasuredTimes(found)
