"""JMVA models, written for these tests, against closed forms and against the same model in TOML."""

import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.formats.studies import parse_study, read_study
from qsweep.sweeps.export import as_text
from studies import ROOT, dispatched, grid, queue, repairman

pytestmark = pytest.mark.filterwarnings("ignore:.*times what JMT shows")
CLASSES = '<closedclass name="Web users" population="3"/><closedclass name="b" population="1"/>'


def station(kind, name, times, visits, extra=""):
    tag = "servicetimes" if kind == "ldstation" else "servicetime"

    def entries(tag, values):
        return "".join(
            f'<{tag} customerclass="{c}">{v}</{tag}>'
            for c, v in zip(("Web users", "b"), values, strict=True)
        )

    return (
        f'<{kind} name="{name}" {extra}><servicetimes>{entries(tag, times)}</servicetimes>'
        f"<visits>{entries('visit', visits)}</visits></{kind}>"
    )


def model(what_if="", classes=CLASSES, disk=("1;0.8;0.5", "2;1.6;1")):
    stations = (
        station("delaystation", "Think time", (5, 1), (2, 0)),
        station("listation", "CPU", (0.5, 0.1), (4, 1), 'servers="2"'),
        station("ldstation", "Disk A", disk, (1, 1)),
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><model><description><![CDATA[A & B]]></description>'
        f"<parameters><classes>{classes}</classes><stations>{''.join(stations)}</stations>"
        '<ReferenceStation><Class name="Web users" refStation="Think time"/></ReferenceStation>'
        f"</parameters>{what_if}</model>"
    )


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "a.jmva").write_text(text, encoding)
        return tmp_path / "a.jmva"

    return save


def test_a_model_is_the_study_that_one_would_write(saved):
    by_class = [{"Web users": a, "b": b} for a, b in ((5, 1), (0.5, 0.1), (1, 2))]
    visits = {"Think time": 1, "CPU": 2, "Disk A": 0.5}
    expected = {
        "title": "A & B",
        "stations": {
            "Think time": {"discipline": "delay", "service_time": by_class[0]},
            "CPU": {"discipline": "ps", "service_time": by_class[1], "servers": 2},
            "Disk A": {"discipline": "ps", "service_time": by_class[2], "speed": [1, 1.25, 2]},
        },
        "classes": {
            "Web users": {"population": 3, "visits": visits, "reference": "Think time"},
            "b": {"population": 1, "visits": {"CPU": 1, "Disk A": 1}},
        },
    }
    assert qsweep.load(saved(model(), "utf-16")).model_dump() == read_study(expected).model_dump()


@pytest.mark.parametrize(
    ("attributes", "values", "before", "after"),
    [
        ('type="Customer Numbers" className="b"', "1.0;2.0", 'population="1"', 'population="2"'),
        ('type="Number of Customers"', "1;2", CLASSES, CLASSES.replace("3", "6").replace("1", "2")),
        (
            'type="Population Mix" className="b"',
            "0.25;0.5",
            CLASSES,
            CLASSES.replace("3", "2").replace("1", "2"),
        ),
        (
            'type="Service Demands" stationName="CPU" className="Web users"',
            "2;3",
            ">0.5<",
            ">0.75<",
        ),
        ('type="Service Demands" stationName="Think time"', "1;3", ">5<", ">15<"),
        ('type="Number of Servers" stationName="CPU"', "2;1", 'servers="2"', 'servers="1"'),
    ],
)
def test_a_what_if_is_the_model_changed_by_hand_and_converts_back(
    saved, attributes, values, before, after
):
    study = qsweep.load(saved(model(f'<whatIf {attributes} values="{values}"/>')))
    swept = qsweep.sweep(study)["response_time"].values
    for found, text in zip(swept, (model(), model().replace(before, after)), strict=True):
        np.testing.assert_allclose(found, qsweep.solve(saved(text))["response_time"], rtol=1e-12)
    if "Servers" in attributes:
        return
    back = saved(as_text(study, saved("")))
    np.testing.assert_allclose(qsweep.sweep(back)["response_time"], swept, rtol=1e-12)


def test_open_and_routed_studies_convert_and_come_back(saved):
    stream = read_study(queue(sweep=grid(rate=[0.2, 0.5])))
    found = qsweep.sweep(saved(as_text(stream, saved(""))))
    np.testing.assert_allclose(
        found["response_time"].sel(arrival_rate=[0.2, 0.5]).squeeze(), [1.25, 2]
    )
    routed = read_study(dict(read_study(ROOT / "configs/time-sharing.toml")) | {"sweep": {}})
    xr.testing.assert_allclose(
        qsweep.solve(saved(as_text(routed, saved("")))), qsweep.solve(routed)
    )


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (dispatched("shortest-queue", [1, 2]), "no product form, which JMVA needs"),
        (queue({"copies": 2}), "JMVA cannot hold copies"),
        (repairman(sweep=grid(users=[1, 2], work=[1, 2])), "more than one short axis"),
        (queue({"service_time": "rate"}, sweep=grid(rate=[0.1, 0.2])), "this axis as a what-if"),
    ],
)
def test_what_jmva_cannot_hold(saved, study, words):
    with pytest.raises(qsweep.StudyError, match=words):
        as_text(read_study(study), saved(""))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            model().replace("<model>", '<!DOCTYPE m [<!ENTITY a SYSTEM "a.jmva">]><model>&a;'),
            "entities",
        ),
        (model().replace("listation", "pristation"), "<pristation> in <stations> is not supported"),
        (model().replace('"3"/>', '"$N"/>'), r"'\$N' is not supported"),
        (model(disk=("1;0.5", "1;0.9")), "depend on the load in different ways"),
        (model('<whatIf type="Arrival Rates" values="1"/>'), "changes no arrival_rate"),
        (model('<whatIf type="Service Demand" values="1"/>'), "did you mean 'Service Demands'"),
        (model()[:-9], "not valid XML"),
        ("<sim/>", "no JMVA model"),
    ],
    ids=range(8),
)
def test_what_is_unsupported_is_named(saved, text, words):
    with pytest.raises(qsweep.StudyError, match=rf"a\.jmva: .*{words}"):
        qsweep.load(saved(text))


def test_a_pragma_and_unused_priorities_change_nothing_and_scaled_visits_are_told():
    text = model("<pragma/>").replace('"3"/>', '"3" priority="1"/>')
    with pytest.warns(UserWarning, match="system_throughput is 2 times what JMT shows"):
        assert parse_study(text.encode()) == parse_study(model().encode())


def test_only_what_jmt_loads_is_written():
    study = repairman()
    text = as_text(read_study(study), ROOT / "a.jmva")
    assert "<description" not in text and 'number="0"' not in text
    study = queue({"servers": "count"}, sweep={"grid": {"count": [1, 2]}})
    study["parameters"]["count"] = 1
    with pytest.raises(qsweep.StudyError, match="this axis"):
        as_text(read_study(study), ROOT / "a.jmva")
    with pytest.raises(qsweep.StudyError, match=r"written as \.toml"):
        as_text(read_study(study), ROOT / "a.jsimg")
