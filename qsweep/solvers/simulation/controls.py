"""What is known of the random numbers, set against what was drawn. Batches are [batch, column]."""

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.draft import ENDLESS
from qsweep.solvers.simulation.tables import Model
from qsweep.solvers.simulation.totals import Columns

# The least share of the response time's variance that a control has to explain.
_HELPFUL = 0.2
_FEWEST_BATCHES = 16
# A drawn mean square may be off by this many of its standard errors, within these shares.
_SURELY_OFF, _SLIGHT, _FAR = 6, 0.01, 0.25


def time_per_job(columns: Columns, batches: np.ndarray) -> np.ndarray:
    jobs, completed = (
        columns.read(batches, "class", each).sum(axis=0) for each in ("jobs", "completed")
    )
    return jobs / np.maximum(completed, 1)


def jackknife_weights(columns: Columns, batches: np.ndarray) -> np.ndarray:
    """[1 + batch, batch]: for all of them together, and then with each left out.

    Where it helps, they are those of a regression on a control variate: by how much more work was
    drawn, and shorter gaps, than their known means (Hesterberg and Nelson, 1998).
    """
    count = len(batches)
    kept = np.vstack([np.ones(count), 1 - np.eye(count)])
    work, draws = (columns.read(batches, "visit", each).sum(axis=1) for each in ("work", "draws"))
    jobs = columns.read(batches, "visit", "jobs").sum(axis=(1, 2))
    control = jobs / jobs.sum() / np.maximum(draws.sum(axis=1), 1) @ (work - draws)
    gaps, *arrivals = (
        columns.read(batches, "class", each).sum(axis=0) for each in ("gaps", "completed", "lost")
    )
    control -= gaps / max(np.sum(arrivals), 1)
    if (
        count < _FEWEST_BATCHES
        or not np.corrcoef(control, time_per_job(columns, batches))[0, 1] ** 2 > _HELPFUL
    ):
        return kept
    sums = (kept @ control)[:, None]
    apart = kept * (control - sums / kept.sum(axis=1, keepdims=True))
    return np.maximum(kept - sums * apart / (apart**2).sum(axis=1, keepdims=True), 0)


def badly_drawn(model: Model, columns: Columns, batches: np.ndarray) -> np.ndarray:
    """The stations whose services had a mean square far from that of their distribution."""
    draws, squares = (columns.read(batches, "visit", each) for each in ("draws", "squares"))
    shapes, count = model.tables["shapes"], draws.sum(axis=2)
    own = model.tables["visits"]["shape"].reshape(count.shape)
    known, drawn = np.append(shapes["square"], np.nan)[own], squares.sum(axis=2) / count
    noise = (squares - drawn[..., None] * draws).std(axis=2, ddof=1) * np.sqrt(len(batches)) / count
    is_off = abs(drawn / known - 1) > np.clip(_SURELY_OFF * noise / known, _SLIGHT, _FAR)
    # Pareto's mean square is seldom drawn, and matters only where one job can hold up the others.
    stations = model.tables["stations"]
    is_fair = np.isin(stations["order"], (layout.SHARING, layout.LAST_FIRST, layout.LEAST_LEFT))
    is_excused = np.append(shapes["kind"] == layout.PARETO, False)[own]
    is_excused &= (is_fair | (stations["servers"] == ENDLESS))[:, None]
    return np.flatnonzero((is_off & ~is_excused).any(axis=1))
