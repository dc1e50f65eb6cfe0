"""JSIM files, written here from small parts, against closed forms and the same model as a study."""

import math

import pytest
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


def time(kind="Exponential", *numbers):
    listed = (part("Double", each) for each in numbers)
    return part("ServiceTimeStrategy", part(kind), part("Par", *listed))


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
    with pytest.warns(UserWarning, match="JMT draws one"):
        study = read(model(nodes, "In>s0 In>s1 s0>Out s1>Out"))
    xr.testing.assert_allclose(
        qsweep.solve(study), qsweep.solve(dispatched("shortest-queue", [1, 2]))
    )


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
    nodes = [source(time("Exponential", 1)), server("a", time("MAPDistr")), node("p", Storage="")]
    nodes.append(server("b", time("Exponential", 1), queue=parameter("setupTime", 3)))
    with pytest.raises(qsweep.StudyError) as caught:
        read(model(nodes, "In>a a>b b>Out"))
    assert all(
        each in str(caught.value) for each in ("MAPDistr at a", "Storage at p", "setupTime at b")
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
