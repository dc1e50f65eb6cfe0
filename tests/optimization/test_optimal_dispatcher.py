"""The optimal dispatcher against every table, and against the built-in policies."""

import itertools

import numpy as np
import pytest

import qsweep
from oracles.full_chain import stationary
from studies import dispatched, grid

OTHERS = ["random", "proportional", "round-robin", "shortest-queue", "power-of-d"]
OTHERS += ["max-ratio", "min-system-time", "max-throughput"]


@pytest.mark.parametrize("seed", range(4))
def test_no_policy_beats_it(seed):
    rng = np.random.default_rng(seed)
    rates = rng.uniform(1, 4, 3 if seed else 2).tolist()
    study = dispatched(
        "$policy", rates, jobs=seed and 3 + seed, sweep=grid(policy=["optimal", *OTHERS])
    )
    study["parameters"] = {"policy": "optimal", "rate": 1.2}
    if seed == 2:
        study["stations"]["s0"] |= {"servers": 2}
    if seed == 3:
        study["stations"]["think"] = {"service_rate": 6, "copies": 2}
    result = qsweep.sweep(study)
    times = result["response_time"].values.ravel()
    assert (times[0] <= times[1:] * (1 + 1e-8)).all()
    assert result["optimality_gap"][0] <= 2e-8
    assert result["optimality_gap"][1:].isnull().all()


@pytest.mark.parametrize("costs", [None, {"s0": 4, "s1": 1}])
def test_it_is_the_best_of_all_tables(costs):
    jobs, rates = 3, (2.5, 1.0)
    seen = [each for each in itertools.product(range(jobs), repeat=2) if sum(each) < jobs]
    weights = list((costs or {"s0": 1, "s1": 1}).values())

    def holding_cost(choices):
        def transitions(state):
            for at, rate in enumerate(rates):
                step = np.eye(2, dtype=int)[at]
                yield tuple(state - step), rate * (state[at] > 0), None
                if dict(zip(seen, choices, strict=True)).get(state) == at:
                    yield tuple(state + step), 1.5 * (jobs - sum(state)), None

        states, law, _ = stationary((0, 0), transitions)
        return law @ np.array(states) @ weights

    least = min(map(holding_cost, itertools.product(range(2), repeat=len(seen))))
    result = qsweep.solve(dispatched({"policy": "optimal", "costs": costs}, rates, jobs), rate=1.5)
    np.testing.assert_allclose(result["queue_length"].values[:2, 0] @ weights, least, rtol=1e-10)


def test_passages_follow_its_choices():
    trip = {"passages": {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}}}
    study = dispatched("optimal", [4, 1], sweep=grid(rate=[1, 2]), report={"times": [1]}, **trip)
    result = qsweep.sweep(study)
    np.testing.assert_allclose(result["passage_mean"], result["response_time"], rtol=1e-7)


def test_what_it_cannot_see_is_refused():
    study = dispatched("optimal", [4, 1])
    study["stations"]["s1"]["distribution"] = {"scv": 2}
    with pytest.raises(qsweep.StudyError, match=r"stations\.s1: .* not support phases of service"):
        qsweep.load(study)
