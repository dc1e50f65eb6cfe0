"""Passages whose laws are known."""

import numpy as np
import pytest
from scipy import special, stats

import qsweep
from qsweep.solvers.passages import repeated_squaring
from studies import causes, dispatched, grid, queue

TIMES, LEVELS = np.array([0, 0.5, 4, 60]), np.array([0.001, 0.5, 0.99, 0.9999])
TRIP = {
    "passages": {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}},
    "report": {"times": TIMES, "quantiles": LEVELS},
}
MARKOV = {"solver": {"method": "markov"}}


def trip(study, **parameters):
    return qsweep.solve(study, **parameters).sel(passage="trip")


def tandem(*stations, rate=0.5):
    names = [f"s{index}" for index in range(len(stations))]
    routing = {a: {b: 1} for a, b in zip(["source", *names], [*names, "sink"], strict=True)}
    classes = {"jobs": {"arrival_rate": rate, "routing": routing}}
    return {"stations": dict(zip(names, stations, strict=True)), "classes": classes} | TRIP


def assert_mixture(result, weights, rates, rtol=1e-8):
    """The tail is the sum of weights * exp(-rates * t)."""
    weights, rates = np.array(weights), np.array(rates)

    def terms(times):
        return weights * np.exp(-np.outer(times, rates))

    np.testing.assert_allclose(result["passage_tail"], terms(TIMES).sum(1), rtol, 1e-10)
    np.testing.assert_allclose(result["passage_cdf"], 1 - terms(TIMES).sum(1), rtol, 1e-10)
    np.testing.assert_allclose(result["passage_density"], terms(TIMES) @ rates, rtol, 1e-9)
    np.testing.assert_allclose(terms(result["passage_quantile"]).sum(1), 1 - LEVELS, 10 * rtol)
    mean = weights @ (1 / rates)
    np.testing.assert_allclose(result["passage_mean"], mean, rtol)
    np.testing.assert_allclose(result["passage_variance"], weights @ (2 / rates**2) - mean**2, rtol)


def in_series(*rates):
    return [np.prod([b / (b - a) for b in rates if b != a]) for a in rates], rates


@pytest.mark.parametrize("solver", [{}, MARKOV])
def test_one_server_across_loads(solver):
    rates = np.append(np.linspace(0.05, 0.9, 13), [1.1, 0])
    result = qsweep.sweep(queue(sweep=grid(rate=rates), **TRIP, **solver)).sel(passage="trip")
    for rate in rates[:-2]:
        assert_mixture(result.sel(rate=rate), [1], [1 - rate])
    assert result["status"].values[-2:].tolist() == [1, 2]
    assert causes(result)["passages.trip never starts"] == 1
    assert np.isnan(result["passage_quantile"][-2:]).all()
    assert result["error_estimate"].max() <= 1e-8


def test_several_servers():
    load, servers = 2.4, 3
    last = stats.poisson.pmf(servers, load) / (1 - load / servers)
    waits = last / (last + stats.poisson.cdf(servers - 1, load))
    weights, rates = in_series(1, servers - load)
    result = trip(queue({"servers": servers}, **TRIP), rate=load)
    assert_mixture(result, [1 - waits + waits * weights[0], waits * weights[1]], rates)


def test_moments_and_transform_of_erlang_service():
    """The formula of Pollaczek and Khinchine, and its series."""
    arguments = np.array([0.01, 1, 50])
    report = {"moments": [3, 1], "laplace": [0, *arguments]}
    study = queue({"distribution": {"type": "erlang", "phases": 2}}, **TRIP | {"report": report})
    result = trip(study)
    service = (2 / (2 + arguments)) ** 2
    expected = 0.5 * arguments * service / (arguments - 0.5 + 0.5 * service)
    np.testing.assert_allclose(result["passage_laplace"], [1, *expected], rtol=1e-8)
    own = special.factorial(np.arange(1, 6)) / 2.0 ** np.arange(5)
    wait = [1.0]
    for k in (1, 2, 3):
        wait.append(
            sum(special.comb(k, i) * own[i + 1] / (i + 1) * wait[k - i] for i in range(1, k + 1))
        )
    third = sum(special.comb(3, i) * own[i] * wait[3 - i] for i in range(4))
    np.testing.assert_allclose(result["passage_moment"], [third, 1.75], rtol=1e-8)
    # The times that it chose cover the distribution.
    assert result["time"][0] == 0
    assert 0.99 < result["passage_cdf"][-1] < 0.999999


def test_the_variance_under_processor_sharing():
    """Coffman, Muntz and Trotter (1970)."""
    result = trip(queue({"discipline": "ps"}, **TRIP), rate=0.7)
    np.testing.assert_allclose(result["passage_variance"], 2.7 / (0.3**2 * 1.3), rtol=1e-8)


def test_a_long_tandem_needs_no_chain_of_the_network():
    rates = np.array([1, 1.5, 2.1, 3, 5])
    study = tandem(*({"service_rate": each} for each in rates), rate=0.95)
    study["stations"]["s4"] = {"service_rate": 2.5, "copies": 2}
    assert_mixture(trip(study), *in_series(*(rates[:4] - 0.95), 2.5 - 0.475))


def test_a_tandem_by_its_chain():
    study = tandem({"service_rate": 1.5}, {"service_rate": 2.5}, rate=0.3) | MARKOV
    assert_mixture(trip(study), *in_series(1.2, 2.2))


def test_round_robin_is_solved_a_branch_at_a_time():
    """Each server sees Erlang arrivals, and so has an exponential response time."""
    rates = np.array([1.0, 1.2, 2, 3])
    result = trip(dispatched("round-robin", rates.tolist(), **TRIP), rate=3)
    busy = np.zeros(4)
    for _ in range(500):
        busy = (3 / (3 + rates * (1 - busy))) ** 4
    assert_mixture(result, [0.25] * 4, rates * (1 - busy))


def test_a_fork_takes_as_long_as_its_slowest_task():
    study = {
        "stations": {name: {"service_rate": rate} for name, rate in (("a", 1), ("b", 2.5))},
        "forks": {"both": {"branches": ["a", "b"]}},
        "classes": {"jobs": {"population": 1, "routing": {"both": {"both": 1}}}},
        "passages": {"trip": {"start": ["*", "both"], "end": ["both", "*"]}},
    }
    assert_mixture(trip(TRIP | study), [1, 1, -1], [1, 2.5, 3.5])


@pytest.mark.parametrize("spread", [1e6, 1e11])
def test_rates_far_apart(spread):
    study = tandem({"service_rate": spread}, {"service_rate": 1}, {"service_rate": 0.8})
    result = trip(study)
    assert "squaring" in result.attrs["method"]
    assert_mixture(result, *in_series(spread - 0.5, 0.5, 0.3))


def test_a_rare_long_detour_is_not_taken_for_the_end_of_the_tail():
    study = tandem({"service_rate": 1.5}, {"service_rate": 1e-12, "discipline": "delay"})
    study["classes"]["jobs"]["routing"]["s0"] = {"s1": 1e-12, "sink": 1 - 1e-12}
    np.testing.assert_allclose(trip(study)["passage_mean"], 2, rtol=1e-8)


def test_a_large_stiff_chain(monkeypatch):
    monkeypatch.setattr(repeated_squaring, "MOST_STATES", 0)
    study = tandem({"service_rate": 1e6}, {"service_rate": 0.8}) | MARKOV
    result = trip(study)
    assert "shift-invert" in result.attrs["method"]
    assert_mixture(result, *in_series(1e6 - 0.5, 0.3))


def test_a_stiff_network_with_feedback():
    """The fast station is all but absent, which leaves the queue of Takacs (1963)."""
    study = tandem({"service_rate": 1e7}, {"service_rate": 2.5})
    study["classes"]["jobs"]["routing"]["s1"] = {"s0": 0.5, "sink": 0.5}
    result, mean = trip(study), 1 / (1.25 - 0.5)
    np.testing.assert_allclose(result["passage_mean"], mean + 2 / (1e7 - 1), rtol=1e-8)
    variance = mean**2 * (0.75 * 2.5 + 0.5 * 0.5) / (0.75 * 2.5 - 0.5 * 0.5)
    np.testing.assert_allclose(result["passage_variance"], variance, rtol=1e-5)


def test_too_many_steps_give_a_status():
    result = trip(queue(job_class={"limit": 3}, **TRIP, solver={"step": 1e-9}))
    assert result["status"] == 3
    assert "needs too many steps; raise solver.step" in result.attrs["failures"]


def test_the_stepped_recurrence_is_marked_approximate():
    study = queue({"discipline": "delay"}, {"limit": 1}, **TRIP, solver={"step": 0.5})
    result = trip(study)
    assert result.attrs["exact"] == 0
    np.testing.assert_allclose(result["passage_tail"], np.exp(-TIMES), rtol=1e-8)
    steps = np.arange(30) / 2
    expected = np.interp(LEVELS, 1 - np.exp(-steps), steps)
    np.testing.assert_allclose(result["passage_quantile"], expected, rtol=1e-8)
    np.testing.assert_allclose(result["passage_mean"], 1)
