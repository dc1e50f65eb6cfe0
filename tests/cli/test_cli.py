import contextlib
import json
import os
import pty
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

from qsweep.cli import app
from studies import ROOT, dispatched, grid, queue, repairman

SHIPPED = sorted([*ROOT.glob("configs/**/*.toml"), *ROOT.glob("qsweep/examples/*.toml")])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def qsweep(command, study=None, code=0):
    if study:
        Path("study.json").write_text(json.dumps(study))
    outcome = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert outcome.exit_code == code, outcome.output
    return " ".join(outcome.output.split())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qsweep", "--help"]
    outcome = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Solve every point" in outcome.stdout
    imported = {line.split()[-1] for line in outcome.stderr.splitlines()}
    assert not imported & {"jax", "numpy", "pydantic", "xarray", "ray", "matplotlib"}


def test_from_the_starter_study_to_a_plot():
    qsweep("init")
    assert "the output exists" in qsweep("init", code=2)
    assert "Method mva, exact" in qsweep("check study.toml")
    assert "Points 18,200 (200 users x 91 split)" in qsweep("check study.toml")
    said = qsweep("run study.toml -o result.zarr --plot first.png")
    assert "18,200 of 18,200 points" in said
    assert "Solved 18,200 by mva (exact)" in said
    qsweep("plot result.zarr -m utilization --at split=0.5")
    assert Path("first.png").read_bytes()[1:4] == Path("result.png").read_bytes()[1:4] == b"PNG"
    assert "the output exists" in qsweep("run study.toml -o other.zarr --plot first.png", code=2)
    assert not Path("other.zarr").exists()


def test_solve_prints_the_metrics_and_the_bottleneck():
    said = qsweep("solve study.json --set users=2 --set work=1/2", repairman(title="[red]x"))
    assert "[red]x Solved by mva (exact)" in said
    assert "jobs 0.7692 0.6" in said
    assert said.endswith("Bottleneck: cpu")
    assert "Not solved, unstable" in qsweep("solve study.json --set rate=1", queue())


def test_the_summary_counts_bad_points_by_cause():
    said = qsweep("run study.json", queue(sweep=grid(rate=[-1, 0.5, 0.75, 1, 2])))
    assert "Solved 2 by" in said
    assert "2 unstable: the load at 'app' reaches its capacity" in said
    assert "1 invalid: classes.jobs.arrival_rate is not" in said
    assert "jobs 0.5 to 0.75 2 to 4" in said


def test_setting_a_swept_parameter_removes_its_axis():
    study = repairman(sweep=grid(users=[1, 2], work=[1, 2, 3]))
    assert qsweep("run study.json --set work=0.5 -o a.nc -q", study) == ""
    result = xr.load_dataset("a.nc")
    assert result["response_time"].values.ravel() == pytest.approx([0.5, 0.6])


def test_policy_lines_are_those_of_chows_figure():
    said = qsweep(f"policy {ROOT}/configs/chow/table-5-1.toml --jobs 6")
    assert "dispatcher: proportional has no policy line" in said
    assert "max-ratio jobs at slow 1 | . . . . o o 0 | o o o o o . 0 1 2 3 4 5 jobs at fast" in said
    assert "max-throughput jobs at slow 1 | . . o o o o 0 | o o o . . . " in said


def test_a_study_from_measurements():
    Path("busy.csv").write_text("station,busy_time\ncpu,90\ndisk,90\n")
    said = qsweep("fit busy.csv --population 1=0.5 --population 3=0.5 -o study.toml")
    assert "cpu jobs 1 0.625" in said
    assert "throughputs and times need" in said
    assert "Times are relative" in qsweep("solve study.toml")
    assert "jobs 0.8333 3.6" in qsweep("fit busy.csv --population 3 --completions 100")
    assert "--population: say how many" in qsweep("fit busy.csv", code=2)
    Path("levels.csv").write_text("population,share,cpu\n1,1,0.5\n2,1,0.8\n")
    assert "0 0.35 1 0.45 2 0.2" in qsweep("fit levels.csv -o laws.csv")
    qsweep("plot laws.csv -m queue_distribution")


def test_an_optimal_table_is_exported_and_read_back():
    study = dispatched("optimal", [4, 1]) | {"parameters": {"rate": 3}}
    said = qsweep("policy study.json --export best.csv --plot lines.png --jobs 6", study)
    assert "lb: optimal jobs at s1 1 | . . o o o o 0 | o o o . . ." in said
    study["dispatchers"]["lb"] |= {"policy": "table", "table": "best.csv"}
    qsweep("solve study.json -o table.nc", study)
    assert xr.load_dataset("table.nc")["response_time"] == pytest.approx(0.633878639, rel=1e-7)


def test_policies_are_compared():
    said = qsweep("compare study.json --plot all.png", dispatched("random", [4, 1], jobs=4))
    assert re.search(r"policy mean p99 percent above optimal \S+ \S+ [\d.]+ [\d.]+ 0 ", said)
    assert all(policy in said for policy in ("optimal", "round-robin", "max-ratio"))
    assert Path("all.png").stat().st_size


def test_optima_and_best_points_are_shown():
    goal = {
        "maximize": "users",
        "over": {"users": [1, 2, 3]},
        "subject_to": "response_time(jobs) <= 0.3",
    }
    said = qsweep(
        "optimize study.json --plot best.png", repairman(optimize=goal, sweep=grid(work=[0.1, 0.5]))
    )
    assert "0.1 3 " in said
    assert "infeasible; response_time(jobs) <= 0.3 fails by 0.2" in said
    qsweep("run study.json -o all.csv")
    assert "work objective" in (said := qsweep("best all.csv --minimize response_time(jobs)"))
    assert said.index("0.1 ") < said.index("0.5 ")


@pytest.mark.parametrize("out", ["a.zarr", "a.nc"])
def test_a_text_is_chosen_without_a_sweep(out):
    goal = {"minimize": "response_time(jobs)", "over": {"kind": ["ps", "delay"]}}
    study = queue({"discipline": "$kind"}, parameters={"rate": 0.5, "kind": "ps"}, optimize=goal)
    assert "delay 1 " in qsweep(f"optimize study.json -o {out}", study)


def test_a_study_is_converted_and_solved_as_jmva():
    qsweep("convert study.json a.jmva", repairman(sweep=grid(users=[1, 2])))
    qsweep("convert a.jmva b.toml")
    assert "Points: 2 (2 population)" in qsweep("run a.jmva")
    assert "jobs 0.7692 0.6" in qsweep("solve b.toml --set population=2")


def test_approximate_answers_say_so():
    said = qsweep("simulate study.json --precision 0.3 --seed 2", queue())
    assert re.search(r"simulation \(approximate: .* within [\d.]+%\).* jobs [\d.]+ \u00b1", said)
    assert "budget ran out" not in said
    said = qsweep("simulate study.json --precision 0.001 --events 100000")
    assert "The budget ran out before the precision of 0.1% was reached. Raise" in said
    study = repairman(solver={"method": "schweitzer"})
    assert "Method schweitzer, approximate" in qsweep("check study.json", study)


def test_losses_and_availability_are_shown():
    station = {"capacity": 1, "failure_rate": 1, "repair_rate": 1}
    study = queue(station, sweep=grid(rate=[0.5]))
    for command in ("solve", "run"):
        said = qsweep(f"{command} study.json", study)
        assert all(
            part in said for part in ("loss rate", "jobs 0.25 2 0.25", "availability", "0.75")
        )


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run missing.toml", "missing.toml: cannot read the file"),
        ("check study.json --set user=2", "study.json: parameters: unknown parameter 'user'"),
        ("solve study.json --set users", "study.json: --set: write 'users' as NAME=VALUE"),
        ("run study.json -o a.txt", "a.txt: the name of a result ends in"),
        ("run study.json --plot a.txt", "a.txt: the name of a plot ends in"),
        ("plot missing.zarr", "missing.zarr: there is no such result"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(command, message):
    assert qsweep(command, repairman(), code=2).startswith(f"error: {message}")


@pytest.mark.parametrize("path", SHIPPED, ids=lambda p: p.stem)
def test_shipped_studies_run(path):
    # One value of each listed or ranged axis, unless it is a text: compiling is what takes time.
    grid = tomllib.loads(path.read_text()).get("sweep", {}).get("grid", {})
    firsts = {name: each["start"] if "start" in each else each[0] for name, each in grid.items()}
    settings = [
        f"--set {name}={each}" for name, each in firsts.items() if not isinstance(each, str)
    ]
    assert "Method" in qsweep(f"check {path}")
    said = qsweep(f"run {path} {' '.join(settings)}")
    assert "Solved" in said
    assert not any(
        status in said for status in (" invalid:", " not converged:", " too large:", "Not solved")
    )


def test_solve_prints_all_that_is_asked_for():
    report = {
        "metrics": ["queue_at_least", "passage_tail"],
        "jobs": 12,
        "times": [2],
        "sensitivities": ["rate"],
    }
    trip = {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}}
    said = qsweep("solve study.json", queue(report=report, passages=trip))
    assert "queue_at_least: chance of this many jobs or more" in said
    assert " 12 0.0002441 " in said
    assert " 2 0.3679 " in said
    assert "passage_tail_sensitivity" in said and " 2 rate 0.7358 " in said


def test_check_explains_its_choice_and_the_flag_changes_it():
    study = dispatched("power-of-d", [1] * 10, parameters={"rate": 8})
    assert "add --approximate" in qsweep("check study.json", study, code=2)
    said = qsweep("check study.json --approximate")
    assert "Method simulation, approximate" in said
    assert "Time about" in said and "Markov chain: the model has" in said


def test_progress_shows_on_a_terminal_before_anything_is_solved():
    Path("study.json").write_text(json.dumps(dispatched("max-ratio", [3, 2, 1], jobs=9)))
    ours, theirs = pty.openpty()
    environment = os.environ | {"QSWEEP_CACHE_DIR": "", "TERM": "xterm", "COLUMNS": "120"}
    command, shown = [sys.executable, "-m", "qsweep", "solve", "study.json"], b""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=environment):
        os.close(theirs)
        with contextlib.suppress(OSError):
            while part := os.read(ours, 4096):
                shown += part
    assert 0 < shown.index(b"Planning") < shown.index(b"compiling")


@pytest.mark.parametrize(
    "name", ["call-centre", "thread-pool", "inference-batching", "retry-storm"]
)
def test_init_writes_each_example(name):
    assert "Try: qsweep" in qsweep(f"init --example {name}")
    assert Path("study.toml").read_text() == (ROOT / f"qsweep/examples/{name}.toml").read_text()
    assert "call-centre" in qsweep("init other.toml --example call-center", code=2)


def test_waits_are_summarised_and_drawn():
    study = queue({"servers": 2, "patience": 3}, report={"waits": [0.5], "quantiles": [0.99]})
    study["pools"] = {"lines": {"stations": ["app"], "size": 5, "when_full": "drop"}}
    said = qsweep("solve study.json", study)
    assert all(each in said for each in ("within 0.5", "p99", "abandonment rate", "lines"))
    said = qsweep("run study.json -o out.csv --plot out.png", study | {"sweep": grid(rate=[1, 2])})
    assert all(each in said for each in ("within 0.5", "goodput", "pool utilization"))
    for metric in ("waiting_quantile", "pool_queue_length", "service_level"):
        assert "Wrote" in qsweep(f"plot out.csv -o {metric}.png --metric {metric}")
