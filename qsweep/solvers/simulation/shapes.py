"""Fill the table of the shapes of random times. Each has a mean of 1."""

import math
from typing import Any

import numpy as np
import scipy

from qsweep.dynamics.distributions import phase_count, phases_of
from qsweep.model.network import Distribution
from qsweep.model.normal import cut_normal
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.draft import Draft
from qsweep.solvers.simulation.layout import NONE


def add_shape(draft: Draft, shape: Distribution | None) -> int:
    """NONE stands for an exponential one."""
    if shape is None:
        return NONE
    if shape.key not in draft.shapes:
        # The mean square is left undefined for shapes that have no rare part.
        fields = {"first_jump": NONE, "first_restart": NONE, "resumes": NONE, "square": np.nan}
        draft.shapes[shape.key] = draft.add("shapes", **fields | _fields(draft, shape))
    return draft.shapes[shape.key]


def _fields(draft: Draft, shape: Distribution) -> dict[str, Any]:
    if shape.has_phases:
        return _in_phases(draft, shape)
    if shape.measured:
        times = shape.measured.scaled
        first, square = draft.extend("numbers", times), np.mean(times**2)
        return {"kind": layout.MEASURED, "first_row": first, "rows": len(times), "square": square}
    if shape.type == "deterministic":
        return {"kind": layout.CONSTANT}
    scv = draft.number(shape.scv)
    if shape.type == "uniform":
        return {"kind": layout.UNIFORM, "spread": min(math.sqrt(3 * scv), 1)}
    if shape.type == "normal":
        middle = _middle_of_bell(scv)
        return {"kind": layout.NORMAL, "scale": 1 / cut_normal(middle)[0], "spread": middle}
    if shape.type == "gamma":
        kind, scale, spread = layout.GAMMA, scv, 0.0
    elif shape.type == "lognormal":
        kind, scale, spread = layout.LOGNORMAL, (1 + scv) ** -0.5, math.sqrt(math.log1p(scv))
    elif shape.type == "pareto":
        spread = 1 / (1 + math.sqrt(1 + 1 / scv))
        kind, scale = layout.PARETO, 1 - spread
    else:
        spread = _weibull_power(scv)
        kind, scale = layout.WEIBULL, math.exp(-math.lgamma(1 + spread))
    return {"kind": kind, "scale": scale, "spread": spread, "square": 1 + scv}


def _weibull_power(scv: float) -> float:
    """The power of an exponential time that has this scv."""

    def excess(power: float) -> float:
        return math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - math.log1p(scv)

    return scipy.optimize.brentq(excess, 0, 1000, xtol=1e-15)


def _middle_of_bell(scv: float) -> float:
    """The mean, in standard deviations, of the normal law that has this scv once cut at 0."""
    return scipy.optimize.brentq(lambda at: cut_normal(at)[1] - scv, -5, 2 / math.sqrt(scv))


def _in_phases(draft: Draft, shape: Distribution) -> dict[str, Any]:
    count = int(phase_count(shape, draft.values)[0])
    phases = phases_of(shape, count, draft.values)
    start, rate, go_on = phases.start[:, 0], phases.rate[:, 0], phases.go_on[:, 0]
    first = draft.add(
        "phases", count, start=start.cumsum() / start.sum(), mean=1 / rate, go_on=go_on
    )
    fields = {"kind": layout.PHASES, "first_row": first, "rows": count}
    jumps = np.diag(go_on[:-1], 1) if phases.jumps is None else phases.jumps[..., 0]
    if phases.jumps is not None:
        fields["first_jump"] = draft.extend("numbers", jumps.cumsum(axis=1).ravel())
    if phases.restarts is not None:
        thresholds = go_on[:, None] + phases.restarts[..., 0].cumsum(axis=1)
        fields["first_restart"] = draft.extend("numbers", thresholds.ravel())
    factors = scipy.linalg.lu_factor(rate[:, None] * (np.eye(count) - jumps))
    rests = scipy.linalg.lu_solve(factors, np.ones(count))
    return fields | {"square": 2 * start @ scipy.linalg.lu_solve(factors, rests)}
