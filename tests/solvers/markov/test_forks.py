import numpy as np
import pytest

import qsweep
from oracles.full_chain import stationary


def forked(first, second, jobs, branches=("a", "b")):
    return {
        "stations": {
            "think": {"discipline": "delay", "service_rate": 1},
            "a": {"service_rate": 2} | first,
            "b": {"service_rate": 1.5} | second,
        },
        "forks": {"both": {"branches": list(branches)}},
        "classes": {
            "jobs": {"population": jobs, "routing": {"think": {"both": 1}, "both": {"think": 1}}}
        },
    }


def test_two_equal_queues_in_parallel():
    """Nelson and Tantawi's (12 - load) / 8 times the response time of one."""
    routing = {"source": {"both": 1}, "both": {"sink": 1}}
    study = forked({}, {"service_rate": 2}, 1) | {
        "classes": {"jobs": {"arrival_rate": 0.8, "routing": routing}}
    }
    result = qsweep.solve(study)
    assert result["response_time"].item() == pytest.approx((12 - 0.4) / 8 / 1.2, rel=1e-8)
    np.testing.assert_allclose(result["queue_length"][1:, 0], 0.4 / 0.6, rtol=1e-8)


def test_two_tasks_at_one_station_queue_in_turn():
    result = qsweep.solve(forked({}, {}, 1, branches=("a", "a", "b")))
    slowest = 1 + 1 / 1.5 * (2 / 3.5) ** 2
    assert result["response_time"].item() == pytest.approx(slowest, rel=1e-12)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"discipline": "ps"}, {}),
        ({"servers": 2}, {"discipline": "lcfs-pr"}),
        ({"discipline": "delay"}, {"servers": 2}),
    ],
)
def test_tasks_that_overtake_stay_paired(first, second):
    """Against a chain in which every job has a name."""
    names = range(3)

    def served(station, queue):
        discipline = station.get("discipline", "fcfs")
        if discipline in ("ps", "delay"):
            return [(name, 1 / len(queue) if discipline == "ps" else 1) for name in queue]
        order = queue[::-1] if discipline == "lcfs-pr" else queue
        return [(name, 1) for name in order[: station.get("servers", 1)]]

    def transitions(state):
        a, b = state
        for name in set(names) - {*a, *b}:
            yield ((*a, name), (*b, name)), 1, "start"
        for name, share in served(first, a):
            yield (tuple(each for each in a if each != name), b), 2 * share, None
        for name, share in served(second, b):
            yield (a, tuple(each for each in b if each != name)), 1.5 * share, None

    flow = stationary(((), ()), transitions)[2]["start"]
    result = qsweep.solve(forked(first, second, len(names)))
    assert result["system_throughput"].item() == pytest.approx(flow, rel=1e-11)
    assert result["response_time"].item() == pytest.approx(3 / flow - 1, rel=1e-11)
