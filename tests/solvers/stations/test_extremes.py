"""The formulas at sizes and loads that no chain reaches, against independent answers."""

import decimal
import math

import numpy as np
import pytest
import scipy

import qsweep
from qsweep.solvers.stations import erlang
from studies import grid, queue

STAY = {"stay": {"start": ["source", "*"], "end": ["*", "sink"]}}


def precise_odds(servers, offered):
    with decimal.localcontext(prec=40):
        term, total = decimal.Decimal(1), decimal.Decimal(0)
        for busy in range(servers, 0, -1):
            term *= busy / decimal.Decimal(offered)
            total += term
            if term < total / 10**25:
                break
        return float(1 / total)


@pytest.mark.parametrize("servers", [1, 2, 5, 17, 60, 400, 10**4, 10**6])
def test_erlangs_formula_has_twelve_digits_at_any_size(servers):
    spread = np.exp(np.array([-20, -6, -2, -0.5, 0, 0.3, 1, 3, 10, 50]) / np.sqrt(servers + 20))
    found = erlang.odds_of_full(np.full(1, float(servers)), servers * spread)
    expected = [precise_odds(servers, each) for each in servers * spread]
    np.testing.assert_allclose(found, expected, rtol=2e-12 if servers < 10**5 else 2e-11)


def test_an_axis_of_servers_gives_what_each_point_gives():
    study = queue(
        {"servers": "c", "capacity": "c + spare"}, parameters={"rate": 1, "c": 1, "spare": 0}
    )
    whole = qsweep.sweep(
        study | {"sweep": grid(rate=np.linspace(0, 90, 50), c=range(-1, 120), spare=[0, 9])}
    )
    assert (whole["status"].sel(c=[-1, 0]) == 2).all() and not whole["status"].sel(
        c=slice(1, None)
    ).any()
    for rate, servers, spare in ((0, 3, 0), (90, 1, 9), (90, 90, 9), (90, 119, 0)):
        point, alone = (
            whole.sel(rate=rate, c=servers, spare=spare),
            qsweep.solve(study, rate=rate, c=servers, spare=spare),
        )
        for name in ("loss_rate", "response_time", "utilization"):
            np.testing.assert_allclose(point[name], alone[name], rtol=1e-11)


@pytest.mark.parametrize("rate", [1e-9, 0.5, 1 - 1e-9, 1, 1 + 1e-5, 3, 1e9])
def test_a_long_buffer_at_any_load(rate):
    room = 100_000
    found = qsweep.solve(queue({"capacity": room}), rate=rate)
    logs = np.arange(room + 1, dtype=np.longdouble) * np.log(np.longdouble(rate))
    chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    expected = chances @ np.arange(room + 1), rate * chances[:-1].sum(), rate * chances[-1]
    names = "queue_length", "system_throughput", "loss_rate"
    np.testing.assert_allclose(
        [found[each].item() for each in names], np.array(expected, float), rtol=1e-9
    )


def timed(station, rate, **report):
    return qsweep.solve(queue(station, passages=STAY, report=report), rate=rate)


def test_constant_service_follows_erlangs_series():
    times = [0.5, 1, 1.5, 2, 3.25, 7.99, 8, 12, 40]
    found = timed(
        {"distribution": {"type": "deterministic"}}, 0.8, times=times, quantiles=[0.1, 0.99]
    )

    def tail(time):
        with decimal.localcontext(prec=80):
            spans = [
                decimal.Decimal("0.8") * (k + 1 - decimal.Decimal(time)) for k in range(int(time))
            ]
            terms = (
                (x**k if k else 1) / decimal.Decimal(math.factorial(k)) * (-x).exp()
                for k, x in enumerate(spans)
            )
            return float(1 - decimal.Decimal("0.2") * sum(terms))

    np.testing.assert_allclose(found["passage_tail"][0], list(map(tail, times)), rtol=1e-8)
    assert found["passage_quantile"][0, 0] == 1
    assert tail(found["passage_quantile"][0, 1].item()) == pytest.approx(0.01, rel=1e-8)


@pytest.mark.parametrize("scv", [0.02, 1, 20])
def test_a_lognormal_time_is_inverted_to_its_own_distribution(scv):
    shape, levels = {"type": "lognormal", "scv": scv}, [1e-4, 0.5, 0.9999]
    found = timed({"distribution": shape}, 1e-13, times=[0.7, 1.3], quantiles=levels)
    law = scipy.stats.lognorm(np.sqrt(np.log1p(scv)), scale=1 / np.sqrt(1 + scv))
    np.testing.assert_allclose(found["passage_quantile"][0], law.ppf(levels), rtol=1e-8)
    np.testing.assert_allclose(found["passage_density"][0], law.pdf([0.7, 1.3]), rtol=1e-7)
    assert found["passage_variance"].item() == pytest.approx(scv)


@pytest.mark.parametrize("load", [1e-6, 0.9, 0.99999])
def test_phases_that_change_nothing_give_the_exponential_answer(load):
    alike = {"type": "hyperexponential", "probabilities": [0.3, 0.7], "means": [1, 1]}
    for servers, method in ((1, "pollaczek-khinchine"), (20, "quasi-birth-death")):
        asked = {"quantiles": [0.5, 0.9999], "times": [2, 30]}
        found = timed({"servers": servers, "distribution": alike}, servers * load, **asked)
        expected = timed({"servers": servers}, servers * load, **asked)
        assert (found.attrs["method"], expected.attrs["method"]) == (method, "birth-death")
        for name in ("response_time", "passage_quantile", "passage_tail", "passage_variance"):
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-8)


def test_processor_sharing_has_its_known_variance():
    found = timed({"discipline": "ps"}, 0.98, metrics=["passage_variance"])
    assert found["passage_variance"].item() == pytest.approx(
        (2 + 0.98) / (2 - 0.98) / 0.02**2, rel=1e-8
    )


@pytest.mark.parametrize("seed", range(4))
def test_priorities_conserve_work_and_times_scale(seed):
    random = np.random.default_rng(seed)
    means, loads, names = random.lognormal(size=4), 0.9 * random.dirichlet(np.ones(4)), list("abcd")
    station = {
        "discipline": "$order",
        "priorities": names,
        "distribution": {"scv": random.lognormal()},
    }
    station["service_time"] = {
        name: f"{mean} * unit" for name, mean in zip(names, means, strict=True)
    }
    classes = {
        name: {"arrival_rate": f"{rate} / unit", "visits": {"desk": 1}}
        for name, rate in zip(names, loads / means, strict=True)
    }
    study = {
        "parameters": {"order": "fcfs", "unit": 1},
        "stations": {"desk": station},
        "classes": classes,
    }
    found = qsweep.sweep(study | {"sweep": grid(order=["fcfs", "priority"], unit=[1, 1e-9])})
    times = found["response_time"].values
    np.testing.assert_allclose(times[0] @ loads, times[1] @ loads, rtol=1e-12)
    np.testing.assert_allclose(times[:, 1], 1e-9 * times[:, 0], rtol=1e-12)


def test_two_choices_among_ten_servers_are_exact():
    study = {
        "stations": {"app": {"service_rate": 1, "copies": 10}},
        "dispatchers": {"lb": {"targets": ["app"], "policy": "power-of-d"}},
        "classes": {
            "jobs": {"arrival_rate": 7, "routing": {"source": {"lb": 1}, "app": {"sink": 1}}}
        },
    }
    found, simulated = qsweep.solve(study, approximate=True), qsweep.simulate(study)
    assert found.attrs["exact"] and found["error_estimate"] <= 1e-8
    assert found["response_time"].item() == pytest.approx(
        simulated["response_time"].item(), rel=0.03
    )


def test_a_station_past_every_limit_is_refused_at_once():
    with pytest.raises(qsweep.StudyError, match="too large"):
        qsweep.solve(queue({"servers": 5000, "distribution": {"scv": 0.1}}), rate=4000)
