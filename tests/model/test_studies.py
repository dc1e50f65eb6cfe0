import json
import pickle
import re

import numpy as np
import pytest

import qsweep
from studies import dispatched, grid, queue, repairman


def changed(study, path, value):
    *tables, key = path.split(".")
    table = study
    for name in tables:
        table = table.setdefault(name, {})
    table[key] = value
    return study


def routed():
    study = repairman()
    study["classes"]["jobs"] |= {
        "visits": None,
        "routing": {"think": {"cpu": 1}, "cpu": {"think": 1}},
    }
    return study


def open_routed():
    return queue(job_class={"visits": None, "routing": {"source": {"app": 1}, "app": {"sink": 1}}})


def balanced():
    return dispatched("random", [2, 1])


SHORT_COXIAN = {"type": "coxian", "rates": [1, 2, 3], "probabilities": [0.5]}


def sampled(**interval):
    return {"points": 4, "over": {"work": {"min": 0, "max": 1} | interval}}


# The study, the key to change, its value, and the start of the message after that key.
MISTAKES = [
    (repairman, "station", {}, ": unknown key 'station'; did you mean 'stations'"),
    (repairman, "format", 2, ": this version of qsweep reads format 1"),
    (repairman, "stations", {}, ": the table is empty"),
    (repairman, "stations", [], ": give a table"),
    (repairman, "stations.cpu", 3, ": give a table"),
    (repairman, "stations.cpu", {}, ": class 'jobs' visits it but has no service time"),
    (repairman, "stations.cpu", {"service_time": 1, "service_rate": 1}, ": service_time and"),
    (repairman, "stations.sink", {}, ": routing uses this name"),
    (repairman, "stations.a:b", {}, ": a name cannot"),
    (repairman, "stations.cpu.server", 2, ": unknown key 'server'; did you mean 'servers'"),
    (
        repairman,
        "stations.cpu.servers",
        1.5,
        ": 1.5 is not allowed; give a whole number, 1 or more",
    ),
    (repairman, "stations.cpu.servers", True, ": give a number"),
    (repairman, "stations.cpu.service_time", -1, ": -1 is not allowed"),
    (repairman, "stations.cpu.service_time", float("nan"), ": give a finite number"),
    (repairman, "stations.cpu.service_time", 10**400, ": give a finite number"),
    (repairman, "stations.cpu.service_time", "wrok", ": unknown parameter 'wrok'; did you mean"),
    (repairman, "stations.cpu.service_time", "n", ": unknown parameter 'n'"),
    (repairman, "stations.cpu.service_time", {"job": 1}, ".job: unknown class 'job'"),
    (repairman, "stations.cpu.service_time", {"jobs": []}, ".jobs: give a number"),
    (repairman, "stations.cpu.discipline", "fifo", ": unknown discipline 'fifo'"),
    (repairman, "stations.cpu.discipline", "$work", None),
    (repairman, "stations.cpu.speed", [], ": the list is empty"),
    (repairman, "stations.cpu.speed", [1, 0], ".1: 0 is not allowed"),
    (repairman, "stations.think.servers", 2, ": a delay station serves all"),
    (repairman, "parameters.work", "work + 1", ": it is defined through itself"),
    (repairman, "parameters.work", "9**9**9", ": '9**9**9' is not allowed"),
    (repairman, "parameters.a b", 1, ": an expression could not read this name"),
    (repairman, "classes.jobs", {"population": 1}, ": give one of routing, visits, demands"),
    (repairman, "classes.jobs", {"visits": {"cpu": 1}}, ": give one of population, arrival_rate"),
    (repairman, "classes.jobs.limit", 3, ": only an open class"),
    (repairman, "classes.jobs.visits.gpu", 1, ": unknown station 'gpu'; did you mean 'cpu'"),
    (repairman, "classes.jobs.reference", 3, ": give the name of a station"),
    (routed, "classes.jobs.reference", ["cpu", "cpu"], ": the class's routing has no move"),
    (routed, "classes.jobs.routing", {"think": {"cpu": 1}}, ": jobs reach 'cpu' and cannot go on"),
    (routed, "classes.jobs.routing.cpu", {"think": 0.9}, ": the probabilities sum to 0.9"),
    (routed, "classes.jobs.routing.cpu", {"cpu": 1}, ": jobs from here never reach 'think'"),
    (routed, "classes.jobs.routing.cpu", {"sink": 1}, ": a closed class has no source or sink"),
    (routed, "classes.jobs.routing.cpu", {"think:x": 1}, ".think:x: unknown class 'x'"),
    (open_routed, "classes.jobs.routing", {"app": {"sink": 1}}, ": an open class has to say where"),
    (open_routed, "classes.jobs.routing.app", {"app": 1}, ": jobs from here never leave"),
    (repairman, "report.metrics", ["latency"], ": unknown metric 'latency'"),
    (repairman, "solver.method", "magic", ": unknown method 'magic'"),
    (repairman, "solver.tolerance", 2, ": give a relative error"),
    (repairman, "sweep.grid.user", [1], ": unknown parameter 'user'; did you mean 'users'"),
    (repairman, "sweep.grid.users", 3, ": give a list of values"),
    (repairman, "sweep.grid.users", [1, 1], ": 1 is listed twice"),
    (repairman, "sweep.grid.users", {"start": 1}, ".stop: this key is missing"),
    (repairman, "sweep.grid.users", {"start": 5, "stop": 1}, ".step: a step of 1 never gets"),
    (repairman, "sweep.grid.users", {"start": 1, "stop": 2, "step": 0}, ".step: a step of 0"),
    (repairman, "sweep.grid.users", {"start": 0, "stop": 1, "num": 2, "log": True}, ".start: 0"),
    (repairman, "sweep.grid.users", {"start": 1, "stop": 1e15}, ": the axis has 1e+15 values"),
    (repairman, "sweep.sample", sampled(min=2), ".over.work: there is no value from min to max"),
    (repairman, "sweep.sample", sampled() | {"method": "x"}, ".method: input should be 'sobol'"),
    (repairman, "sweep.table", "missing.csv", ": there is no file"),
    (repairman, "optimize", {}, ".over: this key is missing"),
    (repairman, "stations.cpu.priorities", ["jobs"], ": it needs discipline"),
    (repairman, "stations.cpu", {"discipline": "priority"}, ".priorities: list each class"),
    (repairman, "stations.cpu", {"failure_rate": 1}, ".repair_rate: a server that fails"),
    (repairman, "stations.cpu.class_capacity.x", 1, ": unknown class 'x'"),
    (repairman, "stations.cpu.accept", 2, ": 2 is not allowed; give a probability"),
    (
        repairman,
        "stations.cpu.distribution",
        {"type": "erlang"},
        ": the type 'erlang' takes phases",
    ),
    (repairman, "stations.cpu.distribution", {"type": "cauchy"}, ".type: unknown distribution"),
    (repairman, "stations.cpu.distribution", SHORT_COXIAN, ".probabilities: give 2 of them, not 1"),
    (balanced, "dispatchers.lb.policy", "shortest", ": unknown policy 'shortest'; did you mean"),
    (balanced, "dispatchers.lb.thresholds", [1], ": the policy 'random' does not read it"),
    (balanced, "dispatchers.lb", {"targets": ["s0"], "policy": "score"}, ".score: the policy"),
    (balanced, "dispatchers.lb.weights", [1, 2, 3], ": give one for each of the 2 targets"),
    (balanced, "dispatchers.lb.weights", "jobs(s2)", ": unknown parameter 'jobs(s2)'"),
    (balanced, "dispatchers.lb.targets", ["s0", "lb"], ": a job could pass between dispatchers"),
    (
        balanced,
        "dispatchers.s0",
        {"targets": ["s1"], "policy": "random"},
        ": routing knows another",
    ),
    (balanced, "classes.jobs.routing.lb", {"s0": 1}, ": a dispatcher sends jobs to its targets"),
    (balanced, "transfers.link", {"between": ["s0"], "rate": 1}, ".between: name two different"),
    (balanced, "forks.both", {"branches": ["s0", "both"]}, ".branches: list one or more stations"),
    (repairman, "stations.cpu.class_speed.x", "n", ": unknown class 'x'"),
    (repairman, "report.jobs", -1, ": -1 is not allowed"),
]


@pytest.mark.parametrize(("study", "key", "value", "message"), MISTAKES)
def test_a_mistake_is_named_by_its_key(study, key, value, message):
    expected = key + message if message else f"parameters.work: {key} reads it as text"
    with pytest.raises(qsweep.StudyError, match="^" + re.escape(expected)):
        qsweep.load(changed(study(), key, value))


def test_n_cannot_be_both_a_parameter_and_the_jobs():
    with pytest.raises(qsweep.StudyError, match="rename parameter 'n'"):
        qsweep.load(queue({"speed": "n"}, parameters={"rate": 1, "n": 2}))


def test_jobs_cannot_switch_between_open_and_closed():
    study = open_routed()
    study["classes"]["fixed"] = {"population": 1, "routing": {"app": {"app:jobs": 1}}}
    with pytest.raises(qsweep.StudyError, match="between an open class and a closed one"):
        qsweep.load(study)


def test_typed_classes_build_the_same_study():
    typed = qsweep.Study(
        parameters={"users": np.int64(3), "work": np.float64(0.5)},
        stations={
            "think": qsweep.Station(discipline="delay", service_time=2),
            "cpu": qsweep.Station(service_time="work"),
        },
        classes={
            "jobs": qsweep.JobClass(
                population="users", reference="think", visits={"think": 1, "cpu": 1}
            )
        },
        sweep=qsweep.Sweep(grid={"users": qsweep.Range(start=1, stop=4), "work": np.array([1, 2])}),
    )
    assert typed == qsweep.load(repairman(sweep=grid(users={"start": 1, "stop": 4}, work=[1, 2])))
    assert typed == qsweep.load(typed.model_dump()) == pickle.loads(pickle.dumps(typed))
    with pytest.raises(qsweep.StudyError, match=r"^servers: give a number"):
        qsweep.Station(servers=[2])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.toml", b"[stations", "this is not valid TOML"),
        ("a.toml", b"\xff\xfe\x00", "it is not utf-16 text"),
        ("a.toml", b"", "stations: this key is missing"),
        ("a.toml", None, "cannot read the file"),
        ("a.json", b'{"title": "a", "title": "b"}', "this is not valid JSON: the key 'title'"),
        ("a.json", b"[]", "a study is a JSON object"),
        ("a.json", json.dumps(repairman(sweep=grid(x=[1]))).encode(), "sweep.grid.x: unknown"),
        ("a.yaml", b"", "a study file ends in"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(qsweep.StudyError, match=re.escape(f"{tmp_path / name}: {message}")):
        qsweep.sweep(tmp_path / name)


def test_derived_parameters_follow_what_is_set():
    study = repairman(parameters={"work": "1 / speed", "speed": "2 * ghz", "ghz": 1, "users": 1})
    assert qsweep.solve(study)["response_time"].item() == 0.5
    assert qsweep.solve(study, ghz=2)["response_time"].item() == 0.25
    assert qsweep.solve(study, work=3)["response_time"].item() == 3
    with pytest.raises(qsweep.StudyError, match="unknown parameter 'gz'"):
        qsweep.solve(study, gz=2)


@pytest.mark.parametrize(
    ("reference", "share"),
    [
        (["*", "lb"], 1),
        (["think", "*"], 1),
        (["*", "think"], 1),
        (["lb", "s0"], 0.75),
        (["*", "s1"], 0.25),
    ],
)
@pytest.mark.parametrize("method", ["auto", "markov"])
def test_a_reference_is_any_move_that_a_passage_could_name(reference, share, method):
    study = dispatched("proportional", [3, 1], jobs=2, solver={"method": method})
    cycles = qsweep.solve(study)["system_throughput"].item()
    study["classes"]["jobs"]["reference"] = reference
    found = qsweep.solve(study)
    assert found["system_throughput"].item() == pytest.approx(share * cycles)
    assert found["response_time"].item() == pytest.approx(2 / (share * cycles))
