"""The planned elimination against a dense solve, and what it leaves to the banded one."""

import jax
import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.kernels.sparse_elimination import scheduled_stationary
from qsweep.solvers.markov import elimination_order, prepared_chain
from qsweep.solvers.markov.stationary import Pattern
from studies import dispatched, grid


def solved(pattern, rates):
    schedule = elimination_order.schedule_of(pattern, np.ones(pattern.states, bool), np.inf)
    with jax.enable_x64(True):
        return map(np.asarray, jax.jit(scheduled_stationary)(rates, schedule))


@pytest.mark.parametrize("states", [2, 9, 60])
def test_random_chains_match_a_dense_solve(states):
    random = np.random.default_rng(states)
    joined = (random.random((states, states)) < 0.08) | np.roll(np.eye(states, dtype=bool), 1, 1)
    origins, targets = np.nonzero(joined & ~np.eye(states, dtype=bool))
    rates = random.lognormal(size=(len(origins), 3))
    found, is_sound = solved(Pattern(states, origins, targets), rates)
    assert is_sound.all()
    for lane, own in enumerate(rates.T):
        generator = np.zeros((states, states))
        generator[origins, targets] = own
        balance = np.vstack([(generator - np.diag(generator.sum(axis=1))).T[1:], np.ones(states)])
        expected = np.linalg.solve(balance, np.eye(states)[-1])
        np.testing.assert_allclose(found[:, lane], expected, rtol=1e-10)


def test_rare_states_keep_their_digits_or_the_point_is_not_sound():
    steps = np.arange(99)
    line = Pattern(100, np.append(steps, steps + 1), np.append(steps + 1, steps))
    rates = np.repeat([[0.01, 1e-5, 1e5, 1], [1, 1, 1, 1]], 99, axis=0)
    rates[[50, 149], 3] = 0
    found, is_sound = solved(line, rates)
    assert is_sound.tolist() == [True, False, False, False]
    np.testing.assert_allclose(found[:, 0], 0.99 * 0.01 ** np.arange(100), rtol=1e-12)


def test_a_sweep_gives_what_the_banded_elimination_gives(as_if_large, monkeypatch):
    study = dispatched("max-ratio", [3, "x", 1], 7, parameters={"x": 1, "rate": 1})
    study["sweep"] = grid(x=[1e-60, *np.linspace(0.2, 5, 40), 1e60])
    expected, planned = qsweep.sweep(study), []

    def always(pattern, _):
        planned.append(elimination_order.worthwhile_schedule(pattern, 1e9))
        return planned[-1]

    as_if_large()
    monkeypatch.setattr(elimination_order, "_TERM", 0.1)
    monkeypatch.setattr(prepared_chain, "worthwhile_schedule", always)
    xr.testing.assert_allclose(qsweep.sweep(study), expected, rtol=1e-10, atol=0)
    assert any(planned)
