"""Markovian arrival processes, shared priorities and random ties, against independent answers."""

import numpy as np
import pytest

import qsweep
from studies import dispatched, queue

HIDDEN, SEEN = np.array([[-3.0, 0.2], [0.05, -0.5]]), np.array([[2.5, 0.3], [0.1, 0.35]])
MAP = {"type": "map", "generator": HIDDEN.tolist(), "restarts": SEEN.tolist()}
SAMPLING = {"precision": 0.01}


def mean_jobs(up, down, same, levels=400):
    """Of a dense chain of levels, from its blocks of rates."""
    whole = sum(
        np.kron(np.eye(levels, k=step), block) for step, block in ((1, up), (-1, down))
    ) + np.kron(np.diag(same[1]), same[0])
    np.fill_diagonal(whole, 0)
    whole -= np.diag(whole.sum(axis=1))
    shares = np.linalg.solve(whole.T + 1, np.ones(len(whole)))
    return shares.reshape(levels, -1).sum(axis=1) @ np.arange(levels)


def scaled(rate):
    own = (np.linalg.solve((HIDDEN + SEEN).T + 1, np.ones(2)) @ SEEN).sum()
    return HIDDEN * rate / own, SEEN * rate / own


@pytest.mark.parametrize("method", ["auto", "markov", "simulation"])
def test_markovian_arrivals(method):
    hidden, seen = scaled(0.5)
    study = queue(job_class={"arrival_distribution": MAP}, solver={"method": method} | SAMPLING)
    assert qsweep.solve(study, rate=0.5)["queue_length"].item() == pytest.approx(
        mean_jobs(seen, np.eye(2), (hidden, np.ones(400))),
        rel=0.03 if method == "simulation" else 1e-6,
    )


def test_markovian_service_keeps_its_phase_while_idle():
    hidden, seen = scaled(1)
    study = queue(station={"distribution": MAP}, solver=SAMPLING)
    assert qsweep.simulate(study)["queue_length"].item() == pytest.approx(
        mean_jobs(0.5 * np.eye(2), seen, (hidden, np.arange(400) > 0)), rel=0.03
    )
    with pytest.raises(qsweep.StudyError, match="approximate"):
        qsweep.solve(study)


def test_a_map_may_be_swept_and_differentiated():
    shape = MAP | {"generator": [["-2.8 - x", "x"], [0.05, -0.5]]}
    study = queue(job_class={"arrival_distribution": shape}, report={"sensitivities": ["x"]})
    study |= {"parameters": {"rate": 0.5, "x": 0.2}, "sweep": {"grid": {"x": [0.199, 0.2, 0.201]}}}
    found = qsweep.sweep(study)
    times = found["response_time"].values.ravel()
    slopes = found["response_time_sensitivity"]
    assert slopes.values.ravel()[1] == pytest.approx((times[2] - times[0]) / 0.002, rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"restarts": [[1, 1], [1, 1]]}, "sum to 0 together"),
        ({"restarts": [[1]]}, "2 rows of 2"),
        ({"generator": [[-1, 0], [0, -2]], "restarts": [[1, 0], [0, 2]]}, "never lead"),
    ],
)
def test_a_bad_map_is_refused(changes, words):
    with pytest.raises(qsweep.StudyError, match=words):
        qsweep.solve(queue(job_class={"arrival_distribution": MAP | changes}))


def test_classes_that_share_a_priority_wait_alike():
    station = {"service_time": 1, "discipline": "priority", "priorities": ["a", ["b", "c"]]}
    classes = {name: {"arrival_rate": 0.2, "visits": {"app": 1}} for name in "abc"}
    found = qsweep.simulate({"stations": {"app": station}, "classes": classes, "solver": SAMPLING})
    low = 1 + 0.6 / (0.8 * 0.4)  # Cobham
    assert found["response_time"].values == pytest.approx([1 + 0.6 / 0.8, low, low], rel=0.03)


@pytest.mark.parametrize("policy", ["shortest-queue", "power-of-d"])
def test_the_chain_and_the_simulator_draw_ties_alike(policy):
    study = dispatched(policy, [0.5, 1, 2], jobs=3, solver=SAMPLING)
    usual = qsweep.solve(study)["throughput"].values
    (table,) = study["dispatchers"].values()
    table["random_ties"] = True
    exact = qsweep.solve(study)["throughput"].values
    assert qsweep.simulate(study)["throughput"].values == pytest.approx(exact, rel=0.03)
    assert exact != pytest.approx(usual, rel=0.03)
