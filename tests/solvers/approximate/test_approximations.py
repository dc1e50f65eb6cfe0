"""Approximate methods against exact ones, and how `auto` offers them."""

import numpy as np
import pytest

import qsweep
from random_networks import random_network
from studies import dispatched, grid, repairman

CLASSES = {"x": "jobs", "y": 3}


def by(method, study):
    return qsweep.sweep(study | {"solver": {"method": method}})


def pooled(classes):
    """With several servers, copies and a delay, over light and heavy loads."""
    study = random_network(1, classes)
    study["stations"]["c"] |= {"servers": 3, "copies": 2}
    return study | {"parameters": {"jobs": 1}, "sweep": grid(jobs=[0, 1, 2, 5, 20, 60])}


@pytest.mark.parametrize(("method", "error"), [("linearizer", 0.04), ("schweitzer", 0.12)])
def test_fixed_points_are_near_and_conserve_jobs(method, error):
    study = pooled(CLASSES | {"z": {"arrival_rate": 0.1}})
    exact, found = qsweep.sweep(study), by(method, study)
    assert (found.attrs["method"], found.attrs["exact"]) == (method, 0)
    for name in ("system_throughput", "response_time", "utilization"):
        np.testing.assert_allclose(found[name], exact[name], rtol=error, atol=1e-12)
    np.testing.assert_allclose(found["queue_length"].sum("station")[:, 0], found["jobs"])
    assert found["utilization"].sel(station=["a", "c"]).sum("job_class").max() <= 1


def test_schweitzer_is_exact_for_equal_demands():
    study = {
        "parameters": {"jobs": 1},
        "stations": {name: {} for name in "abc"},
        "classes": {"x": {"population": "jobs", "demands": dict.fromkeys("abc", 2)}},
        "sweep": grid(jobs=[1, 7, 10**9, 10**10]),
    }
    found = by("schweitzer", study)
    np.testing.assert_allclose(found["response_time"][:3, 0], 2 * (found["jobs"][:3] + 2))
    assert found["status"].values.tolist() == [0, 0, 0, 4]


@pytest.mark.parametrize("classes", [{"x": "jobs"}, CLASSES])
def test_bounds_hold_and_balanced_ones_are_tighter(classes):
    study = pooled(classes)
    exact = qsweep.sweep(study)
    wide, tight = (by(f"{kind}-bounds", study) for kind in ("asymptotic", "balanced-job"))
    for name in set(exact) - {"status"}:
        low, high = f"{name}_lower", f"{name}_upper"
        chain = np.stack([wide[low], tight[low], exact[name], tight[high], wide[high]])
        assert not (np.diff(chain, axis=0) < -1e-9).any(), name
        assert (np.isnan(chain) == np.isnan(chain[2])).all()
    if len(classes) == 1:
        assert (tight["system_throughput_lower"] > wide["system_throughput_lower"]).any()


def central_server(branches, disks, jobs):
    names = [f"d{each}" for each in range(disks)]
    routing = {"cpu": {"both": 0.6, "io": 0.4}} | {each: {"cpu": 1} for each in (*names, "both")}
    times = {"cpu": 1} | {name: 1.5 + index for index, name in enumerate(names)}
    return {
        "stations": {
            name: {"discipline": "ps", "service_time": time} for name, time in times.items()
        },
        "dispatchers": {"io": {"policy": "random", "targets": names}},
        "forks": {"both": {"branches": branches}},
        "classes": {"jobs": {"population": jobs, "routing": routing, "reference": "d0"}},
    }


@pytest.mark.parametrize("branches", [["cpu", "io"], ["io", "io"]])
@pytest.mark.parametrize(("disks", "error"), [(1, 1e-10), (2, 0.03)])
def test_overlap_against_the_whole_chain(branches, disks, error):
    """With one shared disk nothing is lumped, and the reduction is exact."""
    study = central_server(branches, disks, 2)
    exact, found = qsweep.sweep(study), by("overlap", study)
    for name in ("system_throughput", "response_time", "utilization", "throughput"):
        np.testing.assert_allclose(found[name], exact[name], rtol=error)


def many_classes(**solver):
    """At too many queues for quadrature."""
    others = dict.fromkeys("abcdefgh", 0.5)
    demands = [{"cpu": 1 + each / 10, "disk": 2 - each / 20} | others for each in range(12)]
    return {
        "parameters": {"jobs": 30},
        "stations": {name: {"discipline": "ps"} for name in demands[0]},
        "classes": {
            f"c{index}": {"population": "jobs" if index > 1 else 1, "demands": each}
            for index, each in enumerate(demands)
        },
        "solver": solver,
    }


def test_auto_refuses_by_naming_what_would_work():
    with pytest.raises(qsweep.StudyError, match=r"add --approximate.* linearizer, schweitzer"):
        qsweep.solve(many_classes())
    with pytest.raises(qsweep.StudyError, match=r"would work are simulation$"):
        qsweep.solve(dispatched("shortest-queue", range(1, 30), jobs=100))


def test_allowed_approximation_is_used_only_where_needed_and_says_so():
    study = many_classes(approximate=True)
    found = qsweep.sweep(study | {"sweep": grid(jobs=[0, 30])})
    assert found["is_approximate"].values.tolist() == [0, 1]
    assert (found.attrs["method"], found.attrs["exact"]) == ("linearizer, mva", 0)
    assert found["queue_length"].sum(["station", "job_class"])[1] == pytest.approx(302)
    assert qsweep.solve(repairman(solver={"approximate": True})).attrs["exact"] == 1


@pytest.mark.parametrize(
    ("method", "study", "words"),
    [
        ("linearizer", dispatched("shortest-queue", [1, 2], jobs=3), "no product form"),
        ("schweitzer", repairman(report={"metrics": ["joint_busy"]}), "does not cover joint_busy"),
        ("asymptotic-bounds", pooled({"z": {"arrival_rate": 0.1}}), "open classes"),
        ("overlap", repairman(), "is for forks"),
        ("overlap", central_server(["cpu", "io"], 2, 500), "250,000 states"),
    ],
)
def test_refusals(method, study, words):
    with pytest.raises(qsweep.StudyError, match=words):
        by(method, study)
