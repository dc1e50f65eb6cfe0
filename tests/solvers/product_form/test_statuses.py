"""A bad point gets a status and NaN, and spoils no other."""

import numpy as np
import pytest

import qsweep
from studies import causes, grid, queue, repairman


def statuses(result):
    """The statuses, after checking that metrics are NaN exactly where they are not 0."""
    failed = result["status"] != 0
    for name in result.drop_vars("status"):
        assert (result[name].isnull() == failed).all(), name
    return result["status"].values.tolist()


def test_invalid_numbers_are_counted_by_cause():
    result = qsweep.sweep(repairman(sweep=grid(users=[2, 2.5, -1], work=[0.5, -0.5])))
    assert statuses(result) == [[0, 2], [2, 2], [2, 2]]
    assert causes(result) == {
        "classes.jobs.population is not a whole number, 0 or more": 4,
        "stations.cpu.service_time is not a finite number, 0 or more": 1,
    }
    assert result["response_time"][0, 0].item() == pytest.approx(0.5 * 1.2)
    assert result["status"].attrs["flag_meanings"].split()[2] == "invalid"


def test_a_load_of_one_is_unstable_even_when_rounded_down():
    result = qsweep.sweep(queue({"service_time": "1 / 49"}, sweep=grid(rate=[48.999, 49, 60])))
    assert statuses(result) == [0, 1, 1]


def test_every_point_may_fail():
    assert statuses(qsweep.solve(repairman(), users=0.5)) == 2
    assert statuses(qsweep.solve(repairman(), work="log(users - 4)")) == 2


def test_routing_that_fails_at_some_points():
    routing = {"source": {"app": 1}, "app": {"app": "again", "sink": "leave"}}
    study = queue(
        job_class={"visits": None, "routing": routing},
        parameters={"rate": 0.1, "again": 0, "leave": 1},
        sweep=grid(again=[0.5, 1, 1.5], leave=[0.5, 0]),
    )
    result = qsweep.sweep(study)
    assert statuses(result) == [[0, 2], [2, 1], [2, 2]]
    assert causes(result)["classes.jobs.routing.app does not sum to 1"] == 2
    assert causes(result)["the routing keeps some jobs from ever leaving"] == 1


def test_classes_that_stop_mingling_are_not_merged():
    study = {
        "parameters": {"p": 0.5},
        "stations": {"cpu": {"service_time": 1}},
        "classes": {
            "x": {"population": 1, "routing": {"cpu": {"cpu": "1 - p", "cpu:y": "p"}}},
            "y": {"population": 2, "routing": {"cpu": {"cpu": "1 - p", "cpu:x": "p"}}},
        },
        "sweep": grid(p=[0, 0.3]),
    }
    result = qsweep.sweep(study)
    assert statuses(result) == [2, 0]
    np.testing.assert_allclose(result["queue_length"][1], [[1.5, 1.5]])


@pytest.mark.parametrize("method", ["mva", "convolution"])
def test_jobs_without_any_demand(method):
    study = repairman(sweep=grid(work=[0, 1]), solver={"method": method})
    study["stations"]["think"]["service_time"] = 0
    assert statuses(qsweep.sweep(study)) == [2, 0]


def test_a_bad_speed_spoils_only_populations_that_reach_it():
    study = repairman(sweep=grid(users=[1, 3, 4, 9]))
    study["stations"]["cpu"]["speed"] = "4 - n"
    assert statuses(qsweep.sweep(study)) == [0, 0, 2, 2]


def test_a_negative_arrival_rate_counts_only_if_it_is_reached():
    study = queue(job_class={"arrival_rate": "rate - n"}, sweep=grid(rate=[3, 3.5]))
    assert statuses(qsweep.sweep(study)) == [0, 2]


def test_a_point_that_is_too_large_leaves_the_others():
    result = qsweep.sweep(repairman(sweep=grid(users=[1, 1e30, 2])))
    assert statuses(result) == [0, 4, 0]
    np.testing.assert_allclose(result["response_time"][::2, 0], [0.5, 0.6])


def test_points_that_fit_only_one_by_one(monkeypatch):
    study = repairman(sweep=grid(users=[1, 30]))
    study["classes"]["others"] = study["classes"]["jobs"] | {"population": "31 - users"}
    together = qsweep.sweep(study)
    monkeypatch.setattr("qsweep.solvers.product_form.sizes.MOST_CELLS", 100)
    np.testing.assert_allclose(qsweep.sweep(study)["throughput"], together["throughput"])


def test_a_lattice_past_the_limit_is_refused_with_its_size():
    study = repairman()
    study["classes"] = {f"c{i}": study["classes"]["jobs"] | {"population": 99} for i in range(6)}
    with pytest.raises(qsweep.StudyError, match=r"1e\+12 population vectors"):
        qsweep.solve(study | {"solver": {"method": "mva"}})


def two_classes(station, usage="visits"):
    return {
        "parameters": {"slow": 2},
        "stations": {"cpu": station},
        "classes": {
            "x": {"population": 1, usage: {"cpu": 1}},
            "y": {"population": 2, usage: {"cpu": 3}},
        },
    }


UNEQUAL = {"service_time": {"x": 1, "y": "slow"}}


@pytest.mark.parametrize(
    "study",
    [
        two_classes(UNEQUAL),
        two_classes(UNEQUAL | {"discipline": "random"}),
        two_classes(UNEQUAL | {"discipline": "lcfs-pr", "servers": 2}),
        two_classes({}, "demands"),
    ],
)
def test_no_product_form_is_never_solved_as_one(study):
    with pytest.raises(qsweep.StudyError, match=r"stations\.cpu: .*no product form"):
        qsweep.solve(study | {"solver": {"method": "convolution"}})


def test_product_form_at_some_points_only():
    study = two_classes(UNEQUAL) | {"sweep": grid(slow=[1, 2]), "solver": {"method": "mva"}}
    assert statuses(qsweep.sweep(study)) == [0, 2]


def test_mva_is_refused_where_it_is_unstable():
    study = two_classes({"service_time": 1, "servers": 2}) | {"solver": {"method": "mva"}}
    with pytest.raises(qsweep.StudyError, match=r"solver\.method: MVA is not stable"):
        qsweep.solve(study)
