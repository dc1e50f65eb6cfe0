"""The keys that only a simulation covers, against closed forms and against Ciw."""

import ciw
import numpy as np
import pytest
import scipy

import qsweep
from studies import causes, grid, queue

SAMPLING = {"precision": 0, "events": 1e6, "confidence": 0.999}


def simulated(study, **solver):
    return qsweep.simulate(study | {"solver": SAMPLING | solver})


def assert_holds(found, name, expected, slack=0.0):
    low, high = found[f"{name}_lower"].values, found[f"{name}_upper"].values
    assert ((low - slack <= expected) & (expected <= high + slack)).all(), (low, expected, high)


@pytest.mark.parametrize(
    ("shape", "reference"),
    [
        ({"type": "gamma", "scv": 2.5}, scipy.stats.gamma(0.4, scale=2.5)),
        ({"type": "gamma", "scv": 0.25}, scipy.stats.gamma(4, scale=0.25)),
        ({"type": "uniform", "scv": 0.12}, scipy.stats.uniform(0.4, 1.2)),
        ({"type": "weibull", "scv": 5}, scipy.stats.weibull_min(0.5, scale=0.5)),
        ({"type": "pareto", "scv": 0.125}, scipy.stats.pareto(4, scale=0.75)),
        (
            {"type": "empirical", "times": [1, 1, 2, 8]},
            scipy.stats.rv_discrete(values=([1, 2, 8], [0.5, 0.25, 0.25])),
        ),
    ],
)
def test_shapes_are_drawn_as_named(shape, reference):
    times, trip = np.array([0.5, 0.9, 1.3, 3]), {"start": ["source", "*"], "end": ["*", "sink"]}
    study = queue(
        {"discipline": "delay", "distribution": shape},
        passages={"trip": trip},
        report={"times": times},
    )
    assert_holds(simulated(study), "passage_cdf", reference.cdf(times * reference.mean()))
    exact = qsweep.solve(queue({"distribution": shape}))["response_time"].item()
    assert exact == pytest.approx(1 + reference.moment(2) / reference.mean() ** 2 / 2)


def test_sjf_and_srpt_follow_phipps_and_schrage():
    rate, sizes = 0.7, np.linspace(0, 40, 40_001)
    load, square = (rate * scipy.special.gammainc(k + 1, sizes) * k for k in (1, 2))
    slowed = scipy.integrate.cumulative_trapezoid(1 / (1 - load), sizes, initial=0)
    times = {
        "sjf": sizes + rate / (1 - load) ** 2,
        "srpt": slowed + (square + rate * sizes**2 * np.exp(-sizes)) / 2 / (1 - load) ** 2,
    }
    for name, each in times.items():
        found = simulated(queue({"discipline": name}, parameters={"rate": rate}))
        assert_holds(found, "response_time", np.trapezoid(each * np.exp(-sizes), sizes))


def test_late_work_is_done_unless_it_is_cancelled():
    late = simulated(queue(job_class={"timeout": 2}))
    assert_holds(late, "goodput", 0.5 * (1 - np.exp(-1)))
    assert_holds(late, "throughput", 0.5)
    # Attempts at a delay are independent, and each succeeds with the same chance.
    client = {"timeout": 0.7, "cancel": True, "retries": 2, "backoff": "attempt"}
    found, fails = simulated(queue({"discipline": "delay"}, client)), np.exp(-0.7)
    assert_holds(found, "goodput", 0.5 * (1 - fails**3))
    assert_holds(found, "system_throughput", 0.5 * (1 + fails + fails**2))
    assert_holds(found, "response_time", 1 - fails)


@pytest.mark.parametrize("cancel", [True, False])
def test_a_closed_client_backs_off_and_then_thinks_again(cancel):
    study = {
        "stations": {name: {"discipline": "delay", "service_time": 1} for name in ("think", "app")},
        "classes": {
            "jobs": {"population": 3, "reference": "think", "visits": {"think": 1, "app": 1}}
            | {"timeout": 0.7, "cancel": cancel, "retries": 2, "backoff": "attempt"}
        },
    }
    fails = np.exp(-0.7)
    cycle = 1 + (1 - fails**3) + fails + 2 * fails**2
    assert_holds(simulated(study), "goodput", 3 * (1 - fails**3) / cycle)


def test_a_batch_lingers_until_it_is_full_or_its_oldest_job_is_due():
    """With servers to spare, the first job waits for a second or for its time."""
    station = {"servers": 50, "batch": {"min": 2, "max": 2, "linger": 1}}
    found, joins = simulated(queue(station, report={"waits": [0]})), 1 - np.exp(-0.5)
    assert_holds(found, "waiting_time", joins / 0.5 / (1 + joins))
    assert_holds(found, "service_level", joins / (1 + joins))


def test_a_task_that_abandons_ends_its_job():
    study = {
        "stations": {"a": {"service_time": 1, "patience": 1}, "b": {"service_time": 0.5}},
        "forks": {"both": {"branches": ["a", "b"]}},
        "pools": {"slots": {"stations": ["b"], "size": 1}},
        "classes": {
            "jobs": {"arrival_rate": 0.9, "routing": {"source": {"both": 1}, "both": {"sink": 1}}}
        },
    }
    found, alone = simulated(study), qsweep.solve(queue({"patience": 1}), rate=0.9)
    assert_holds(found, "goodput", alone["goodput"].values)
    assert_holds(found.sel(station="a"), "queue_length", alone["queue_length"].item())
    assert found["throughput"].sel(station="b") < 0.88


def test_retries_that_can_keep_a_system_down_are_not_averaged():
    station, client = {"servers": 10, "capacity": 400}, {"timeout": 10, "retries": 2, "backoff": 1}
    study = queue(
        station, client, parameters={"rate": 6, "start": "both"}, solver={"start": "$start"}
    )
    found = qsweep.simulate(
        study | {"sweep": grid(rate=[2, 6], start=["both", "empty", "overloaded"])}
    )
    assert found["status"].values.tolist() == [[0, 0, 0], [3, 0, 0]]
    assert [each[:11] for each in causes(found)] == ["two regimes"]
    np.testing.assert_allclose(found["goodput"][0, :, 0], 2, rtol=0.03)
    np.testing.assert_allclose(found["goodput"][1, 1:, 0], [6, 0], atol=0.15)


def test_without_a_capacity_a_collapse_is_a_regime_or_an_overload():
    study = queue({"servers": 10}, {"timeout": 10, "retries": 2}, sweep=grid(rate=[2, 6, 11]))
    assert qsweep.simulate(study)["status"].values.tolist() == [0, 3, 1]


def by_ciw(**network):
    """The records of ten runs, after a warm-up."""
    for seed in range(10):
        ciw.seed(seed)
        simulation = ciw.Simulation(ciw.create_network(**network))
        simulation.simulate_until_max_time(2200)
        yield [each for each in simulation.get_all_records() if 100 < each.arrival_date < 2100]


def assert_like(found, name, runs, **labels):
    assert_holds(found.sel(labels), name, np.mean(runs), 4.8 * scipy.stats.sem(runs))


def test_abandonment_and_batch_arrivals_agree_with_ciw():
    runs = list(
        by_ciw(
            arrival_distributions=[ciw.dists.Gamma(0.5, 3)],
            batching_distributions=[ciw.dists.Deterministic(3)],
            service_distributions=[ciw.dists.Uniform(0.4, 1.6)],
            reneging_time_distributions=[ciw.dists.Uniform(0, 4)],
            number_of_servers=[2],
        )
    )
    station = {"servers": 2, "distribution": {"type": "uniform", "scv": 0.12}, "patience": 2}
    station["patience_distribution"] = {"type": "uniform", "scv": "1 / 3"}
    stream = {
        "arrival_rate": 2,
        "arrival_batch": 3,
        "arrival_distribution": {"type": "gamma", "scv": 2},
    }
    found = simulated(queue(station, stream, report={"waits": [0.5]}))
    assert_like(
        found, "waiting_time", [np.mean([each.waiting_time for each in run]) for run in runs]
    )
    served = [[each for each in run if each.record_type == "service"] for run in runs]
    assert_like(
        found,
        "abandonment_rate",
        [(len(a) - len(b)) / 2000 for a, b in zip(runs, served, strict=True)],
    )
    levels = [
        sum(e.waiting_time <= 0.5 for e in b) / len(a) for a, b in zip(runs, served, strict=True)
    ]
    assert_like(found, "service_level", levels)


def test_blocking_agrees_with_ciw():
    runs = list(
        by_ciw(
            arrival_distributions=[ciw.dists.Exponential(1.2), None],
            service_distributions=[ciw.dists.Gamma(2, 0.5), ciw.dists.Deterministic(0.7)],
            number_of_servers=[2, 1],
            queue_capacities=[3, 1],
            routing=[[0.0, 1.0], [0.0, 0.0]],
        )
    )
    stations = {
        "a": {"service_time": 1, "servers": 2, "capacity": 5, "distribution": {"scv": 0.5}},
        "b": {
            "service_time": 0.7,
            "capacity": 2,
            "when_full": "block",
            "distribution": {"type": "deterministic"},
        },
    }
    routing = {"source": {"a": 1}, "a": {"b": 1}, "b": {"sink": 1}}
    found = simulated(
        {"stations": stations, "classes": {"jobs": {"arrival_rate": 1.2, "routing": routing}}}
    )
    assert_like(
        found, "loss_rate", [sum(e.record_type == "rejection" for e in run) / 2000 for run in runs]
    )
    for node, name in enumerate(stations, 1):
        stays = [
            [
                e.exit_date - e.arrival_date
                for e in run
                if (e.node, e.record_type) == (node, "service")
            ]
            for run in runs
        ]
        assert_like(found, "queue_length", [sum(each) / 2000 for each in stays], station=name)
