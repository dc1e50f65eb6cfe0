"""Request logs and measured times, as people save them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import qsweep
from qsweep.cli import app
from studies import queue

RANDOM = np.random.default_rng


def bursty(count, peak=4, share=0.15, duration=30):
    """At a mean rate of 2."""
    draw, rates = RANDOM(1), 2 * np.array([(1 - peak * share) / (1 - share), peak])
    spells = draw.exponential([duration * (1 - share) / share, duration], (count, 2))
    work, ends = np.append(0, (spells * rates).cumsum()), np.append(0, spells.cumsum())
    return np.interp(draw.exponential(size=count).cumsum(), work, ends)


def fitted(times, durations=None, **options):
    durations = RANDOM(2).exponential(0.3, len(times)) if durations is None else durations
    study = qsweep.from_requests({"arrival": times, "duration": durations}, **options)
    return study.classes["requests"], study.stations["server"]


def test_bursts_are_recovered():
    job_class, station = fitted(bursty(100_000))
    assert dict(job_class.bursts) == pytest.approx(
        {"peak": 4, "share": 0.15, "duration": 30}, rel=0.15
    )
    assert float(job_class.arrival_rate.split()[0]) == pytest.approx(2, rel=0.1)
    assert station.distribution is None


@pytest.mark.parametrize("seed", range(4))
def test_poisson_arrivals_get_no_bursts_even_from_a_coarse_clock(seed):
    times = RANDOM(seed).exponential(0.2, 5000).cumsum()
    for each in (times, times.round()):
        job_class, _ = fitted(each)
        assert (job_class.bursts, job_class.arrival_distribution, job_class.arrival_batch) == (
            None,
            None,
            1,
        )


def test_regular_gaps_and_groups():
    times = RANDOM(0).gamma(4, size=3000).cumsum()
    job_class, station = fitted(times.repeat(3), RANDOM(1).gamma(0.5, size=9000))
    assert job_class.arrival_batch == 3
    assert job_class.arrival_distribution.scv == pytest.approx(0.25, rel=0.1)
    assert station.distribution["requests"].scv == pytest.approx(2, rel=0.1)
    assert fitted(np.arange(100.0))[0].arrival_distribution.type == "deterministic"


@pytest.mark.parametrize("shape", ["fitted", "lognormal", "gamma", "empirical"])
@pytest.mark.parametrize(
    "written", ["%Y-%m-%dT%H:%M:%S.%fZ", "%d/%m/%Y %H:%M:%S.%f", "%H:%M:%S.%f"]
)
def test_the_command_writes_a_study_and_a_plot(shape, written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    draw = RANDOM(0)
    times = pd.Timestamp("2024-05-01 23:50") + pd.to_timedelta(
        draw.exponential(1, 2000).cumsum(), "s"
    )
    log = {
        "Timestamp": times.strftime(written),
        "Latency (ms)": draw.gamma(3, 100, 2000),
        "Endpoint": draw.choice(["/a", "/b"], 2000),
    }
    pd.DataFrame(log).to_csv("log.csv", index=False)
    command = f"fit log.csv -o study.toml --servers 1 --shape {shape}" + " --plot fit.png" * (
        "T" in written
    )
    outcome = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert outcome.exit_code == 0 and "Poisson arrivals" in outcome.output, outcome.output
    assert Path("fit.png").exists() == ("T" in written)
    found = qsweep.solve("study.toml")
    assert found["job_class"].values.tolist() in (["a", "b"], ["b", "a"]) and found.attrs["exact"]
    np.testing.assert_allclose(found["waiting_time"], 0.3**2 * (4 / 3) / 2 / 0.7, rtol=0.12)


@pytest.mark.parametrize(
    ("log", "words"),
    [
        ({"arrival": [1, 2], "duration": [1, 1]}, "give a longer log"),
        ({"arrival": range(40), "duration": [-1] * 40}, "row 1, column 'duration'"),
        ({"arrival": ["2024-01-01", "soon"] * 20, "duration": [1] * 40}, "row 2.*no time"),
        ({"when": range(40), "duration": [1] * 40}, "columns arrival and duration"),
    ],
)
def test_a_bad_log_is_refused(log, words):
    with pytest.raises(qsweep.StudyError, match=words):
        qsweep.from_requests(log)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("60\n90\n210\n", None),
        ("Agent;Handle time\nA;1:00\nB;1:30\nC;\nD;0:03:30\n", None),
        ("id;talk;hold\n1;60,0;2\n2;90,0;3\n3;210,0;1\n", "talk"),
    ],
)
def test_measured_times_come_from_a_file_beside_the_study(text, column, tmp_path):
    (tmp_path / "calls.csv").write_text(text)
    shape = {"type": "empirical", "times": "calls.csv"} | ({"column": column} if column else {})
    study = queue(parameters={"rate": 1 / 240}) | {"stations": {"app": {"distribution": shape}}}
    (tmp_path / "study.json").write_text(json.dumps(study))
    found = qsweep.solve(tmp_path / "study.json")
    assert found["response_time"].item() == pytest.approx(
        120 + np.mean(np.square([60, 90, 210])) / 240
    )
