"""What a study may say of passages, and how their results are stored and drawn."""

import re

import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.reports.plots import Choices
from qsweep.reports.plots.figures import figure_of
from qsweep.reports.plots.view import view_of
from qsweep.solvers.markov import limits
from qsweep.stores.files import open_result
from studies import causes, dispatched, grid, queue, repairman

TRIP = {"start": ["source", "*"], "end": ["*", "sink"]}


def balanced(passage=None, **tables):
    return dispatched("shortest-queue", [2, 1], passages={"trip": TRIP | (passage or {})}, **tables)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (balanced({"start": ["s0", "s1"]}), "passages.trip.start: no job makes this move"),
        (balanced({"start": ["source", "s3"]}), "passages.trip.start: unknown station 's3'"),
        (balanced({"start": "source"}), "passages.trip.start: give a move"),
        (balanced({"end": ["sink", "*"]}), 'passages.trip.end: jobs come from "source"'),
        (balanced({"end": ["s0", "sink"]}), "passages.trip.end: the passage may never end"),
        (balanced({"via": "s1"}), "passages.trip.end: the passage may never end"),
        (balanced({"via": [[]]}), "passages.trip.via: give a station"),
        (balanced({"job_class": "job"}), "passages.trip.job_class: unknown class 'job'"),
        (balanced(report={"quantiles": [99]}), "report.quantiles: 99 is not allowed"),
        (balanced(report={"times": [-1]}), "report.times: -1 is not allowed"),
        (balanced(report={"times": {"start": 0, "stop": 1e6}}), "report.times: the limit is"),
        (balanced(report={"moments": [1.5]}), "report.moments: 1.5 is not allowed"),
        (
            balanced(report={"metrics": ["passage_laplace"]}),
            "report.metrics: passage_laplace needs",
        ),
        (balanced(solver={"step": 0}), "solver.step: 0 is not allowed"),
        (queue(solver={"step": 1}), "solver.step: it applies to passages"),
        (queue(report={"times": [1]}), "report.times: it applies to passages"),
        (
            queue(job_class={"visits": {"app": 2}}, passages={"trip": TRIP}),
            "passages.trip: a passage follows",
        ),
        (
            repairman(passages={"trip": {"start": ["think", "cpu"], "end": ["cpu", "cpu"]}}),
            "passages.trip.end: the passage may never end: a job at 'think' cannot get there",
        ),
    ],
)
def test_a_mistake_is_named_by_its_key(study, message):
    with pytest.raises(qsweep.StudyError, match="^" + re.escape(message)):
        qsweep.load(study)


def test_a_point_at_which_a_passage_cannot_end_or_start():
    routing = {"a": {"a": "1 - p", "b": "p"}, "b": {"a": 1}}
    study = {
        "parameters": {"p": 0.5},
        "stations": {"a": {"service_time": 1}, "b": {"service_time": 1}},
        "classes": {"jobs": {"population": 1, "routing": routing}},
        "passages": {"trip": {"start": ["a", "a"], "end": ["a", "b"]}},
        "report": {"times": [1]},
        "sweep": grid(p=[0, 0.25, 1]),
    }
    result = qsweep.sweep(study)
    assert causes(result) == {"passages.trip may never end": 1, "passages.trip never starts": 1}
    np.testing.assert_allclose(result["passage_mean"][:, 0], [np.nan, 4, np.nan])


def test_a_passage_may_start_behind_a_dispatcher():
    passages = {name: {"start": ["lb", name], "end": [name, "*"]} for name in ("s0", "s1")}
    result = qsweep.solve(balanced() | {"passages": passages, "report": {"times": [1]}})
    expected = (result["queue_length"] / result["throughput"]).values.ravel()
    np.testing.assert_allclose(result["passage_mean"], expected, rtol=1e-7)


def test_too_many_tagged_states_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_STATES", 5000)
    routing = {"a": {"a": 0.5, "b": 0.5}, "b": {"a": 1}}
    study = {
        "stations": {"a": {"service_time": 1}, "b": {"service_time": 2}},
        "classes": {"jobs": {"population": 200, "routing": routing}},
        "passages": {"trip": {"start": ["a", "a"], "end": ["a", "a"]}},
    }
    with pytest.raises(qsweep.StudyError, match=r"passages\.trip a Markov chain with about"):
        qsweep.solve(study)


STORED = queue(passages={"trip": TRIP}, report={"times": [0.5, 1, 2]}, sweep=grid(rate=[0.2, 0.6]))


@pytest.mark.parametrize("ending", ["zarr", "nc", "parquet", "csv"])
def test_results_read_back(tmp_path, ending):
    qsweep.sweep(STORED, tmp_path / f"result.{ending}")
    found, expected = open_result(tmp_path / f"result.{ending}"), qsweep.sweep(STORED)
    for name in ("passage_cdf", "passage_quantile", "passage_mean"):
        xr.testing.assert_allclose(found[name].load(), expected[name])


def test_percentiles_and_tails_are_drawn():
    result = qsweep.sweep(STORED)
    (axes,) = figure_of(view_of(result, Choices())).axes
    assert [line.get_label() for line in axes.lines] == ["p50", "p90", "p95", "p99"]
    assert axes.get_xlabel() == "rate"
    (axes,) = figure_of(view_of(result, Choices("passage_tail"))).axes
    assert (axes.get_xlabel(), axes.get_yscale()) == ("time", "log")
    np.testing.assert_allclose(axes.lines[1].get_ydata(), np.exp(-0.4 * result["time"]))
