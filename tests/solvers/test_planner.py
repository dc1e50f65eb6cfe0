"""Which method gets a point, what is foreseen of it, and what is refused."""

import dataclasses
import json

import numpy as np
import pytest

import qsweep
from qsweep.api import plan_for
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import OFFERED
from qsweep.model.resolve.distributions import SHAPES
from qsweep.model.resolve.junctions import POLICY_KEYS
from qsweep.model.resolve.stations import DISCIPLINES
from qsweep.runtime.batch import Points
from qsweep.solvers import planner
from qsweep.solvers.interface import Outline
from qsweep.solvers.markov import search
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.sweeps.problems import problems_of
from random_networks import random_mix, random_network
from studies import dispatched, grid, queue, repairman

ONE = Points({}, (1, 1))


def problem_of(study, **changes):
    ((_, problem),) = problems_of(qsweep.load(study), Outline())
    return problem._replace(**changes)


def fleet(policy, copies, load):
    study = dispatched(policy, [1], parameters={"rate": load * copies})
    study["stations"]["s0"]["copies"] = copies
    return study


@pytest.fixture
def without_searching(monkeypatch):
    monkeypatch.setattr(search.Search, "run", lambda *_, **__: pytest.fail("it built a chain"))


@pytest.mark.parametrize("method", planner.METHOD_NAMES)
@pytest.mark.parametrize("study", [repairman(), dispatched("shortest-queue", [1, 2])])
def test_every_method_declines_a_key_that_it_does_not_know(study, method):
    problem = problem_of(study, method=method, may_approximate=True)
    known = dict(problem.network.keys) | {"stations.colour": "stations.cpu.colour"}
    with pytest.raises(DeclinedError):
        planner.Planner(problem._replace(network=dataclasses.replace(problem.network, keys=known)))


def test_every_key_of_the_format_is_understood_by_some_method():
    tables = {
        "stations": qsweep.Station,
        "stations.distribution": qsweep.Distribution,
        "classes": qsweep.JobClass,
        "dispatchers": qsweep.Dispatcher,
        "forks": qsweep.Fork,
        "transfers": qsweep.Transfer,
        "groups": qsweep.Group,
        "passages": qsweep.Passage,
        "pools": qsweep.Pool,
        "stations.batch": qsweep.Batch,
        "stations.patience_distribution": qsweep.Distribution,
        "classes.arrival_distribution": qsweep.Distribution,
        "classes.bursts": qsweep.Bursts,
    }
    choices = {"discipline": DISCIPLINES, "policy": POLICY_KEYS, "type": SHAPES}
    # Tables of their own, and what is gone once a file has been read.
    choices |= {name.split(".")[1]: () for name in tables if "." in name} | {"column": ()}
    every = {
        f"{name}.{field}{value}"
        for name, table in tables.items()
        for field in table.model_fields
        for value in ([f"={each}" for each in choices[field]] if field in choices else [""])
    }
    # Refused when a study is resolved; and a form of `priorities` that counts as a key.
    every -= {f"stations.patience_distribution.{each}" for each in ("restarts", "type=map")}
    every |= {"stations.shared_priorities"}
    understood = keys.SUBMODELS.union(
        *(getattr(each.solver, "understands", ()) for each in planner.METHODS)
    )
    assert (
        every | {*OFFERED, "stations.distribution.by_class", "forks.paths", "timeline"}
        == understood - keys.DERIVATIVES
    )


@pytest.mark.parametrize(
    "study",
    [
        *map(random_mix, range(12)),
        *(random_network(seed, {"x": 3, "y": 2}) for seed in range(4)),
        dispatched("max-ratio", [6, 2, 1], jobs=20),
        dispatched("power-of-d", [1, 1, 1, 1], jobs=9),
        dispatched({"policy": "overflow", "thresholds": [2, 5]}, [1, 1, 1], jobs=12),
    ],
)
def test_counted_states_are_near_those_found(study):
    solver = MarkovSolver(problem_of(study, method="markov"))
    counted, found = solver.forecast(ONE)[0], solver.prepared(*solver.first_chain(ONE, 0)).states
    assert found / 3 <= counted.states.item() <= found * counted.doubt.item()


def test_a_plain_closed_chain_is_counted_exactly():
    study = repairman(parameters={"users": 9, "work": 1})
    study["stations"]["cpu"] |= {"copies": 3, "servers": 2, "distribution": {"scv": 0.5}}
    solver = MarkovSolver(problem_of(study, method="markov"))
    assert (
        solver.forecast(ONE)[0].states.item() == solver.prepared(*solver.first_chain(ONE, 0)).states
    )


@pytest.mark.parametrize(
    "study",
    [
        fleet("power-of-d", 40, 0.7),
        fleet("shortest-queue", 1000, 0.9),
        queue({"servers": 500, "distribution": {"scv": 0.25}}, parameters={"rate": 400}),
        dispatched("max-ratio", [1, 2, 3, 4, 5], jobs=200),
    ],
)
def test_too_large_a_model_is_refused_without_a_search(study, without_searching):
    with pytest.raises(qsweep.StudyError, match=r"too large to solve exactly.*add --approximate"):
        qsweep.solve(study)
    study = qsweep.load(study | {"solver": {"approximate": True}})
    offer = plan_for(study).offer
    assert offer.method in ("simulation", "mean-field")
    assert "states" in dict(offer.declined)["Markov chain"]


def crowded(**solver):
    classes = {
        name: {"population": "n", "demands": dict.fromkeys("acdefghi", 1) | {"b": at + 1}}
        for at, name in enumerate("wxyz")
    }
    return {
        "parameters": {"n": 2},
        "stations": {name: {"discipline": "ps"} for name in "abcdefghi"},
        "classes": classes,
        "solver": solver,
    }


def test_only_costly_points_are_approximated():
    found = qsweep.sweep(crowded() | {"sweep": grid(n=[2, 99, 10_000])}, approximate=True)
    assert found["is_approximate"].values.tolist() == [0, 1, 1]
    assert found.attrs["method"] == "linearizer, mva"
    np.testing.assert_allclose(found["response_time"][0], qsweep.solve(crowded())["response_time"])


@pytest.mark.parametrize(
    ("precision", "method"), [(0.1, "schweitzer"), (0.02, "linearizer"), (0.001, "simulation")]
)
def test_the_approximation_is_good_to_the_precision(precision, method):
    study = crowded(approximate=True, precision=precision) | {"parameters": {"n": 500}}
    assert plan_for(qsweep.load(study)).offer.method == method


def test_derivatives_are_never_left_to_a_simulation():
    study = fleet("shortest-queue", 10, 0.75) | {"solver": {"approximate": True}}
    study["stations"]["s0"]["speed"] = [1, 1.01]
    assert plan_for(qsweep.load(study)).offer.method == "simulation"
    assert (
        plan_for(qsweep.load(study | {"report": {"sensitivities": ["rate"]}})).offer.method
        == "markov"
    )


def test_a_parameter_named_approximate_keeps_working():
    study = queue(job_class={"arrival_rate": "approximate"}, parameters={"approximate": 0.1})
    assert qsweep.solve(study, approximate=0.5)["response_time"].item() == pytest.approx(2)
    assert qsweep.solve(crowded(), n=10_000, approximate=True).attrs["method"] == "linearizer"


def test_a_point_that_is_given_up_goes_to_the_next_offer(monkeypatch):
    study = repairman(sweep=grid(users=[2, 40]))
    study["stations"]["cpu"]["capacity"] = 30
    expected = qsweep.sweep(study)
    monkeypatch.setattr("qsweep.solvers.tree_convolution.solver.MOST_TERMS", 1000)
    monkeypatch.setattr(planner.Planner, "_by_cost", lambda _, candidates: candidates)
    found = qsweep.sweep(study)
    assert (expected.attrs["method"], found.attrs["method"]) == (
        "convolution",
        "convolution, markov",
    )
    np.testing.assert_allclose(found["queue_length"], expected["queue_length"])


def test_a_point_that_is_too_large_is_told_the_flag():
    found = qsweep.sweep(fleet("power-of-d", 10, 0) | {"sweep": grid(rate=[0.01, 9])})
    assert found["status"].values.tolist() == [0, 4]
    assert "--approximate" in json.loads(found.attrs["failures"])[0]["cause"]
