"""Goals over a timeline, and staff for each period."""

import itertools

import numpy as np
import pytest

import qsweep
from qsweep.stores.tables import read_table
from studies import grid, queue

LEVEL = "service_level(app, jobs, 0.3)"


def day(goal, **timeline):
    changes = {"at": [4, 8], "rate": [5, 3]}
    return queue(
        {"servers": "staff", "patience": 3},
        parameters={"rate": 1.5, "staff": 4},
        timeline={"clock": [1, 3, 5, 7, 9, 11], "changes": changes, "repeat": 12} | timeline,
        report={"metrics": ["service_level", "queue_length"], "waits": [0.3]},
        optimize=goal,
    )


def staffed(limit, **keys):
    over = {"staff": {"min": 1, "max": 9, "by_period": True}}
    return day({"minimize": "3 * mean(staff)", "over": over, "subject_to": limit} | keys)


@pytest.mark.parametrize(
    ("text", "read"),
    [
        ("queue_length(app, 7)", lambda r: r["queue_length"].sel(clock=7)),
        ("queue_length(app, jobs, 3)", lambda r: r["queue_length"].sel(clock=3)),
        ("worst(queue_length(app))", lambda r: r["queue_length"].max()),
        (f"worst({LEVEL})", lambda r: r["service_level"].min()),
        (f"mean({LEVEL})", lambda r: r["service_level"].mean()),
        ("mean(rate) + mean(staff)", lambda _: np.array(9.5 / 3 + 4)),
    ],
)
def test_a_goal_reads_a_time_the_worst_or_the_mean(text, read):
    study = day({"minimize": text, "over": {"staff": [4]}})
    assert qsweep.optimize(study)["objective"] == pytest.approx(read(qsweep.solve(study)).item())


@pytest.mark.parametrize("how", ["worst", "mean"])
def test_the_staff_by_period_is_as_few_as_any_schedule_has(how, tmp_path):
    limit = f"{how}({LEVEL}) >= 0.8"
    found = qsweep.optimize(staffed(limit), tmp_path / "staff.csv")
    assert found["period"].values.tolist() == [0, 4, 8]
    assert found["slack"] >= 0
    np.testing.assert_array_equal(read_table(tmp_path / "staff.csv")["staff"], found["staff"])
    every = day(None, changes={"at": [4, 8], "rate": [5, 3], "staff": ["b", "c"]})
    every["parameters"] |= {"b": 1, "c": 1}
    every["sweep"] = grid(**dict(zip(["staff", "b", "c"], itertools.repeat(range(1, 10)))))
    best = qsweep.best(qsweep.sweep(every), minimize="3 * mean(staff)", subject_to=limit)
    assert found["staff"].sum() == pytest.approx(best["objective"].item())


def test_a_level_that_the_most_staff_miss_is_infeasible():
    study = staffed(f"worst({LEVEL}) >= 0.8") | {"sweep": grid(rate=[1, 40])}
    found = qsweep.optimize(study)
    assert found["status"][0] == 0 != found["status"][1]
    assert found["staff"][1].isnull().all()


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (staffed(f"{LEVEL} >= 0.8"), "say when"),
        (staffed("queue_length(app, 2) <= 3"), "say when"),
        (staffed("worst(queue_length(ap)) <= 3"), "unknown station"),
        (staffed(None, minimize="worst(queue_length(app))"), "minimise one cost"),
        (staffed("mean(queue_length(app)) <= 3") | {"timeline": None}, "optimize.over.staff"),
    ],
)
def test_mistakes_say_the_fix(study, message):
    with pytest.raises(qsweep.StudyError, match=message):
        qsweep.optimize(study)
