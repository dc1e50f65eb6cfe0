"""Policies against chains that are written out state by state."""

import functools
import itertools
from fractions import Fraction

import numpy as np
import pytest

import qsweep
from oracles.full_chain import stationary
from qsweep.solvers.markov.queue_bounds import QueueBound
from studies import causes, dispatched, grid

RATES, JOBS = (1, 3, 3), 5


@functools.cache
def time_to_empty(state):
    busy = [index for index, jobs in enumerate(state) if jobs]
    after = sum(RATES[index] * time_to_empty(moved(state, index, -1)) for index in busy)
    return Fraction(1 + after, sum(RATES[index] for index in busy)) if busy else 0


def moved(state, index, change):
    return (*state[:index], state[index] + change, *state[index + 1 :])


def lowest(score, among=range(3)):
    def weights(state):
        keys = {index: (score(state, index), -RATES[index]) for index in among}
        best = [index for index in among if keys[index] == min(keys.values())]
        return [(index in best) / len(best) for index in range(3)]

    return weights


def shortest(state, index):
    return state[index]


def best_of_two(state):
    return np.sum(
        [lowest(shortest, pair)(state) for pair in itertools.combinations(range(3), 2)], 0
    )


def most_throughput(arrivals):
    return lowest(lambda s, i: -(Fraction(RATES[i], arrivals + RATES[i]) ** (s[i] + 1)))


ROWS = [[a, b, c, f"s{(a + 2 * b + c) % 3}"] for a, b, c in itertools.product(range(3), repeat=3)]
POLICIES = [
    ({"policy": "shortest-queue"}, lowest(shortest)),
    ({"policy": "power-of-d"}, best_of_two),
    ({"policy": "max-ratio"}, lowest(lambda s, i: Fraction(s[i] + 1, RATES[i]))),
    ({"policy": "min-system-time"}, lowest(lambda s, i: time_to_empty(moved(s, i, 1)))),
    ({"policy": "max-throughput"}, most_throughput(7)),
    ({"policy": "max-throughput", "arrival_rate": 1}, most_throughput(1)),
    (
        {"policy": "overflow", "thresholds": [1, 2]},
        lambda s: np.eye(3)[0 if s[0] < 1 else 1 if s[1] < 2 else 2],
    ),
    (
        {"policy": "score", "score": "n ** 2 - service_rate * jobs(s0)"},
        lowest(lambda s, i: s[i] ** 2 - RATES[i] * s[0]),
    ),
    (
        {"policy": "random", "weights": [1, "jobs(s0)", "jobs(think)"]},
        lambda s: [1, s[0], 4 - sum(s)],
    ),
    ({"policy": "linear", "slope": -1, "offsets": [1, 2, 3]}, lambda s: np.subtract([1, 2, 3], s)),
    ({"policy": "table", "table": ROWS}, lambda s: np.eye(3)[np.minimum(s, 2) @ [1, 2, 1] % 3]),
]


@pytest.mark.parametrize(
    ("policy", "weights"), POLICIES, ids=[each["policy"] for each, _ in POLICIES]
)
def test_three_servers_in_a_closed_network(policy, weights):
    def transitions(state):
        for index in range(3):
            if state[index]:
                yield moved(state, index, -1), RATES[index], None
            if thinking := JOBS - sum(state):
                share = weights(state)[index] / sum(weights(state))
                yield moved(state, index, 1), 2 * thinking * share, None

    states, law, _ = stationary((0, 0, 0), transitions)
    result = qsweep.solve(dispatched(policy, RATES, JOBS), rate=2)
    np.testing.assert_allclose(result["queue_length"][:3, 0], law @ np.array(states), rtol=1e-10)


@pytest.mark.parametrize(
    "policy", ["shortest-queue", "power-of-d", "round-robin", "min-system-time"]
)
def test_copies_are_lumped_without_changing_the_answer(policy):
    apart = dispatched(policy, [1, 1, 1, 2], jobs=5)
    lumped = dispatched(policy, [1, 2], jobs=5)
    lumped["stations"]["s0"]["copies"] = 3
    expected, found = (
        qsweep.solve(study)["queue_length"].values[:, 0] for study in (apart, lumped)
    )
    np.testing.assert_allclose(found, [expected[:3].sum(), *expected[3:]], rtol=1e-11)


def test_policies_and_speeds_are_axes():
    policies = ["max-ratio", "overflow", "proportional"]
    study = dispatched({"policy": "$policy", "thresholds": 2}, ["speed", 1], jobs=6)
    study["parameters"] |= {"policy": "random", "speed": 1}
    study["sweep"] = grid(policy=policies, speed=[0.2, 1, 5])
    result = qsweep.sweep(study)
    assert result.attrs["method"] == "markov, mva"
    for policy, speed in itertools.product(policies[:2], [0.2, 1, 5]):
        alone = qsweep.solve(study, policy=policy, speed=speed)["queue_length"]
        np.testing.assert_allclose(result["queue_length"].sel(policy=policy, speed=speed), alone)


@pytest.mark.parametrize(
    "policy", ["shortest-queue", "max-ratio", "min-system-time", "max-throughput"]
)
def test_the_policy_line_gives_what_elimination_gives(policy):
    study = dispatched(policy, ["speed", 1], sweep=grid(speed=[0.6, 1, 3], rate=[0.05, 0.7]))
    study["parameters"]["speed"] = 1
    along_line = qsweep.sweep(study)
    eliminated = qsweep.sweep(study | {"solver": {"method": "markov-direct"}})
    for name in ("queue_length", "utilization", "response_time"):
        np.testing.assert_allclose(along_line[name], eliminated[name], rtol=1e-8, atol=1e-9)


def test_two_servers_at_load_099():
    study = dispatched("shortest-queue", [1, 1], sweep=grid(rate=[0, 1.98, 2]))
    result = qsweep.sweep(study).squeeze()
    assert result["status"].values.tolist() == [0, 0, 1]
    assert result["response_time"][0] == 1
    np.testing.assert_allclose(result["utilization"][1], 0.99, rtol=1e-9)
    # In heavy traffic, joining the shorter queue comes within a constant of sharing one.
    shared = 1 / (1 - 0.99**2)
    assert shared < result["response_time"][1] < shared + 0.25
    closer = qsweep.sweep(study | {"solver": {"tolerance": 1e-12}}).squeeze()
    assert (
        abs(result["response_time"] / closer["response_time"] - 1)[1] <= result["error_estimate"][1]
    )


def test_a_policy_can_be_unstable_below_the_total_capacity():
    study = dispatched(
        {"policy": "overflow", "thresholds": [1]}, [4, 1], sweep=grid(rate=[2, 3, 6])
    )
    result = qsweep.sweep(study)
    assert result["status"].values.tolist() == [0, 1, 1]
    assert causes(result) == {
        "open jobs gather without bound at some queue": 1,
        "the load at 'lb' reaches its capacity": 1,
    }


def test_round_robin_is_held_to_its_slowest_server():
    result = qsweep.sweep(dispatched("round-robin", [4, 1], sweep=grid(rate=[1, 2, 2.5])))
    assert result["status"].values.tolist() == [0, 1, 1]


def test_a_choice_that_is_undefined_counts_only_where_it_is_reached():
    study = dispatched({"policy": "linear", "slope": -1, "offsets": "room"}, [1, 1], jobs=4)
    study["parameters"]["room"] = 2
    result = qsweep.sweep(study | {"sweep": grid(room=[2, 1.5, 1])})
    assert result["status"].values.tolist() == [0, 2, 2]
    assert causes(result) == {"dispatchers.lb can run out of weight; raise its offsets": 2}


def test_a_table_from_a_file(tmp_path):
    (tmp_path / "table.csv").write_text("s1,s0,target\n0,0,s0\n0,1,s1\n1,0,s0\n1,1,s1\n")
    by_table = dispatched({"policy": "table", "table": tmp_path / "table.csv"}, [4, 1], jobs=3)
    by_rule = dispatched({"policy": "overflow", "thresholds": [1]}, [4, 1], jobs=3)
    np.testing.assert_allclose(
        qsweep.solve(by_table)["throughput"], qsweep.solve(by_rule)["throughput"]
    )


def test_queue_bounds_keep_a_deep_chain_narrow_and_its_answer_right(monkeypatch):
    monkeypatch.setattr("qsweep.solvers.markov.limits.MOST_STATES", 15_000)
    study = dispatched("shortest-queue", [1, 1])
    along_line = qsweep.solve(study | {"solver": {"tolerance": 1e-12}}, rate=1.86)
    narrowed = qsweep.solve(study | {"solver": {"method": "markov-direct"}}, rate=1.86)
    error = abs(narrowed["response_time"] / along_line["response_time"] - 1)
    assert error <= narrowed["error_estimate"] <= 1e-8


def test_wrong_queue_bounds_are_noticed(monkeypatch):
    walls = (QueueBound(0, 0.5, -1, 1),)
    monkeypatch.setattr("qsweep.solvers.markov.solver.queue_bounds_for", lambda *_: walls)
    study = dispatched("shortest-queue", [1, 1])
    found = qsweep.solve(study | {"solver": {"method": "markov-direct"}})
    np.testing.assert_allclose(found["response_time"], qsweep.solve(study)["response_time"], 1e-8)


def test_independent_branches_give_what_the_whole_chain_gives():
    study = dispatched("round-robin", [4, 3, 5])
    study["classes"]["jobs"]["routing"]["s0"] = {"s1": 0.5, "sink": 0.5}
    apart = qsweep.solve(study)
    # A channel that never moves a job still ties the branches together.
    whole = qsweep.solve(study | {"transfers": {"idle": {"between": ["s0", "s2"], "rate": 0}}})
    for name in ("throughput", "queue_length", "residence_time", "response_time"):
        np.testing.assert_allclose(apart[name], whole[name], rtol=2e-8)
