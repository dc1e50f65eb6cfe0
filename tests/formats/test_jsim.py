"""JSIM files, written here from small parts, against closed forms and the same model as a study."""

import math

import pytest
import scipy
import xarray as xr
from typer.testing import CliRunner

import qsweep
from qsweep.cli import app
from qsweep.formats.studies import parse_study
from studies import dispatched, queue


def part(kind, *inner, name="", tag="subParameter"):
    body = "".join(e if str(e).startswith("<") else f"<value>{e}</value>" for e in inner)
    return f'<{tag} classPath="jmt.{kind}" name="{name or kind}">{body}</{tag}>'


def parameter(name, *inner):
    return part("Object", *inner, name=name, tag="parameter")


def given(value):
    if not isinstance(value, list):
        return part("Double", value)
    return part("Object", *map(given, value))


def law(kind, *numbers):
    return part(kind), part("Par", *map(given, numbers))


def time(kind="Exponential", *numbers):
    return part("ServiceTimeStrategy", *law(kind, *numbers))


def by_load(*ranges):
    listed = (
        part("LDParameter", given(least), *law("Exponential", 1), part("String", formula))
        for least, formula in ranges
    )
    return part("LoadDependentStrategy", part("LDParameter", *listed))


def node(name, **sections):
    inner = (f'<section className="{kind}">{each}</section>' for kind, each in sections.items())
    return f'<node name="{name}">{"".join(inner)}</node>'


def routed(kind="RandomStrategy", count=1):
    return parameter("RoutingStrategy", *[part(kind)] * count)


def source(*gaps, routing="RandomStrategy"):
    return node(
        "In",
        RandomSource=parameter("ServiceStrategy", *gaps),
        ServiceTunnel="",
        Router=routed(routing, len(gaps)),
    )


def server(name, *times, queue="", section="Server"):
    return node(name, Queue=queue, **{section: parameter("ServiceStrategy", *times)}, Router="")


def model(nodes, links, classes=("jobs",), more="", after=""):
    listed = (
        each if "<" in each else f'<userClass name="{each}" type="open" priority="{at}"/>'
        for at, each in enumerate(classes)
    )
    joined = (
        f'<connection source="{a}" target="{b}"/>'
        for a, b in (each.split(">") for each in links.split())
    )
    inner = "".join([*listed, *nodes, node("Out", JobSink=""), *joined])
    return f"<archive><sim>{inner}{more}</sim>{after}</archive>"


def read(text):
    return parse_study(text.encode())


def single(service, waiting="", **keys):
    nodes = [source(time("Exponential", 0.25)), server("app", service, queue=waiting)]
    return model(nodes, "In>app app>Out", **keys)


@pytest.mark.parametrize(
    ("service", "mean", "square"),
    [
        (("Exponential", 2), 0.5, 0.5),
        (("DeterministicDistr", 2), 2, 4),
        (("Erlang", 4, 2), 0.5, 6 / 16),
        (("HyperExp", 0.25, 1, 2), 0.625, 0.875),
        (("CoxianDistr", 1, 2, 0.75), 1.125, 2 + 0.25 * (1 + 0.5)),
        (("GammaDistr", 3, 0.5), 1.5, 3),
        (("Lognormal", 0, 1), math.exp(0.5), math.exp(2)),
        (("Pareto", 3, 1), 1.5, 3),
        (("Uniform", 1, 2), 1.5, 7 / 3),
        (("Weibull", 2, 2), math.sqrt(math.pi), 4),
        (("PhaseTypeDistr", [[0.25, 0.75]], [[-1, 0], [0, -2]]), 0.625, 0.875),
    ],
)
def test_each_distribution_has_its_moments(service, mean, square):
    found = qsweep.solve(read(single(time(*service))))["response_time"].item()
    assert found == pytest.approx(mean + 0.25 * square / (2 * (1 - 0.25 * mean)))


def test_a_capacity_a_region_and_impatience():
    gives_up = part("Reneging", part("Exponential"), part("Par", part("Double", 0.5)))
    waiting = parameter("size", 4) + parameter("Impatience", gives_up)
    region = '<blockingRegion name="r"><regionNode nodeName="app"/>'
    region += '<globalConstraint maxJobs="3"/></blockingRegion>'
    found = read(single(time("Exponential", 1), waiting, more=region))
    assert found["stations"] == {
        "app": {"service_time": 1, "capacity": 4, "when_full": "drop", "patience": {"jobs": 2}}
    }
    assert found["pools"] == {"r": {"stations": ["app"], "size": 3}}


def test_the_higher_priority_goes_first_and_a_switch_changes_the_class():
    rows = [part("Float", *(part("Float", each) for each in row)) for row in ([0.5, 0.5], [0, 1])]
    ordered = parameter("QueuePutStrategy", *[part("TailStrategyPriority")] * 2)
    nodes = [
        source(time("Exponential", 0.5), part("ServiceTimeStrategy", "null")),
        node("switch", Queue="", ClassSwitch=parameter("matrix", *rows), Router=""),
        server("app", *[time("Exponential", 1)] * 2, queue=ordered),
    ]
    found = qsweep.solve(read(model(nodes, "In>switch switch>app app>Out", ["low", "high"])))
    waits = 0.5 / (0.75 * 0.5), 0.5 / 0.75
    assert found["queue_length"].values[0] == pytest.approx([0.25 * (1 + each) for each in waits])


def test_a_shortest_queue_is_a_dispatcher():
    nodes = [source(time("Exponential", 1), routing="ShortestQueueLengthRoutingStrategy")]
    nodes += [server(f"s{at}", time("Exponential", at + 1)) for at in range(2)]
    found = qsweep.solve(read(model(nodes, "In>s0 In>s1 s0>Out s1>Out")))
    by_hand = dispatched("random", [1, 2])
    (table,) = by_hand["dispatchers"].values()
    table["weights"] = ["jobs(s0) <= jobs(s1)", "jobs(s1) <= jobs(s0)"]
    xr.testing.assert_allclose(found["queue_length"], qsweep.solve(by_hand)["queue_length"])


def test_a_normal_time_is_cut_at_zero():
    cut = scipy.stats.truncnorm(-1, math.inf, loc=1, scale=1)
    found = qsweep.simulate(read(single(time("Normal", 1, 1))))["response_time"].item()
    waits = 0.25 * cut.moment(2) / (2 * (1 - 0.25 * cut.mean()))
    assert found == pytest.approx(cut.mean() + waits, rel=0.03)


def spell(*numbers):
    return part("DistributionContainer", *law("Exponential", *numbers))


@pytest.mark.parametrize(
    "gaps",
    [
        time("MMPP2Distr", 1.5, 0.25, 0.4, 0.1),
        time("MAPDistr", [[-1.9, 0.4], [0.1, -0.35]], [[1.5, 0], [0, 0.25]]),
        part(
            "ServiceTimeStrategy",
            part("Burst", given(0.5), spell(0.8), spell(0.2)),
            part("BurstPar", spell(1.5), spell(0.25)),
        ),
    ],
    ids=["mmpp", "map", "burst"],
)
def test_bursty_arrivals(gaps):
    study = read(model([source(gaps), server("app", time("Exponential", 1))], "In>app app>Out"))
    same = queue(job_class={"bursts": {"peak": 3, "share": 0.2, "duration": 2.5}})
    xr.testing.assert_allclose(
        qsweep.solve(study)["response_time"], qsweep.solve(same, rate=0.5)["response_time"]
    )


def test_a_trace_is_read_from_the_folder_of_the_model(tmp_path):
    text = single(time("Replayer", r"C:\\models\\times.data"))
    (tmp_path / "a.jsimg").write_text(text)
    (tmp_path / "times.data").write_text("1\n3\n")
    with pytest.warns(UserWarning, match="replays them in order"):
        assert qsweep.solve(tmp_path / "a.jsimg")["response_time"].item() == pytest.approx(3.25)
    with pytest.raises(qsweep.StudyError, match="not in the model's folder"):
        read(text)


def test_service_and_balking_by_the_load():
    with pytest.warns(UserWarning, match="JMT fixes it"):
        study = read(single(by_load((1, "2"), (2, "2 / n^1"))))
    assert qsweep.solve(study)["queue_length"].item() == pytest.approx(0.5)
    # All balk once two wait, which is room for three.
    balks = part("Balking", by_load((1, "0"), (2, "1")), part("Boolean", "false"))
    study = read(single(time("Exponential", 0.25), parameter("Impatience", balks)))
    assert qsweep.solve(study)["queue_length"].item() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("section", "put", "levels", "expected"),
    [
        ("Server", "TailStrategyPriority", (0, 0, 1), {"priorities": ["c", ["a", "b"]]}),
        ("Server", "SEPTStrategy", (0, 0, 0), {"priorities": ["c", "b", "a"]}),
        ("Server", "HeadStrategyPriority", (0, 0, 0), {"discipline": "lcfs"}),
        ("PreemptiveServer", "SRPTStrategy", (0, 1, 2), {"discipline": "srpt"}),
        ("PreemptiveServer", "FCFSPRStrategyPriority", (2, 1, 0), {"priorities": [*"abc"]}),
    ],
)
def test_queue_policies(section, put, levels, expected):
    classes = [
        f'<userClass name="{name}" type="open" priority="{each}"/>'
        for name, each in zip("abc", levels, strict=True)
    ]
    order = parameter("QueuePutStrategy", *[part(put)] * 3)
    times = [time("Exponential", each) for each in (1, 2, 3)]
    nodes = [source(*times), server("app", *times, queue=order, section=section)]
    found = read(model(nodes, "In>app app>Out", classes))["stations"]["app"]
    assert expected.items() <= found.items()


def test_a_region_with_a_router_and_a_limit_for_one_class():
    once = [time("Exponential", 1)] * 2
    turns = routed("RoundRobinStrategy", 2)
    nodes = [source(*once), node("r", Queue="", ServiceTunnel="", Router=turns)]
    nodes += [server(name, *once, section="Delay") for name in "ab"]

    def with_region(inside):
        region = "".join(f'<regionNode nodeName="{each}"/>' for each in inside)
        region += '<globalConstraint maxJobs="-1"/><dropRules jobClass="x" dropThisClass="true"/>'
        region += '<classConstraint jobClass="x" maxJobsPerClass="2"/>'
        more = f'<blockingRegion name="limit">{region}</blockingRegion>'
        return read(model(nodes, "In>r r>a r>b a>Out b>Out", "xy", more))

    found = qsweep.simulate(with_region("rab"))["system_throughput"]
    assert found.values == pytest.approx([0.8, 1], rel=0.03)  # Erlang B
    with pytest.raises(qsweep.StudyError, match="targets of r but not itself at limit"):
        with_region("ab")


@pytest.mark.parametrize(
    ("kind", "fields", "axis", "values"),
    [
        ("ServiceTimes", {"To": 300}, "service_time_scale", [1, 2, 3]),
        ("ServiceTimes", {"To": 2, "Is single class": "true"}, "service_time", [1, 1.5, 2]),
        ("NumberOfCustomer", {"To": 19}, "population", [6, 12, 18]),
        ("NumberOfCustomer", {"To": 10, "Is single class": "true"}, "population", [2, 4, 6]),
        ("PopulationMix", {"From": 0.2, "To": 0.8}, "population", [1, 3, 5]),
        ("NumberOfServers", {"From": 1, "To": 2}, "servers", [1, 2]),
    ],
)
def test_each_what_if(kind, fields, axis, values):
    fields = {"Steps": 3, "Class": "a", "Station": "app"} | fields
    after = f'<parametric classPath="x.{kind}ParametricAnalysis" enabled="true">'
    after += "".join(f'<field name="{name}" value="{each}"/>' for name, each in fields.items())
    classes = [
        f'<userClass name="{name}" type="closed" customers="{size}" referenceSource="app"/>'
        for name, size in (("a", 2), ("b", 4))
    ]
    nodes = [server("app", *[time("Exponential", 1)] * 2, section="PSServer")]
    found = qsweep.sweep(read(model(nodes, "app>app", classes, after=after + "</parametric>")))
    assert found[axis].values == pytest.approx(values)
    assert not found["status"].any()
    jobs = found["queue_length"].sum("station").sel(job_class="a").values
    expected = [1, 3, 5] if kind == "PopulationMix" else [2, 4, 6]
    assert jobs == pytest.approx(expected if axis == "population" else 2)


def test_a_closed_class_avoids_the_sink_and_waits_for_its_tasks():
    nodes = [server(name, time("Exponential", 1), section="Delay") for name in ("think", "a", "b")]
    nodes += [
        node("f", Queue="", ServiceTunnel="", Fork=""),
        node("j", Join="", ServiceTunnel="", Router=""),
    ]
    users = ['<userClass name="jobs" type="closed" customers="1" referenceSource="think"/>']
    study = read(model(nodes, "think>f f>a f>b a>j b>j j>think j>Out", users))
    assert qsweep.solve(study)["response_time"].item() == pytest.approx(1.5)


def test_a_what_if_is_an_axis_and_stored_results_are_shown(tmp_path):
    fields = {"Is single class": "false", "Steps": 3, "To": 200}
    after = '<jmodel><parametric classPath="x.ArrivalRateParametricAnalysis" enabled="true">'
    after += "".join(f'<field name="{name}" value="{each}"/>' for name, each in fields.items())
    after += "</parametric></jmodel><results>"
    after += '<measure name="app_Utilization" finalValue="0.26" state="1">'
    after += '<sample meanValue="0.26" lowerBound="0.24" upperBound="0.28"/></measure></results>'
    asked = '<measure type="Utilization" referenceNode="app"/>'
    path, out = tmp_path / "a.jsimg", tmp_path / "a.toml"
    path.write_text(single(time("Exponential", 1), more=asked, after=after))
    said = " ".join(CliRunner().invoke(app, ["solve", str(path)]).output.split())
    assert "Utilization app 0.25 0.26 0.24 to 0.28 yes" in said
    assert CliRunner().invoke(app, ["convert", str(path), str(out)]).exit_code == 0
    expected = [
        qsweep.solve(queue(), rate=each)["response_time"].item() for each in (0.25, 0.375, 0.5)
    ]
    assert qsweep.sweep(out)["response_time"].values.ravel() == pytest.approx(expected)


def test_all_that_is_not_supported_is_listed_with_its_node():
    nodes = [source(time("Exponential", 1)), server("a", time("StudentT")), node("p", Storage="")]
    nodes.append(server("b", time("Exponential", 1), queue=parameter("setupTime", 3)))
    with pytest.raises(qsweep.StudyError) as caught:
        read(model(nodes, "In>a a>b b>Out"))
    assert all(
        each in str(caught.value) for each in ("StudentT at a", "Storage at p", "setupTime at b")
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (single(time("Exponential", 0)), "out of range"),
        (single(time("Exponential", "fast")), "give a number"),
        (single(time("Exponential", 1)).replace('target="Out"', 'target="Off"'), "unknown node"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><archive/>', "entities"),
        ("<archive/>", "no <sim>"),
    ],
    ids=range(5),
)
def test_a_broken_file_gets_a_clear_error(text, words):
    with pytest.raises(qsweep.StudyError, match=words):
        read(text)


@pytest.mark.parametrize(("flag", "jobs"), [("true", 0.2), ("false", 1 / 3)])
def test_an_early_file_has_one_flag_for_dropping(flag, jobs):
    study = read(single(time("Exponential", 1), parameter("size", 1) + parameter("drop", flag)))
    assert qsweep.solve(study)["queue_length"].item() == pytest.approx(jobs)
